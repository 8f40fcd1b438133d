"""Choose, query by query, the fastest arithmetic whose rounding stays within a tolerance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import compiled
from dmrhbe.compute.tiles import DIFFERENCES, EXPANDED, INNER
from dmrhbe.hashing.shard import Shard, frozen
from dmrhbe.hashing.sums import EMPTY, SCALE, Sums
from dmrhbe.kernels.summand import Summand

# float32 products;  float32 differences, which do not cancel;  float64.
FAST, STABLE, CAREFUL = range(3)
EPSILON = 2.0**-24


class Frame(NamedTuple):
    """Queries as a tile reads them."""

    queries: np.ndarray  # (queries − origin) × scale, in the working precision
    norms: np.ndarray  # their squared norms
    origin: np.ndarray
    form: int


@compiled
def _narrow(rows: np.ndarray, origin: np.ndarray, scale: np.ndarray, out: np.ndarray, norms: np.ndarray) -> None:
    for i in range(len(rows)):
        norm = np.float32(0)
        for j in range(rows.shape[1]):
            x = np.float32((rows[i, j] - origin[j]) * scale[j])
            out[i, j] = x
            norm += x * x
        norms[i] = norm


def narrowed(rows: np.ndarray, origin: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(rows − origin) × scale, subtracted in float64 and rounded to float32, and its squared norms."""
    out, norms = np.empty(rows.shape, np.float32), np.empty(len(rows), np.float32)
    _narrow(frozen(rows), frozen(origin), frozen(scale), out, norms)
    return out, norms


def middle_of(rows: np.ndarray) -> np.ndarray:
    """A point amid the rows, whatever their outliers, whose coordinates occur in them."""
    some = np.sort(rows[:: -(-len(rows) // 15)], axis=0)
    return some[len(some) // 2].astype(np.float64)


def modes_of(
    shard: Shard, summand: Summand, queries: np.ndarray, tolerance: float
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """An origin, the queries narrowed about it, and each query's mode."""
    origin = middle_of(queries) if summand.radial else np.zeros(queries.shape[1])
    if shard.points.dtype == np.float32:  # they are then shifted in float32
        origin = np.clip(origin, -3e38, 3e38).astype(np.float32).astype(np.float64)
    framed = narrowed(queries, origin, summand.scale)
    modes, allowed = np.full(len(queries), CAREFUL, np.int8), tolerance / EPSILON
    # Rounding would move points across a compact kernel's edge, and float32 has no room for extreme scales.
    if summand.compact or tolerance == 0 or not 1e-30 < summand.scale.min() <= summand.scale.max() < 1e30:
        return origin, framed, modes
    norms = framed[1].astype(np.float64)
    if summand.radial:
        # The points that matter lie about as far from the origin as the query. `too_coarse` catches the rest.
        slope = max(1 / summand.unit, np.sqrt(summand.steepness) if np.isfinite(summand.steepness) else 0)
        modes[norms <= (allowed / (16 * slope)) ** 2] = STABLE
        if not summand.from_query:
            modes[(modes == STABLE) & (norms < allowed / (8 * max(summand.steepness, 1e-300)))] = FAST
    elif 1e-15 < shard.largest_norm < 1e15:
        fits = (norms > 1e-30) & (np.sqrt(norms) * shard.largest_norm <= allowed / (2 * max(summand.steepness, 1e-15)))
        modes[fits] = FAST
    return origin, framed, modes


def frame_queries(
    summand: Summand,
    queries: np.ndarray,
    which: np.ndarray,
    origin: np.ndarray,
    framed: tuple[np.ndarray, np.ndarray],
    mode: int,
) -> Frame:
    form = INNER if not summand.radial else EXPANDED if mode == FAST else DIFFERENCES
    if mode == CAREFUL:
        wide = (queries[which] - origin) * summand.scale
        return Frame(wide, np.zeros(len(wide)), origin, form)
    if len(which) < len(queries):
        framed = framed[0][which], framed[1][which]
    return Frame(*framed, origin, form)


def too_coarse(sums: Sums, tolerance: float) -> np.ndarray:
    """Queries whose terms' logarithms are so large that float32 loses the tolerance, or overflows."""
    scale = sums.table[:, SCALE]
    return (np.abs(scale) > tolerance / (4 * EPSILON)) & ((scale > EMPTY) | (sums.evaluations > 1))
