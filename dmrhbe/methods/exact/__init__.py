"""`method="exact"`: every query meets every point."""
