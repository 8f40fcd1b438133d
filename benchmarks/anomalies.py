"""`AnomalyDetector` beside scikit-learn's IsolationForest, both at their defaults.

python benchmarks/anomalies.py tables --folder FOLDER    labelled tables, as .npz files of X and y, such as ADBench's
python benchmarks/anomalies.py flights speed memory      planted contradictions; a million rows; and ten million
"""

import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import datasets
import joblib
import numpy as np
import pandas as pd
from harness import LOOPBACK, cpu, parts_of, timed
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, roc_auc_score

import dmrhbe

PLANTED = 200
MIN_ANOMALIES = 40  # A table that is cut down keeps at least so many.
CONTRADICTING = [("air_time", "distance"), ("dep_delay", "arr_delay"), ("dep_time", "sched_dep_time")]


def forest(points, seeds=1):
    return np.mean([IsolationForest(random_state=s).fit(points).score_samples(points) for s in range(seeds)], axis=0)


def ours(table):
    return dmrhbe.AnomalyDetector().fit(table).training_scores_


def tables(folder, most_rows):
    if not (files := sorted(Path(folder).glob("*.npz"))):
        sys.exit(f"{folder} holds no .npz files: give --folder")
    print(f"{'ROC AUC, average precision':28}dmrhbe        forest")
    found = []
    for file in files:
        with np.load(file) as arrays:
            points, labels = arrays["X"], arrays["y"]
        if most_rows:
            rows = np.random.default_rng(0).permutation(len(labels))
            rows = np.union1d(rows[:most_rows], rows[labels[rows] == 1][:MIN_ANOMALIES])
            points, labels = points[rows], labels[rows]
        scores, measures = (ours(points), forest(points, seeds=3)), (roc_auc_score, average_precision_score)
        found.append([measure(labels, -each) for each in scores for measure in measures])
        print(f"{file.stem:28}" + "  ".join(f"{each:.3f}" for each in found[-1]), flush=True)
    print(f"{'mean':28}" + "  ".join(f"{each:.3f}" for each in np.mean(found, axis=0)))


def flights():
    """Each planted row takes one value from another flight. It is common, and half the column's ranks from its own."""
    table = datasets.flights_table()[datasets.FLIGHT_COLUMNS.split()].dropna().reset_index(drop=True)
    for changed, other in CONTRADICTING:
        rng, planted, ranks = np.random.default_rng(0), table.copy(), table[changed].rank(pct=True).to_numpy()
        rows = rng.choice(np.flatnonzero(np.abs(ranks - 0.5) > 0.3), PLANTED, replace=False)
        shares = np.where(ranks[rows] > 0.5, rng.uniform(0.05, 0.3, PLANTED), rng.uniform(0.7, 0.95, PLANTED))
        planted.loc[rows, changed] = table[changed].quantile(shares, interpolation="lower").to_numpy()
        detector = dmrhbe.AnomalyDetector().fit(planted)
        found, theirs = np.isin(rows, detector.outliers_), forest(planted.to_numpy())
        also = (theirs[rows] < np.quantile(theirs, 0.01)).sum()
        right = detector.explain(planted.loc[rows]).idxmax(axis=1).isin([changed, other]).to_numpy()
        print(
            f"{changed:10} in the lowest 1%: {found.sum()}, the forest {also}."
            f" Explained by it or {other}: {right[found].sum()} of those, and {right.sum()} of all {PLANTED}",
            flush=True,
        )


def made_up(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.standard_t(5, (n, 10)) @ np.random.default_rng(0).normal(size=(10, 10))).add_prefix("x")


def speed():
    def forest_on_two_threads():
        with joblib.parallel_backend("threading", n_jobs=2):
            return IsolationForest(n_jobs=2, random_state=0).fit(table).score_samples(table)

    ours((table := made_up(1_000_000))[:50_000])  # This compiles.
    calls = (lambda: ours(table), lambda: forest(table), forest_on_two_threads)
    seconds = np.median([[timed(call)[0] for call in calls] for _ in range(3)], axis=0)
    print(
        f"{cpu()}: a million rows in {seconds[0]:.1f} s; the forest {seconds[1]:.1f}, on two threads {seconds[2]:.1f}"
    )


def peak_megabytes():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def fit_on_small_workers(folder):
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, memory_limit="1.25GB", **LOOPBACK) as client:
        before = set(client.nthreads())
        seconds, scores = timed(ours, folder)
        peaks, own = client.run(peak_megabytes), peak_megabytes()
    workers = ", ".join(f"{peak:.0f}" for peak in peaks.values())
    died = len(before - set(peaks))
    return f"{len(scores):,} rows in {seconds:.0f} s; peak MB: client {own:.0f}, workers {workers}; {died} died"


def write_parts(folder):
    for number in range(10):
        made_up(1_000_000, number).to_parquet(f"{folder}/part.{number}.parquet")


def memory():
    """Each step has a fresh process, whose peak is its own. For Linux."""
    with tempfile.TemporaryDirectory() as folder:
        for step in write_parts, fit_on_small_workers:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                found = pool.submit(step, folder).result()
    print(found)


if __name__ == "__main__":
    flags = {"folder": (".", "of the labelled tables"), "rows": (0, "cut each table down to so many random rows")}
    options = parts_of(__doc__, ("memory", "tables", "flights", "speed"), **flags)
    warnings.simplefilter("ignore")
    for part in options.parts:
        tables(options.folder, options.rows) if part == "tables" else globals()[part]()
