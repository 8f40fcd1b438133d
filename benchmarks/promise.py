"""The promise on real data: tolerances, floors, other queries, sorted rows and duplicates. Exits with 1 if broken.

python benchmarks/promise.py [patches] [flights] [fashion]
"""

import itertools
import sys
from dataclasses import replace
from functools import partial

import datasets
import numpy as np
from harness import exact, shares_within

import dmrhbe
from dmrhbe import kernels
from dmrhbe.accuracy.readout import Readout

CHECKED = 6000  # queries a case


def cases(points, rng):
    """Points, queries that are not among them or None for all pairs, and pairs of rtol and floor over the median."""
    held = np.zeros(len(points), bool)
    held[rng.choice(len(points), CHECKED, replace=False)] = True
    rest, queries = points[~held], rng.permutation(points[held])
    yield "held-out rows", rest, queries, list(itertools.product((0.1, 0.02), (0, 0.01)))
    blend = rng.random((CHECKED, 1), np.float32)
    blends = blend * queries + (1 - blend) * np.roll(queries, 1, axis=0)
    yield "blends of two rows", rest, blends, [(0.1, 0), (0.1, 0.01)]
    yield "rows sorted", rest[np.argsort(rest.sum(axis=1))], queries, [(0.1, 0)]
    copies = np.minimum(rng.zipf(1.3, len(rest) // 2), len(rest)) - 1
    repeated = np.concatenate([rest[::2], rng.permutation(rest)[copies]])
    yield "half duplicates", repeated, queries, [(0.1, 0)]
    yield "all pairs", points, None, [(0.1, 0), (0.3, 0.01)]
    yield "all pairs, duplicates", repeated, None, [(0.1, 0.01)]


def outcomes(points, queries, kernel, density, settings):
    """For each setting: its rtol and floor, the evaluations a query, the share within, and that of the worst tenth."""
    with dmrhbe.build(points, kernel, shard_rows=len(points) // 4 + 1) as index:
        if queries is None:
            rows = np.random.default_rng(1).choice(len(points), CHECKED, replace=False)
            call, truth = partial(index.all_pairs, leave_one_out=True), exact(points, kernel, points[rows], rows)
        else:
            rows, call, truth = slice(None), partial(index.query, queries), exact(points, kernel, queries)
        for rtol, share in settings:
            floor = share * density
            estimate = call(rtol=rtol, floor=floor, method="cells", progress=False)
            floored = replace(truth, log_floor=Readout(floor).log_floor)
            yield rtol, floor, estimate.evaluations.mean(), *shares_within(estimate, rows, floored, rtol)


def main(names):
    broken = 0
    for name in names:
        for label, points, queries, settings in cases(getattr(datasets, name)(), np.random.default_rng(0)):
            for density, bandwidth in datasets.BANDWIDTHS[name].items():
                found = outcomes(points, queries, kernels.Gaussian(bandwidth), density, settings)
                for rtol, floor, evaluations, within, tenth in found:
                    kept = within >= 0.95 and tenth >= 0.9
                    broken += not kept
                    print(
                        f"{name:8} mu {density:<6g} {label:21} rtol {rtol:<5g} floor {floor:<6g} within {within:.1%},"
                        f" worst tenth {tenth:.1%}, {evaluations:7.0f} evaluations{'' if kept else '  BROKEN'}",
                        flush=True,
                    )
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(datasets.BANDWIDTHS)))
