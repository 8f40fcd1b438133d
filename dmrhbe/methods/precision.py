"""Choose, query by query, the fastest arithmetic whose rounding stays within a tolerance."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import compiled
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tally import EXTRAS, NORM, OWN, UNIT
from dmrhbe.compute.tiles import DIFFERENCES, EXPANDED, INNER
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.shard import Shard, frozen
from dmrhbe.methods.sums import EMPTY, SCALE, Sums

# float32 products;  float32 differences, which do not cancel;  float64.
FAST, STABLE, CAREFUL = range(3)
EPSILON = 2.0**-24
FEW_COLUMNS = 16  # below this, products save too little to risk a second pass for the queries that cannot use them


class Frame(NamedTuple):
    """Queries as a tile reads them."""

    queries: np.ndarray  # (queries − origin) × scale and the EXTRAS, in the working precision
    origin: np.ndarray
    form: int


def middle_of(rows: np.ndarray) -> np.ndarray:
    """A point amid the rows, whatever their outliers, whose coordinates occur in them."""
    some = np.sort(rows[:: -(-len(rows) // 15)], axis=0)
    return some[len(some) // 2].astype(np.float64)


@compiled
def _shift(rows: np.ndarray, origin: np.ndarray, scale: np.ndarray, own: np.ndarray, out: np.ndarray) -> None:
    """Rounds as `tiles.pack` does, so that a query on a point is at distance 0 exactly."""
    d, words = rows.shape[1], out.view(np.int32)
    for i in range(len(rows)):
        norm = out.dtype.type(0)
        for j in range(d):
            out[i, j] = x = out.dtype.type(rows[i, j] - origin[j]) * scale[j]
            norm += x * x
        out[i, d + NORM], out[i, d + UNIT], words[i, (d + OWN) * out.itemsize // 4] = norm, EMPTY, own[i]


def _framed(queries: np.ndarray, own: np.ndarray, origin: np.ndarray, scale: np.ndarray, dtype: type) -> np.ndarray:
    out = workspace(f"queries as {dtype.__name__}", (len(queries), queries.shape[1] + len(EXTRAS)), dtype)
    _shift(frozen(queries), origin, scale.astype(dtype), frozen(own), out)
    return out


def narrow_reach(summand: Summand, tolerance: float) -> float:
    """How far from the origin, after scaling, a query of a radial kernel may lie for float32 differences; 0 if nowhere.

    The points that matter lie about as far from the origin as the query. `too_coarse` catches the rest.
    """
    slope = max(1 / summand.unit, math.sqrt(summand.steepness) if summand.steepness < math.inf else 0)
    return tolerance / (16 * EPSILON * slope) if _narrow_serves(summand, tolerance) else 0.0


def _narrow_serves(summand: Summand, tolerance: float) -> bool:
    """Rounding would move points across a compact kernel's edge, and float32 has no room for extreme scales."""
    ordinary = 1e-15 < summand.scale.min() <= summand.scale.max() < 1e15
    return ordinary and not summand.compact and tolerance >= 2 * summand.rounding + 64 * EPSILON


class Precision:
    """The mode of each of some queries, against one shard."""

    def __init__(self, shard: Shard, summand: Summand, queries: np.ndarray, own: np.ndarray, tolerance: float) -> None:
        self.summand, self.queries, self.own = summand, queries, own
        self.origin = middle_of(queries) if summand.radial else np.zeros(queries.shape[1])
        if shard.points.dtype == np.float32:  # they are then shifted in float32
            self.origin = np.clip(self.origin, -3e38, 3e38).astype(np.float32).astype(np.float64)
        self.modes = np.full(len(queries), CAREFUL, np.int8)
        self.remoteness: np.ndarray | float = 0.0
        if not _narrow_serves(summand, tolerance):
            return
        self.narrow = _framed(queries, own, self.origin, summand.scale, np.float32)
        norms = self.narrow[:, NORM - len(EXTRAS)].astype(np.float64)
        # A sum of d products is off by about this many roundings of its size.
        d, steepness = queries.shape[1], summand.steepness
        allowed, roundings = tolerance / EPSILON, 4 + math.sqrt(d)
        if summand.radial:
            self.remoteness = np.sqrt(norms) / narrow_reach(summand, tolerance)
            self.modes[self.remoteness <= 1] = STABLE
            if d >= FEW_COLUMNS and not summand.from_query:
                fits = norms < allowed / (roundings * max(steepness, 0.5 / summand.unit**2))
                self.modes[fits & (self.modes == STABLE)] = FAST
        elif 1e-15 < shard.largest_norm < 1e15:
            fits = np.sqrt(norms) * shard.largest_norm <= 2 * allowed / (roundings * max(steepness, 1e-15))
            self.modes[fits & (norms > 1e-30) & (norms < 1e30)] = FAST

    def frame(self, which: np.ndarray, mode: int) -> Frame:
        """The queries `which`, none of which has been swept in this mode."""
        origin, scale = self.origin, self.summand.scale
        form = INNER if not self.summand.radial else EXPANDED if mode == FAST else DIFFERENCES
        if mode != CAREFUL:
            return Frame(
                self.narrow if len(which) == len(self.narrow) else self.narrow.take(which, axis=0), origin, form
            )
        if np.all(np.frexp(scale)[0] == 0.5):
            # Powers of two round nothing, so the differences are best taken as they are, unless they would overflow.
            origin = np.where(np.abs(origin) < 1e100 / np.maximum(scale, 1), 0, origin)
        return Frame(_framed(self.queries[which], self.own[which], origin, scale, np.float64), origin, form)


def too_coarse(sums: Sums, tolerance: float, remoteness: np.ndarray | float = 0.0) -> np.ndarray:
    """Queries whose terms' logarithms are so large that float32 loses the tolerance, or overflows.

    `remoteness` is a query's norm over `narrow_reach`. A kernel may be steeper far out, which shortens that reach.
    """
    size = np.abs(sums.table[:, SCALE])
    coarse = (size > tolerance / (16 * EPSILON)) | (remoteness * np.sqrt(np.maximum(size / 16, 1)) > 1)
    return coarse & ((sums.table[:, SCALE] > EMPTY) | (sums.evaluations > 0))
