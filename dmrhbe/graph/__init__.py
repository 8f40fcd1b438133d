"""Shards, queries and results on the workers, and the patterns of tasks between them. It names no method.

1. `loading` reads the points into `shards`, and `tables` builds each shard's tables by a method's `steps`.
2. `queries` cuts a call into `blocks`, and `homing` brings separate queries to their home shards.
3. One of the `patterns` answers the blocks. An `exchange` carries rows from worker to worker.
4. `output` delivers the results.

`mapped` keeps shards on disk, `values` prepares them for a vector sum and `means` for a weighted mean, and `sizes`
tells Dask how large they are. `candidates` serves the search for outliers, and `survey` makes passes over points that
need no index.
"""
