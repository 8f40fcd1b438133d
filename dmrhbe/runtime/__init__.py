"""Where tasks run, and how much memory they have. It is all that knows Dask's schedulers, and it knows no sum.

`runner` says how tasks are submitted, and `clients` chooses between its two forms, `threads` and a `cluster`. `workers`
watches a cluster's workers. `limits`, `budget`, `mapping` and `allocator` are about memory.
`progress` draws the bar.
"""
