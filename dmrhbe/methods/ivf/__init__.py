"""`method="ivf"`: an inverted file of k-means cells, for points that fill many dimensions.

`centres` places the cells, and `tables` sorts a shard's points into them. A query sums its own cell whole, and `rates`
gives it a rate for every other. `draws` turns the rates into panels, each with all the queries that drew it.
"""
