"""`method="cells"`: sample a tree of cells, each at a rate that comes from a bound on its terms.

`plan` finds the rates, and `stages` leads a query from its home shard to the others. For the numerics, read `sketch`
(the coordinates), `tree` (the tables), `bounds` (the rate), `walk` with its `traversal`, `strata` and `sweep`, and then
`digest`.
"""
