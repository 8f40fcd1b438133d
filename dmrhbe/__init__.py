"""Kernel sums over Zarr shards on Dask, by multi-resolution hashing."""
