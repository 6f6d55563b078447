"""Specs, designs, the Zarr store, and the loop that fills a cube."""
