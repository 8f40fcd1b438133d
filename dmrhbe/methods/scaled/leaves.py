"""Sums in which each point has a bandwidth of its own, which the index's tables cannot give.

Nothing is random: neighbouring points form a leaf, and a query skips the leaves that together cannot matter.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from dmrhbe.compute.formula import Formula
from dmrhbe.kernels import RadialKernel
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.framing import framed
from dmrhbe.summation.precision import middle_of
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.tree import grow

LEAF = 512  # A leaf has at most so many points.
QUERIES = 96  # With so many queries, a leaf's terms stay in the second-level cache.
NEAR = 3.0  # The leaves whose log bounds are within this of the largest give the first lower bound.
OCTAVE = 4.0  # A factor of two in their scales parts two points as much as a distance of so many bandwidths.
NARROW = 1e-5  # From this tolerance on, a squared distance may be expanded into products.
SMALL_LEAF = 100.0  # In a leaf so many of its narrowest bandwidths across, those products round far less than that.


class Leaf(NamedTuple):
    points: np.ndarray  # (n, d)
    rows: np.ndarray  # (n,) rising
    log_heights: np.ndarray  # (n,) log(a / scale^d)
    sharpness: np.ndarray  # (n,) 1 / scale²
    low: np.ndarray  # (d,) the box around the points
    high: np.ndarray
    log_total: float  # This is the log of the sum of the heights.


def cut_into_leaves(shard: Shard, scale: np.ndarray) -> list[Leaf]:
    """Group the points that have weight by their place and their scale. `scale` weighs the columns for that."""
    assert shard.weights is not None
    if not len(kept := np.flatnonzero(shard.weights)):
        return []
    tree, leaves = grow(framed(shard.points[kept], middle_of(shard.points[kept]), scale)[0], LEAF), []
    for cell in tree.leaves:
        part = kept[np.sort(tree.members(cell))]
        points, log_scales = shard.points[part, :-1], shard.points[part, -1] * math.log(2)
        log_heights = np.log(shard.weights[part]) - points.shape[1] * log_scales
        facts = points.min(axis=0), points.max(axis=0), np.logaddexp.reduce(log_heights)
        leaves.append(Leaf(points, shard.rows[part], log_heights, np.exp(-2 * log_scales), *facts))
    return leaves


def log_sums(
    leaves: list[Leaf], kernel: RadialKernel, queries: np.ndarray, own: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return log Σ aᵢ w((y − xᵢ) / scaleᵢ) / scaleᵢ^d within a relative `tolerance`, and the terms that each took.

    `own` is each query's row to leave out, or −1.
    """
    widths = kernel.bandwidths(queries.shape[1])
    logs, evaluations = np.full(len(queries), -np.inf), np.zeros(len(queries), np.int64)
    with np.errstate(divide="ignore", over="ignore"):
        bounds = np.array([_log_bound(leaf, kernel, queries, widths) for leaf in leaves])

        def add(wanted: np.ndarray) -> None:
            for leaf, column in zip(leaves, wanted, strict=True):
                chosen = np.flatnonzero(column)
                across = np.linalg.norm((leaf.high - leaf.low) / widths) * math.sqrt(leaf.sharpness.max())
                tiled = tolerance >= NARROW and across < SMALL_LEAF and not kernel.compact and len(chosen) >= QUERIES
                log_sum, step = (_tiled_log_sum, len(chosen)) if tiled else (_log_sum, QUERIES)
                for start in range(0, len(chosen), step):
                    which = chosen[start : start + step]
                    found = log_sum(leaf, kernel, (queries[which] - leaf.low) / widths, own[which], widths)
                    logs[which] = np.logaddexp(logs[which], found)
                evaluations[chosen] += len(leaf.rows)

        near = bounds > bounds.max(axis=0) - NEAR
        add(near)
        add(~near & (bounds > logs + math.log(max(tolerance, 1e-16) / 2 / len(leaves))))
    return logs, evaluations


def _log_bound(leaf: Leaf, kernel: RadialKernel, queries: np.ndarray, widths: np.ndarray) -> np.ndarray:
    gaps = (queries - np.clip(queries, leaf.low, leaf.high)) / widths
    return leaf.log_total + kernel.log_profile(np.einsum("ij,ij->i", gaps, gaps) * leaf.sharpness.min())


def _log_sum(leaf: Leaf, kernel: RadialKernel, offsets: np.ndarray, own: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """`offsets` are the queries less the leaf's corner, in bandwidths."""
    squares = cdist(offsets, (leaf.points - leaf.low) / widths, "sqeuclidean")
    squares *= leaf.sharpness
    logs = kernel.log_profile(squares)
    logs += leaf.log_heights
    if own.max() >= 0:
        logs[own[:, None] == leaf.rows] = -np.inf
    top = logs.max(axis=1, initial=np.finfo(float).min)
    logs -= top[:, None]
    # Denormals are slow. What is raised to e^−80 is lost beside the largest term, and an empty sum keeps its scale.
    terms = np.maximum(logs, -80.0)
    return np.where(top > np.finfo(float).min, top + np.log(np.exp(terms, out=terms).sum(axis=1)), -np.inf)


def _tiled_log_sum(
    leaf: Leaf, kernel: RadialKernel, offsets: np.ndarray, own: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """As `_log_sum`, by the compiled tile: ‖y − x‖² / scale² is an inner product in two more columns."""
    x, top = (leaf.points - leaf.low) / widths, leaf.log_heights.max()
    points = np.column_stack([-2 * x, np.square(x).sum(axis=1), np.ones(len(x))]) * leaf.sharpness[:, None]
    queries = np.column_stack([offsets, np.ones(len(offsets)), np.square(offsets).sum(axis=1)])
    places = np.searchsorted(leaf.rows, own).clip(max=len(x) - 1).astype(np.int32)
    places[leaf.rows[places] != own] = -1
    shard = Shard(points, leaf.rows, np.exp(leaf.log_heights - top))
    return top + math.log(2) * sum_all(shard, _of_products(kernel, points.shape[1]), queries, places, 0.0).log2()


@functools.lru_cache(8)
def _of_products(kernel: RadialKernel, columns: int) -> Summand:
    term = Formula.trace(lambda s: kernel.log_profile(np.maximum(s, 0.0)) * (1 / math.log(2)))
    return Summand(False, np.ones(columns), term, None, False, math.inf, 1.0, math.inf)
