"""The interfaces of scikit-learn and SciPy, as thin layers over an index.

Read `smoothing` (a kernel with its `metrics` and `bounds`), `model` (a density on the workers) and `fitting` (from
options to such a density). `bandwidth` has the rules, with `ties`, `sheather_jones`, `lattice` and `cross_validation`.
Then `base` is what the estimators `density`, `regression` and `outliers` (with `twins`) share. `scipy_kde` stands by
itself.
"""
