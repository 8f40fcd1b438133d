"""Our three kinds of Zarr store: a partitioned data set, a saved index and a result. docs/formats.md describes them.

Read `location` and `ranges` (bytes), `arrays` and `records` (Zarr), and then `shards`, its `parcels`, and `results`.
"""
