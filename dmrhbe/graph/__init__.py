"""All that knows Dask's scheduling: placement, fan-out and reduction."""
