"""`method="uniform"`: every point of a shard is as likely to be drawn as any other.

The whole shard is one cell, so the guard of `cells` applies, with the largest term that kernel and weights allow.
"""
