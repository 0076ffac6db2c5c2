"""Numbered blocks on Dask, their Zarr store, and exact reductions. Nothing here knows about losses."""
