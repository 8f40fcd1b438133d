"""Which method wins on which data, in counted work: evaluations a query at a kept promise.

python benchmarks/methods.py [DATA ...]
"""

import argparse

import datasets
import numpy as np
from baseline import truth
from planted import planted

import dmrhbe

QUERIES, DENSITY = 1000, 1e-3
CALIBRATED = {"rtol": 0.1, "confidence": 0.95}
WORST_CASE = {"rtol": 0.5, "confidence": 0.9, "guarantee": "worst_case"}


def instance(name):
    """(points, queries held out of them, kernel)."""
    if name == "planted":
        return planted(1e-4, queries=QUERIES)
    rows = np.random.default_rng(0).permutation(datasets.load(name))
    return rows[QUERIES:], rows[:QUERIES], dmrhbe.kernels.Gaussian(datasets.BANDWIDTHS[name][DENSITY])


def compare(name, points, queries, kernel, methods, options):
    exact, index = truth(points, queries, kernel.bandwidth), dmrhbe.build(points, kernel)
    floor = np.median(exact) / 100
    print(f"{name}: {len(points):,} x {points.shape[1]}, median density {np.median(exact):.1e}, {options}")
    for method in methods:
        estimate = index.query(queries, floor=floor, method=method, progress=False, **options)
        kept = np.mean(np.abs(estimate.value - exact) <= options["rtol"] * np.maximum(exact, floor))
        print(f"  {method:8}{estimate.evaluations.mean():>10,.0f} evaluations, {kept:.1%} within rtol", flush=True)


def main(names):
    for name in names:
        if name == "worst-case":
            compare("planted", *planted(1e-4, n=1_000_000, queries=QUERIES), ("uniform", "caps", "cells"), WORST_CASE)
        else:
            compare(name, *instance(name), ("uniform", "cells", "caps"), CALIBRATED)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", nargs="*", default=["flights", "patches", "fashion", "planted", "worst-case"])
    main(parser.parse_args().data)
