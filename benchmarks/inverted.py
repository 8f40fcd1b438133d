"""Embeddings, on two threads: `auto` beside faiss with uniform sampling, over many shards, and as they grow.

DMRHBE_DATA may name a folder in which to keep the embeddings, which take some minutes.
"""

import math
from functools import partial
from types import SimpleNamespace

import datasets
import numpy as np
from harness import exact, judge, parts_of, timed

import dmrhbe

# Each setting is the lists that faiss probes, its neighbours, and the uniform draws.
FAISS = [(2, 100, 1000), (4, 100, 2000), (8, 300, 2000), (16, 300, 4000), (32, 500, 6000)]
RTOL, CHECKED = 0.1, 3000


def faiss_and_uniform(points, steepness, lists, k, count):
    """The k nearest that `lists` inverted lists hold, exactly, and the first `count` shuffled points for the rest."""
    import faiss

    n, d = points.shape
    index = faiss.IndexIVFFlat(faiss.IndexFlatIP(d), d, int(math.sqrt(n)), faiss.METRIC_INNER_PRODUCT)
    index.cp.niter, index.cp.max_points_per_centroid, index.cp.min_points_per_centroid = 10, 64, 1
    index.train(points)
    index.add(points)
    index.nprobe = lists
    cosines, rows = index.search(points, k)
    near = np.exp(steepness * (np.maximum(cosines, -1) - 1))
    found, twice = rows >= 0, (rows >= 0) & (rows < count)
    pieces = (np.exp(steepness * (points[i : i + 512] @ points[:count].T - 1)).sum(axis=1) for i in range(0, n, 512))
    rest = np.maximum(np.concatenate(list(pieces)) - (near * twice).sum(axis=1), 0) / (count - twice.sum(axis=1))
    return ((near * found).sum(axis=1) - 1 + rest * (n - found.sum(axis=1))) / (n - 1)


def shuffled(name):
    (bandwidth,) = datasets.BANDWIDTHS[name].values()
    return np.random.default_rng(0).permutation(datasets.load(name)), dmrhbe.kernels.Gaussian(bandwidth)


def ours(points, kernel, shards=2):
    with dmrhbe.build(points, kernel, shard_rows=len(points) // shards + 1) as index:
        return index.all_pairs(leave_one_out=True, progress=False)


def beside_faiss(name):
    points, kernel = shuffled(name)
    rows = np.arange(len(points) - CHECKED, len(points))

    def truth_of(some):
        return exact(points, kernel, points[some], some)

    truth = truth_of(rows)
    ours(points[:60_000], kernel)  # This compiles.
    seconds, estimate = timed(partial(ours, points, kernel))
    print(f"{name}: {estimate.report['method']} {seconds:.1f} s\n    {judge(estimate, rows, truth, RTOL, truth_of)}")
    # Its settings are tried from cheap to dear against the truth, which our methods are not given.
    for setting in FAISS:
        seconds, values = timed(partial(faiss_and_uniform, points, kernel.bandwidth**-2, *setting))
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(values, 0))
        estimate = SimpleNamespace(value=values, log_value=logs, relative_stderr=np.full(len(logs), RTOL / 2))
        verdict = judge(estimate, rows, truth, RTOL, truth_of)
        print(f"{name}: faiss + uniform {setting} {seconds:.1f} s\n    {verdict}", flush=True)
        if verdict.within >= 0.95:
            break


def over_shards(name):
    points, kernel = shuffled(name)
    ours(points[:60_000], kernel, 16)
    few, many = np.median([[timed(partial(ours, points, kernel, s))[0] for s in (2, 16)] for _ in range(3)], axis=0)
    print(f"{name}: {few:.1f} s in 2 shards and {many:.1f} s in 16, {many / few:.2f}x", flush=True)


def growth():
    points, kernel = datasets.bits(1_000_000), dmrhbe.kernels.Gaussian(datasets.BANDWIDTHS["bits"][1e-4])
    ours(points[:100_000], kernel)
    small, large = (timed(partial(ours, points[:n], kernel))[0] for n in (100_000, 1_000_000))
    print(f"bits: {small:.2f} s for 100,000 rows and {large:.1f} s for a million, n^{math.log10(large / small):.2f}")


if __name__ == "__main__":
    parts = parts_of(__doc__, ("faiss", "shards", "growth")).parts
    for name in ("passages", "entries"):
        for part in (part for key, part in {"faiss": beside_faiss, "shards": over_shards}.items() if key in parts):
            part(name)
    if "growth" in parts:
        growth()
