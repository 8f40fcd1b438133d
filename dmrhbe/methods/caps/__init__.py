"""`method="caps"`: hash by the spherical caps of Charikar and Siminelakis, and sum the pairs that collide.

To plan a call, `plan` measures the `spectrum` of some probes, and `search` finds the cheapest `design` of tables for
it. `planted` and `escapes` add what the rows that no probe shows may need.

To answer it, `stages` computes the `keys` of every vector, runs the `sweep` of each table, and sums the `rare` queries
exactly. `collision` has the hashes' probabilities, and `bucket_tiles` has the vector code, which reads `panels`.
"""
