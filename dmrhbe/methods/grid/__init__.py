"""The Gaussian sum in one to three columns: spread the points on a grid, convolve, and interpolate at the queries.

`plan` says when the grid serves, and `stages` has its tasks. `splines` makes the filter and bounds its error. `bricks`
finds where the points lie, and `layout` chooses where a grid pays. `field` does the three steps with the vector code in
`stencils`, and says which queries are left to the tree.
"""
