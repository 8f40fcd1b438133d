"""The paper's own estimator, which serves `guarantee="worst_case"` with `method="caps"` or `"uniform"`.

`adaptive` takes the median of several means, and `estimator` gives one mean with a bounded `variance`.

For that, `geometry` splits a shard into annuli, `interpolation` and `resolutions` choose the hashes, and `design` sets
their rates. `tables` hashes the points and `buckets` sums the collisions, both with the vector code in `hash_tiles`.
"""
