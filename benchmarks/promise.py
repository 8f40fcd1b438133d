"""Every line of the promise, on real data at the default options. Exits with 1 if one is broken.

python benchmarks/promise.py [data sets] [--cases plain shards weights far ...] [--seeds 5]
"""

import argparse
import sys
from functools import partial
from typing import NamedTuple

import datasets
import numpy as np
from harness import Verdict, exact, judge

import dmrhbe
from dmrhbe import kernels

CHECKED = 6000  # random rows that are summed exactly, beside the lowest estimates
QUERIES = 20_000


class Case(NamedTuple):
    points: np.ndarray
    queries: np.ndarray | None = None  # None for leave-one-out all pairs
    weights: np.ndarray | None = None
    shards: int | None = None
    rtol: float = 0.1


def far_from(points, bandwidth, rng):
    """Blends of two rows, each moved by 1 to 30 bandwidths in a random direction."""
    ends, blend = points[rng.integers(len(points), size=(2, QUERIES))], rng.random((QUERIES, 1))
    steps = rng.standard_normal(ends.shape[1:])
    steps *= bandwidth * 30 ** rng.random((QUERIES, 1)) / np.linalg.norm(steps, axis=1, keepdims=True)
    return (blend * ends[0] + (1 - blend) * ends[1] + steps).astype(points.dtype)


def with_duplicates(points, rng):
    copies = np.minimum(rng.zipf(1.3, len(points) // 2), len(points)) - 1
    return np.concatenate([points[::2], rng.permutation(points)[copies]])


CASES = {
    "plain": lambda x, h, rng: Case(x),
    "weights": lambda x, h, rng: Case(x, weights=rng.lognormal(0, 2, len(x)), shards=4),
    "far": lambda x, h, rng: Case(x, far_from(x, h, rng), shards=4),
    "shards": lambda x, h, rng: Case(x, shards=4),
    "duplicates": lambda x, h, rng: Case(with_duplicates(x, rng), shards=4),
    "tight": lambda x, h, rng: Case(*np.split(rng.permutation(x), [len(x) - QUERIES]), rtol=0.02),
}


def verdicts(case, kernel, seeds):
    """Each seed's verdict and report."""
    points, queries, weights, shards, rtol = case
    own = queries is None

    def truth_of(rows):
        return exact(points, kernel, (points if own else queries)[rows], rows if own else None, weights=weights)

    rows = np.random.default_rng(1).choice(len(points if own else queries), CHECKED, replace=False)
    truth = truth_of(rows)
    for seed in range(seeds):
        layout = {"shard_rows": shards and len(points) // shards + 1, "weights": weights, "seed": seed}
        with dmrhbe.build(points, kernel, **layout) as index:
            call = partial(index.all_pairs, leave_one_out=True) if own else partial(index.query, queries)
            estimate = call(rtol=rtol, seed=seed, progress=False)
        yield judge(estimate, rows, truth, rtol, truth_of), estimate.report
        if estimate.report["method"] == "exact":  # no seed changes it
            break


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="*", default=[name for name in datasets.BANDWIDTHS if name != "words"])
    parser.add_argument("--cases", nargs="+", default=list(CASES)[:3], choices=CASES)
    parser.add_argument("--seeds", type=int, default=5, help="the worst of them counts")
    options, broken = parser.parse_args(), False
    for name in options.data:
        points = datasets.load(name)
        for density, bandwidth in datasets.BANDWIDTHS[name].items():
            for label in options.cases:
                case = CASES[label](points, bandwidth, np.random.default_rng(0))
                found, reports = zip(*verdicts(case, kernels.Gaussian(bandwidth), options.seeds), strict=True)
                worst = Verdict.worst(found)
                broken |= not worst.kept
                plans = " ".join(f"{r['plan']['K'] or r['method']}{'*' * (r['plan']['attempts'] - 1)}" for r in reports)
                print(f"{name:8} mu {density:<6g} {label:10} {worst}; K {plans}", flush=True)
    return int(broken)


if __name__ == "__main__":
    sys.exit(main())
