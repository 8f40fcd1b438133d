"""All that knows Zarr and file formats."""
