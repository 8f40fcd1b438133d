"""The ways to compute a kernel sum, one folder each, and the choice between them.

Read `protocol` (what a method offers), `exact` (the shortest) and `choice`. In a method's folder, `plan.py` says what
it costs and how hard it must work, `stages.py` has its tasks, and the other files are its numerics. Only `stages.py`
may know the graph.
"""
