"""The sum in which each point has its own bandwidth. Its shards hold log2 of each point's scale as a last column."""
