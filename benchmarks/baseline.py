"""The Gaussian kernel mean in plain NumPy: the truth in float64, and the speed that users have without dmrhbe."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

TILE = 512  # points a matrix product, which keeps its result in cache


def log_truth(points, queries, bandwidth, own=None, weights=None):
    """log Z. `own` names the row that each query leaves out."""
    centre = points.mean(axis=0, dtype=np.float64)
    y = (queries - centre) / bandwidth
    total, weights = np.full(len(y), -np.inf), np.ones(len(points)) if weights is None else weights
    for start in range(0, len(points), TILE):
        x = (points[start : start + TILE] - centre) / bandwidth
        logs = y @ x.T
        logs += np.log(weights[start : start + TILE]) - 0.5 * np.square(x).sum(axis=1)
        if own is not None:
            here = np.flatnonzero((own >= start) & (own < start + TILE))
            logs[here, own[here] - start] = -np.inf
        peak = logs.max(axis=1, initial=-1e300)
        logs -= peak[:, None]
        part = np.exp(np.maximum(logs, -700, out=logs), out=logs).sum(axis=1)
        total = np.logaddexp(total, peak + np.log(part))
    return (
        total
        - 0.5 * np.square(y).sum(axis=1)
        - np.log(weights.sum() - (0 if own is None else weights[own] * (own >= 0)))
    )


def truth(points, queries, bandwidth, own=None):
    return np.exp(log_truth(points, queries, bandwidth, own))


def blas_seconds_per_query(points, queries, bandwidth):
    """On one thread: a blocked float32 product with both norms as extra columns, then exp. Set-up is not timed."""

    def extended(rows, norm_first):
        rows = (rows / bandwidth).astype(np.float32)
        extra = [-0.5 * np.square(rows).sum(axis=1), np.ones(len(rows), np.float32)]
        return np.column_stack([rows, *(extra if norm_first else extra[::-1])])

    x, y = extended(points, False), extended(queries, True)
    sums, ones = np.zeros(len(y)), np.ones(TILE, np.float32)
    with threadpool_limits(1):
        began = time.perf_counter()
        for start in range(0, len(x), TILE):
            logs = y @ x[start : start + TILE].T
            np.clip(logs, -60, 0, out=logs)  # denormals would slow it
            sums += np.exp(logs, out=logs) @ ones[: logs.shape[1]]
        return (time.perf_counter() - began) / len(y)


def blas_seconds_for_all_pairs(points, bandwidth):
    """On two threads, from the median of three runs on one."""
    some, queries = points[: min(150_000, 20_000_000 // points.shape[1])], points[:: len(points) // 512][:512]
    each = np.median([blas_seconds_per_query(some, queries, bandwidth) for _ in range(3)])
    return each * len(points) / len(some) * len(points) / 2
