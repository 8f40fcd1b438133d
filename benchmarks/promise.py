"""Every line of the promise, on real and synthetic data. Exits with 1 if one is broken.

python benchmarks/promise.py [data sets] [--cases plain small weights far ...] [--rtol 0.1 ...] [--confidence 0.95 ...]
"""

import argparse
import itertools
import sys
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import datasets
import numpy as np
from harness import Verdict, exact, judge

import dmrhbe
from dmrhbe import kernels

CHECKED_MISSES = 300  # Random rows are summed exactly until the promise allows so many of them to miss.
QUERIES = 20_000
SMALL_CALL = 500  # queries


class Case(NamedTuple):
    points: np.ndarray
    queries: np.ndarray | None = None  # None for leave-one-out all pairs
    weights: np.ndarray | None = None
    shards: int | None = None
    small: bool = False  # whether the queries come in small calls, after one large call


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
    "small": lambda x, h, rng: Case(*np.split(rng.permutation(x), [len(x) - QUERIES]), small=True),
}


def in_small_calls(index, queries, seed, **options):
    """The estimates of all queries, with the last call's report."""
    index.all_pairs(leave_one_out=True, seed=seed, **options)
    batches = np.split(queries, len(queries) // SMALL_CALL)
    calls = [index.query(batch, seed=100 * seed + number, **options) for number, batch in enumerate(batches)]
    names = ("value", "log_value", "relative_stderr", "evaluations")
    return SimpleNamespace(
        **{name: np.concatenate([getattr(c, name) for c in calls]) for name in names}, report=calls[-1].report
    )


class Checker:
    """The exact sums of one case, which every tolerance and seed share."""

    def __init__(self, case, kernel, rtol, confidence):
        self.case, self.kernel, self.rounding = case, kernel, min(rtol / 100, 1e-3)
        count = len(case.points if case.queries is None else case.queries)
        self.rows = np.random.default_rng(1).permutation(count)[: round(CHECKED_MISSES / (1 - confidence))]
        self.truth = self.truth_of(self.rows)

    def truth_of(self, rows):
        points, queries, weights = self.case[:3]
        asked, own = (points[rows], rows) if queries is None else (queries[rows], None)
        return exact(points, self.kernel, asked, own, weights=weights, rounding=self.rounding)

    def verdicts(self, rtol, confidence, seeds):
        """Each seed's verdict, report, and share of the exact sum's evaluations."""
        points, queries, weights, shards, small = self.case
        for seed in range(seeds):
            layout = {"shard_rows": shards and len(points) // shards + 1, "weights": weights, "seed": seed}
            with dmrhbe.build(points, self.kernel, **layout) as index:
                call = partial(index.all_pairs, True) if queries is None else partial(index.query, queries)
                call = partial(in_small_calls, index, queries) if small else call
                estimate = call(rtol=rtol, confidence=confidence, seed=seed, progress=False)
            verdict = judge(estimate, self.rows, self.truth, rtol, self.truth_of, confidence)
            yield verdict, estimate.report, estimate.evaluations.mean() / len(points)
            if estimate.report["method"] == "exact":  # No seed changes it.
                break


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="*", default=[name for name in datasets.BANDWIDTHS if name != "words"])
    parser.add_argument("--cases", nargs="+", default=list(CASES)[:3], choices=CASES)
    parser.add_argument("--rtol", nargs="+", type=float, default=[0.1])
    parser.add_argument("--confidence", nargs="+", type=float, default=[0.95])
    parser.add_argument("--seeds", type=int, default=5, help="the worst of them counts")
    options, broken = parser.parse_args(), False
    for name in options.data:
        points = datasets.load(name)
        for (density, bandwidth), label in itertools.product(datasets.BANDWIDTHS[name].items(), options.cases):
            case = CASES[label](points, bandwidth, np.random.default_rng(0))
            checker = Checker(case, kernels.Gaussian(bandwidth), min(options.rtol), max(options.confidence))
            for rtol, confidence in itertools.product(options.rtol, options.confidence):
                found, reports, work = zip(*checker.verdicts(rtol, confidence, options.seeds), strict=True)
                worst = Verdict.worst(found)
                broken |= not worst.kept
                plans = " ".join(
                    f"{r['plan']['K'] or r['method']:.5}{'*' * (r['plan']['attempts'] - 1)}" for r in reports
                )
                asked = f"{name:8} mu {density:<6g} {label:8} rtol {rtol:<5g} at {confidence:<5g}"
                print(f"{asked} {worst}; work {max(work):.1%}; K {plans}", flush=True)
    return int(broken)


if __name__ == "__main__":
    sys.exit(main())
