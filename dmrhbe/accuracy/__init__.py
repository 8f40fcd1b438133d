"""Error control. Numbers go in and numbers come out, and nothing here knows a method or Dask.

`readout` turns sums into estimates and errors, and `means` does so for a weighted mean. `promise` says what is owed,
what a plan aims for, and how the audit judges.
"""
