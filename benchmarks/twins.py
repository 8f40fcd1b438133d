"""Vectors with near copies, which no tree can see: all pairs, leave-one-out, at default options.

headline  400,000 x 64 from Zarr on two workers, beside blocked BLAS, in two shards and in sixteen
shapes    other sizes, dimensions, cosines and numbers of copies
growth    from 100,000 to 1,600,000 points
"""

import math
import tempfile
from pathlib import Path

import numpy as np
from baseline import blas_seconds_for_all_pairs
from datasets import near_copies
from harness import cpu, exact, judge, parts_of, stored, timed, two_workers

import dmrhbe

CHECKED = 4000
SHAPES = [
    {"d": 32},
    {"d": 256},
    {"cosine": 0.9},
    {"cosine": 0.99},
    {"copies": 2, "cosine": 0.98},
    {"copies": 4},
    {"copies": 100},
    {"copies": None},
    {"stacked": True},
    {"steepness": 30},
]


def twins(*size, steepness=14, **shape):
    return near_copies(*size, **shape), dmrhbe.kernels.Gaussian(steepness**-0.5)


def all_pairs(points, kernel, seed=0, **options):
    with dmrhbe.build(points, kernel, **options) as index:
        return index.all_pairs(leave_one_out=True, seed=seed, progress=False)


def warm(**shape):
    for seed in range(2):  # so that each worker meets each step
        all_pairs(*twins(**{**shape, "n": 30_000}), seed)


def measure(label, points, kernel, seed=0, **options):
    """Seconds from a Zarr store, with the build and the audit. It prints the work and how the promise fared."""
    with tempfile.TemporaryDirectory() as folder:
        store = stored(points, folder, "twins")
        seconds, estimate = timed(lambda: all_pairs(store, kernel, seed, **options))
    rows, report = np.random.default_rng(0).choice(len(points), CHECKED, replace=False), estimate.report
    verdict = judge(
        estimate, rows, exact(points, kernel, points[rows], rows), 0.1, lambda r: exact(points, kernel, points[r], r)
    )
    gain = blas_seconds_for_all_pairs(points, kernel.bandwidth) / seconds
    print(
        f"{label}: {report['method']}, {seconds:.1f} s ({report['seconds']['plan']:.1f} to plan), {gain:.1f}x BLAS,"
        f" {estimate.evaluations.mean():,.0f} evaluations, {report['plan']['attempts']} attempt(s)\n    {verdict}",
        flush=True,
    )
    return seconds


def peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def headline(client, seeds):
    points, kernel = twins()
    print("Targets: caps, at most 12,000 evaluations, at least 12x BLAS")
    runs = [
        [measure(f"{count} shards", points, kernel, seed, shard_rows=len(points) // count) for count in (2, 16)]
        for seed in range(seeds)
    ]
    print(f"16 shards over 2: {np.median([many / few for few, many in runs]):.2f} (target: 1.5 or less)")
    peak, allowed = max(client.run(peak_bytes).values()) / 1e6, 3 * points.nbytes / 1e6 + 500
    print(f"A worker's peak: {peak:.0f} MB (target: under {allowed:.0f})")


def shapes(client, seeds):
    for shape in SHAPES:
        warm(**shape)
        measure(str(shape), *twins(200_000, **shape))


def growth(client, seeds):
    sizes = (100_000, 400_000, 1_600_000)
    seconds = [measure(f"{n:,} points", *twins(n)) for n in sizes]
    print(f"Time grows as n^{math.log(seconds[-1] / seconds[0], sizes[-1] / sizes[0]):.2f} (target: 1.5 or less)")
    print(f"A worker's peak: {max(client.run(peak_bytes).values()) / 1e6:.0f} MB")


if __name__ == "__main__":
    PARTS = {"headline": headline, "shapes": shapes, "growth": growth}
    options = parts_of(__doc__, list(PARTS), seeds=(3, "runs of the headline"))
    print(cpu())
    for part in options.parts:
        with two_workers() as cluster:
            warm()
            PARTS[part](cluster, options.seeds)
