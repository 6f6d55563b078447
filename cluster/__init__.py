"""Get a Dask client, and evaluate points on it, surviving faults.

Nothing is imported here, so that a solver process starts without loading Dask.
"""
