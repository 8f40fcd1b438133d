"""Our three kinds of Zarr store: a partitioned data set, a saved index and a result. docs/formats.md describes them.

Read `location`, `changes` and `ranges` (bytes), then `checked`, `arrays`, `records` and `ownership` (Zarr), and then
`shards`, its `parcels`, `results` and `publishing`.
"""
