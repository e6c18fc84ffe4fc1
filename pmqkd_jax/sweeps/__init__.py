"""Grids larger than memory, streamed into a Zarr store by this process or a Dask cluster."""
