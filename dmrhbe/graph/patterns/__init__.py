"""The three patterns of tasks by which a call's blocks are answered. A method's `stages.py` chooses one.

- `broadcast` sends every block to all shards.
- `home_first` has a query walk its home shard (`walking`), and then visit the few others that it needs (`visiting`).
- `bands` has all queries meet all points at once, one pair of bands at a time.

`base` is what they have in common, and `local` runs a method's steps where all shards are at hand.
"""
