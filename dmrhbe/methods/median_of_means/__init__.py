"""The paper's own estimator, which serves `guarantee="worst_case"` with `method="caps"` or `"uniform"`.

`adaptive` is its median of means, and `estimator` one mean with a bounded variance. That comes from the `geometry` of a
shard, the `resolutions` that `interpolation` picks, a `design` of `tables`, their `buckets` and their `variance`.
"""
