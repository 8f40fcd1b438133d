"""One file or folder for each value of `method=`. Arrays in, arrays out: nothing here knows Dask or a store.

Read `shard` and `sums` (what goes in and comes out), `family` (what a method must offer) and `exact` (the shortest).
Then take any of `uniform`, `cells`, `caps` and `grid`. The other files are what they share, such as `evaluate` for
blocks of points, `precision` for the choice of arithmetic, `chance` for random numbers and `coarse` for the shards.
"""
