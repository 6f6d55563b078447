"""Calibrate equilibrium models of housing policy and sweep them across a Dask cluster."""
