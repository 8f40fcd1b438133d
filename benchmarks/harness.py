"""What the benchmarks of speed and of the promise share: a cluster, a store, and a check of the error."""

import platform
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr
from baseline import log_truth
from distributed import Client

import dmrhbe
from dmrhbe import kernels
from dmrhbe.accuracy.readout import Readout
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.evaluate import sum_all
from dmrhbe.methods.shard import Shard
from dmrhbe.methods.sums import Sums

WARMING = 40_000  # rows: enough for a digest with a sample


def cpu():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return name[1] if name else platform.processor()


def two_workers():
    return Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")


def warm_up(points, kernel, gradient=False):
    """Compile what a large job on these points runs, on every worker."""
    for rows in (9000, WARMING):
        with dmrhbe.build(points[:: max(1, len(points) // rows)], kernel) as index:
            (index.gradient if gradient else index.all_pairs)(rtol=0.3, method="cells", progress=False)


def stored(points, folder, name):
    """A Zarr array with the default codecs, in 16 chunks."""
    path = f"{folder}/{name}.zarr"
    zarr.create_array(path, data=points, chunks=(-(-len(points) // 16), points.shape[1]), overwrite=True)
    return path


def exact(points, kernel, queries, own=None, floor=0.0, gradient=False):
    """A `Truth`, from the dense tile. For the Gaussian, some of it is checked against plain NumPy in float64."""
    scale, shard = column_scale(kernel, points.shape[1]), Shard(points, np.arange(len(points)))
    summand = summand_of(kernel, scale, 0.0, gradient=gradient)
    left_out = np.full(len(queries), -1, np.int32) if own is None else own.astype(np.int32)
    with ThreadPoolExecutor(2) as pool:
        halves = np.array_split(np.arange(len(queries)), 2)
        sums = Sums.join(list(pool.map(lambda h: sum_all(shard, summand, queries[h], left_out[h], 1e-3), halves)))
    truth = Readout(floor, scale if gradient else None).truth(sums, np.log(len(points) - (own is not None)))
    if isinstance(kernel, kernels.Gaussian) and not gradient:
        slow = log_truth(points, queries[:16], kernel.bandwidth, None if own is None else own[:16])
        assert np.allclose(truth.log_norms[:16], slow, atol=1e-3, rtol=0)
    return truth


def shares_within(estimate, rows, truth, rtol):
    """The share of these rows within the tolerance: of all, and of the worst tenth by density."""
    fields = {name: np.asarray(getattr(estimate, name))[rows] for name in ("value", "log_value")}
    within = (truth.errors(fields)[0] <= rtol)[np.argsort(truth.log_norms)]
    return within.mean(), min(tenth.mean() for tenth in np.array_split(within, min(10, len(within))))
