"""The promise on real data: tolerances, floors, other queries, sorted rows and duplicates. Exits with 1 if broken.

python benchmarks/promise.py [patches] [flights] [fashion]
"""

import itertools
import sys
from dataclasses import replace

import datasets
import numpy as np
from harness import exact, shares_within

import dmrhbe
from dmrhbe import kernels
from dmrhbe.accuracy.readout import Readout

QUERIES = 6000  # all of them are checked


def cases(points, rng):
    """Points, and queries that are not among them."""
    held = np.zeros(len(points), bool)
    held[rng.choice(len(points), QUERIES, replace=False)] = True
    rest, queries = points[~held], rng.permutation(points[held])
    yield "held-out rows", rest, queries, itertools.product((0.1, 0.02), (0, 0.01))
    blend = rng.random((QUERIES, 1), np.float32)
    yield (
        "blends of two rows",
        rest,
        blend * queries + (1 - blend) * np.roll(queries, 1, axis=0),
        [(0.1, 0), (0.1, 0.01)],
    )
    yield "rows sorted", rest[np.argsort(rest.sum(axis=1))], queries, [(0.1, 0)]
    copies = np.minimum(rng.zipf(1.3, len(rest) // 2), len(rest)) - 1
    yield "half duplicates", np.concatenate([rest[::2], rng.permutation(rest)[copies]]), queries, [(0.1, 0)]


def main(names):
    broken = 0
    for name in names:
        for label, points, queries, settings in cases(getattr(datasets, name)(), np.random.default_rng(0)):
            settings = list(settings)
            for density, bandwidth in datasets.BANDWIDTHS[name].items():
                kernel = kernels.Gaussian(bandwidth)
                index, truth = (
                    dmrhbe.build(points, kernel, shard_rows=len(points) // 4 + 1),
                    exact(points, kernel, queries),
                )
                for rtol, floor in settings:
                    estimate = index.query(queries, rtol=rtol, floor=floor * density, method="cells", progress=False)
                    floored = replace(truth, log_floor=Readout(floor * density).log_floor)
                    within, tenth = shares_within(estimate, slice(None), floored, rtol)
                    kept = within >= 0.95 and tenth >= 0.9
                    broken += not kept
                    print(
                        f"{name:8} mu {density:<6g} {label:19} rtol {rtol:<5g} floor {floor * density:<6g} within"
                        f" {within:.1%}, worst tenth {tenth:.1%}, {estimate.evaluations.mean():7.0f} evaluations"
                        f"{'' if kept else '  BROKEN'}",
                        flush=True,
                    )
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(datasets.BANDWIDTHS)))
