"""Our three kinds of Zarr store. Read `location`, `ranges`, `arrays` and `records`, then `shards` and `results`."""
