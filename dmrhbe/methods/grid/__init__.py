"""The Gaussian sum in one to three columns: spread the points on a grid, convolve, and interpolate at the queries.

`plan` says when it serves, and `stages` has its tasks. `splines` makes the filter and bounds its error, `bricks`
finds where the points are, `layout` chooses where a grid pays, and `field` does the three steps and says which
queries are left to the tree. `stencils` has its tiles.
"""
