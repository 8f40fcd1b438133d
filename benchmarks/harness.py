"""What the benchmarks share: their arguments, a clock, a cluster, a store, and a check of the promise."""

import argparse
import logging
import platform
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zarr
from baseline import blas_seconds_per_query, log_truth
from distributed import Client
from threadpoolctl import threadpool_limits

import dmrhbe
from dmrhbe import kernels
from dmrhbe.accuracy.readout import Readout
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import Sums

WARMING = 40_000  # rows: enough for a digest with a sample
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}


def parts_of(doc, parts, **options):
    """Parse the command line: some of `parts`, or else all, and a flag for each option's (default, help)."""
    parser = argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=parts)
    for name, (default, meaning) in options.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=meaning)
    parsed = parser.parse_args()
    if unknown := set(parsed.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    return parsed


def timed(function, *arguments):
    began = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - began, result


def cpu():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return name[1] if name else platform.processor()


def two_thread_gain():
    """The work of two BLAS sums at once, over one's: the most that a second core can give here."""
    points = np.random.default_rng(0).random((150_000, 75), np.float32)

    def each(_=None):
        return blas_seconds_per_query(points, points[:512], 1.0)

    with ThreadPoolExecutor(2) as pool, threadpool_limits(1):
        return np.median([2 * each() / np.mean(list(pool.map(each, range(2)))) for _ in range(5)])


def two_workers():
    return Client(n_workers=2, threads_per_worker=1, **LOOPBACK)


def warm_up(points, kernel, also=None):
    """Compile what a large job on these points runs, and `also(index)`, on every worker."""
    for rows in (9000, WARMING):
        with dmrhbe.build(points[:: max(1, len(points) // rows)], kernel) as index:
            index.all_pairs(rtol=0.3, method="cells", progress=False)
            if also:
                also(index)


def stored(points, folder, name):
    """A Zarr array with the default codecs, in 16 chunks."""
    path = f"{folder}/{name}.zarr"
    zarr.create_array(path, data=points, chunks=(-(-len(points) // 16), points.shape[1]), overwrite=True)
    return path


def exact(points, kernel, queries, own=None, floor=0.0, gradient=False, weights=None, rounding=1e-3):
    """A `Truth`, from the dense tile. For the Gaussian, some of it is checked against plain NumPy in float64."""
    scale, shard = column_scale(kernel, points.shape[1]), Shard(points, np.arange(len(points)), weights)
    summand = summand_of(kernel, scale, 0.0, gradient=gradient)
    left_out = np.full(len(queries), -1, np.int32) if own is None else own.astype(np.int32)
    with ThreadPoolExecutor(2) as pool:
        halves = np.array_split(np.arange(len(queries)), 2)
        sums = Sums.join(list(pool.map(lambda h: sum_all(shard, summand, queries[h], left_out[h], rounding), halves)))
    masses = np.ones(len(points)) if weights is None else weights
    log_mass = np.log(masses.sum() - (0 if own is None else masses[own]))
    truth = Readout(floor, scale if gradient else None).truth(sums, log_mass)
    if isinstance(kernel, kernels.Gaussian) and not gradient:
        slow = log_truth(points, queries[:16], kernel.bandwidth, None if own is None else own[:16], weights)
        assert np.allclose(truth.log_norms[:16], slow, atol=1e-3, rtol=1e-6)
    return truth


def shares_within(estimate, rows, truth, rtol):
    """The share of these rows within the tolerance: of all, and of the worst tenth by density."""
    fields = {name: np.asarray(getattr(estimate, name))[rows] for name in ("value", "log_value")}
    within = (truth.errors(fields)[0] <= rtol)[np.argsort(truth.log_norms)]
    return within.mean(), min(tenth.mean() for tenth in np.array_split(within, min(10, len(within))))


class Verdict(NamedTuple):
    """How an estimate of scalar sums fares on each line of the promise."""

    within: float  # share of random rows
    tenth: float  # the same in the worst tenth by density
    twofold: int  # rows off by 2x, among the 1,000 lowest estimates and 2,000 random rows
    factor: float  # by which the worst of those is off
    beyond: float  # share of random rows beyond their error bar
    bar: float  # its median, over rtol
    confidence: float = 0.95

    @classmethod
    def worst(cls, verdicts):
        columns = list(zip(*verdicts, strict=True))
        return cls(*map(min, columns[:2]), *map(max, columns[2:]))

    @property
    def kept(self):
        small = self.twofold <= 1 and self.factor < 10
        shares = self.within >= self.confidence and self.tenth >= 2 * self.confidence - 1
        return shares and small and self.beyond <= 0.003 and self.bar < 1

    def __str__(self):
        return (
            f"within {self.within:.2%}, worst tenth {self.tenth:.2%}; {self.twofold} off by 2x, worst"
            f" {self.factor:.2f}x; {self.beyond:.2%} beyond the bar, whose median is {self.bar:.2f} rtol"
        ) + ("" if self.kept else " BROKEN")


def judge(estimate, rows, truth, rtol, truth_of, confidence=0.95):
    """From random `rows` with their `truth`, and truth_of(other rows). Under a floor, both sides count as the floor."""
    logs, bars = np.asarray(estimate.log_value), np.asarray(estimate.relative_stderr)
    lowest = np.setdiff1d(np.argsort(logs, kind="stable")[:1000], rows[:2000])
    true = np.concatenate([truth.log_norms, truth_of(lowest).log_norms])
    gaps = np.abs(np.maximum(logs[np.concatenate([rows, lowest])], truth.log_floor) - np.maximum(true, truth.log_floor))
    watched = np.delete(gaps, slice(2000, len(rows)))
    beyond = np.mean(gaps[: len(rows)] > 4 * bars[rows] + 0.05)
    large = int((watched > np.log(2)).sum()), np.exp(watched.max())
    return Verdict(*shares_within(estimate, rows, truth, rtol), *large, beyond, np.median(bars) / rtol, confidence)
