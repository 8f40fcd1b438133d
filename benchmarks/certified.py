"""What certainty costs: the lowest rows beside all pairs, `--top` beside a float64 oracle, and the worst case.

python benchmarks/certified.py [outliers] [top] [worst_case]
"""

import io
import subprocess
import sys
import tempfile
from functools import partial

import datasets
import numpy as np
import pandas as pd
from baseline import log_truth
from harness import cpu, exact, parts_of, shares_within, timed, warm_up

import dmrhbe
from dmrhbe import kernels

COLUMNS = ["sched_dep_time", "dep_delay", "arr_delay", "air_time", "distance"]


def kernels_of(*names):
    for name in names:
        points = datasets.load(name)
        for density, bandwidth in datasets.BANDWIDTHS[name].items():
            yield f"{name:8} mu {density:<6g}", points, kernels.Gaussian(bandwidth)


def outliers():
    for label, points, kernel in kernels_of(*(name for name in datasets.BANDWIDTHS if name != "words")):
        warm_up(points, kernel, lambda index: index.outliers(100, progress=False))
        with dmrhbe.build(points, kernel) as index:
            index.outliers(1, progress=False)  # builds the tables for both
            every = timed(partial(index.all_pairs, leave_one_out=True, progress=False))[0]
            seconds, found = timed(partial(index.outliers, 100, progress=False))
        error = np.abs(found.log_value - log_truth(points, points[found.rows], kernel.bandwidth, found.rows)).max()
        print(
            f"{label} outliers(100) {seconds:.2f} s, {seconds / every:.2f}x all pairs;"
            f" {found.report['work']['finished']} rows finished, log Z within {error:.1g}",
            flush=True,
        )


def top():
    table = datasets.flights_table()[COLUMNS].dropna()
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := f"{folder}/flights.csv", index=False)
        command = [sys.executable, "-m", "dmrhbe", "kde", path, "--leave-one-out", "--top", "20", "--out", "-"]
        given = pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))["row"].to_numpy()
    points = table.to_numpy(float) / (table.std().to_numpy() * len(table) ** (-1 / (len(COLUMNS) + 4)))
    # The oracle is quadratic, so it sums only the rows that a thinned sum, a lower bound, cannot rule out.
    limit, rows = log_truth(points, points[given], 1.0, given).max(), np.arange(len(points))
    for step in (1000, 100, 10):
        own = np.where(rows % step, -1, rows // step)
        rows = rows[log_truth(points[::step], points[rows], 1.0, own) - np.log(step) <= limit + 0.1]
    wanted = rows[np.argsort(log_truth(points, points[rows], 1.0, rows), kind="stable")[:20]]
    print(f"--top 20 on five columns of flights: {(given == wanted).sum()} rows in the oracle's places", flush=True)


def worst_case():
    for label, points, kernel in kernels_of("shuttle", "flights", "patches"):
        rows = np.random.default_rng(1).choice(len(points), 4000, replace=False)
        with dmrhbe.build(points, kernel) as index:
            seconds, estimate = timed(partial(index.all_pairs, leave_one_out=True, guarantee="worst_case"))
        within, _ = shares_within(estimate, rows, exact(points, kernel, points[rows], rows), 0.1)
        each = estimate.evaluations.mean()
        print(
            f"{label} worst case by {estimate.report['method']}: {seconds:.1f} s, {each:.0f} evaluations a query,"
            f" {each / len(points):.1%} of the exact sum's; within {within:.2%}",
            flush=True,
        )


if __name__ == "__main__":
    parts = parts_of(__doc__, ("outliers", "top", "worst_case")).parts
    print(cpu())
    for part in parts:
        globals()[part]()
