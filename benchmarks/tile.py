"""The dense tile on one thread, in float32 and in 8-bit codes, beside sgemm and beside the blocked BLAS baseline.

The three take turns of equal work, and each ratio is the median over the turns.
A pair counts 2d operations, with any kernel.
"""

from functools import partial

import datasets
import numpy as np
from baseline import blas_seconds_per_query
from harness import cpu, parts_of, timed
from threadpoolctl import threadpool_limits

from dmrhbe import kernels
from dmrhbe.compute.jit import host
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.summation.coding import Coding
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.shard import Shard

OPERATIONS = 1.5e10  # a turn, at most
SIDES = (256, 512, 1024, 2048)  # of which sgemm gets its best


def sgemm_rate(points, side, operations):
    """Operations a second at this d, in square products with no kernel."""
    left, right, out = points[:side].copy(), points[side : 2 * side].T.copy(), np.ones((side, side), np.float32)
    each = 2 * side * side * points.shape[1]
    count = int(operations // each) + 1
    return count * each / timed(lambda: [np.matmul(left, right, out=out) for _ in range(count)])[0]


def compare(name, turns):
    everything, bandwidth = datasets.load(name), next(iter(datasets.BANDWIDTHS[name].values()))
    kernel, d = kernels.Gaussian(bandwidth), everything.shape[1]
    summand = summand_of(kernel, column_scale(kernel, d), 0)
    side = max(SIDES, key=lambda side: max(sgemm_rate(everything, side, 1e9) for _ in range(5)))
    for m, coding in (100, None), (512, None), (4096, None), (4096, Coding(1.0, 0)):
        queries = everything[:: len(everything) // m][:m].copy()
        points = everything[: int(OPERATIONS / (2 * m * (d + 30)))]
        call = partial(
            sum_all, Shard(points, np.arange(len(points))), summand, queries, np.full(m, -1, np.int32), 1e-3, coding
        )
        call()
        runs = []
        for _ in range(turns):
            ours, blas = timed(call)[0], m * blas_seconds_per_query(points, queries, bandwidth)
            rate, sgemm = 2 * m * len(points) * d / ours, sgemm_rate(everything, side, 2 * m * len(points) * d)
            runs.append((rate / 1e9, sgemm / 1e9, rate / sgemm, blas / ours))
        figures = "{:5.1f} GFLOP/s  sgemm {:5.1f}  {:4.0%} of sgemm  {:.2f}x the baseline".format(
            *np.median(runs, axis=0)
        )
        print(
            f"{name:8} d = {d:<4}{m:5} x {len(points):<9,} {'codes  ' if coding else 'float32'} {figures}", flush=True
        )


if __name__ == "__main__":
    options = parts_of(__doc__, ("patches", "flights", "fashion", "entries"), turns=(9, "of each of the three"))
    print(f"{cpu()}, {8 * host().vector_bytes}-bit vectors")
    with threadpool_limits(1):
        for name in options.parts:
            compare(name, options.turns)
