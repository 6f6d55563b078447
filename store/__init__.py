"""A Zarr store that is whole at every instant, with its lock. It knows nothing of Dask or grids."""
