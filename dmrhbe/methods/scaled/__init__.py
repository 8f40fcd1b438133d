"""The sum in which each point has its own bandwidth. It keeps `leaves` of its own instead of an index's shards."""
