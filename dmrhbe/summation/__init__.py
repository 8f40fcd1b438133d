"""What every method builds on. It takes arrays and returns arrays, and knows nothing of Dask or of a store.

Read `shard`, `request` and `sums`, which are what goes in and comes out. `evaluate` sums blocks of points, through
`draws` and `sweeps`, in the arithmetic that `precision` chooses. `chance` gives random numbers. `tree` cuts points
into cells, by which `coarse` deals them out to shards. `annuli` splits them by norm, and `directions` measures how many
dimensions they fill.
"""
