"""Our three kinds of Zarr store. Read `location`, `arrays` and `records`, then `shards` and `results`."""
