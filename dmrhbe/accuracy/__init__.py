"""Error control: numbers in, numbers out. It knows nothing of Dask, and asks for sums through `plan.Testbed`.

Read `readout` (from sums to errors), `promise` (what is owed, and the audit) and `plan`. Then `calibration` finds one
method's effort, `caps` designs that method's tables, and `choice` picks the method. `worst_case` and its
`median_of_means` need no calibration.
"""
