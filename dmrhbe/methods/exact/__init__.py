"""`method="exact"` and `method="dense"`: every query meets every point."""
