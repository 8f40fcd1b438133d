"""`method="caps"`: hash by the spherical caps of Charikar and Siminelakis, and sum the pairs that collide.

`plan` takes the `spectrum` of some probes, and has `search` find a `design` that also serves `planted` neighbours and
`escapes`. `stages` then makes the `keys` of a `hashing`, runs the `sweep` of each table, and redoes `rare` queries.
"""
