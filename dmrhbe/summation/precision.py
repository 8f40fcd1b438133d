"""Choose, query by query, the fastest arithmetic whose rounding stays within a tolerance."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.codes import MAX_COLUMNS
from dmrhbe.compute.jit import compiled
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tally import EXTRAS, NORM, OWN, UNIT
from dmrhbe.compute.tiles import DIFFERENCES, EXPANDED, INNER, padded
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.coding import Coding, encoded, rounding_errors
from dmrhbe.summation.shard import Shard, frozen, norms_of
from dmrhbe.summation.sums import EMPTY, SCALE, Sums

# These modes are products of 8-bit codes, float32 products, float32 differences, which do not cancel, and float64.
CODED, FAST, STABLE, CAREFUL = range(4)
EPSILON = 2.0**-24
FEW_COLUMNS = 16  # With fewer, products save too little to risk a second pass for the queries that cannot use them.
FEW_QUERIES = 32  # With fewer, rounding the points to codes costs more than it saves.


class Frame(NamedTuple):
    """Queries as a tile reads them."""

    queries: np.ndarray  # (queries − origin) × scale and the EXTRAS, in the working precision
    origin: np.ndarray
    form: int
    limit: float = 0.0  # If it is not 0, the queries are coded rows, and the points get codes up to this.


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // 15)]


def middle_of(rows: np.ndarray) -> np.ndarray:
    """Return a point amid the rows, whatever their outliers, whose coordinates occur in them."""
    some = np.sort(_some(rows), axis=0)
    return some[len(some) // 2].astype(np.float64)


@compiled
def _shift(rows: np.ndarray, origin: np.ndarray, scale: np.ndarray, own: np.ndarray, out: np.ndarray) -> None:
    """Round as `tiles.pack` does, so that a query on a point is at distance 0 exactly."""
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
    """Return how far from the origin a scaled query of a radial kernel may lie for float32 differences, or 0.

    The points that matter lie about as far from the origin as the query. `too_coarse` catches the rest.
    """
    slope = max(1 / summand.unit, math.sqrt(summand.steepness) if summand.steepness < math.inf else 0)
    return tolerance / (16 * EPSILON * slope) if narrow_serves(summand, tolerance) else 0.0


def narrow_serves(summand: Summand, tolerance: float) -> bool:
    """Rounding would move points across a compact kernel's edge, and float32 has no room for extreme scales."""
    ordinary = 1e-15 < summand.scale.min() <= summand.scale.max() < 1e15
    ordinary &= not summand.stretched or summand.stretch.min() > 1e-9
    return ordinary and not summand.compact and tolerance >= 2 * summand.rounding + 64 * EPSILON


def narrow_form(shard: Shard, summand: Summand, tolerance: float) -> tuple[int, tuple[float, float]]:
    """Return the fastest form in float32, and the least and greatest squared norm of a query that it serves."""
    d, steepness = shard.points.shape[1], summand.steepness
    allowed = tolerance / EPSILON / (4 + math.sqrt(d))  # A sum of d products is off by about so many roundings.
    if not summand.radial:
        fits = narrow_serves(summand, tolerance) and 1e-15 < shard.largest_norm < 1e15
        return INNER, (1e-30, min(2 * allowed / max(steepness, 1e-15) / shard.largest_norm, 1e15) ** 2 if fits else 0.0)
    stable = narrow_reach(summand, tolerance) ** 2
    if d < FEW_COLUMNS or summand.from_query or steepness == math.inf:
        return DIFFERENCES, (0.0, stable)
    return EXPANDED, (0.0, min(stable, allowed / max(steepness, 0.5 / summand.unit**2)))


class Precision:
    """The mode of each of some queries, against one shard."""

    def __init__(
        self,
        shard: Shard,
        summand: Summand,
        queries: np.ndarray,
        own: np.ndarray,
        tolerance: float,
        coding: Coding | None = None,
        middle: np.ndarray | None = None,
    ) -> None:
        """Distances are taken about the `middle`, which by default is that of the queries."""
        self.summand, self.queries, self.own = summand, queries, own
        self.origin = np.zeros(queries.shape[1])
        if summand.radial:
            self.origin = middle_of(queries) if middle is None else middle
        if shard.points.dtype == np.float32:  # The points are then shifted in float32.
            self.origin = np.clip(self.origin, -3e38, 3e38).astype(np.float32).astype(np.float64)
        self.modes = np.full(len(queries), CAREFUL, np.int8)
        self.remoteness = np.zeros(len(queries))
        if not narrow_serves(summand, tolerance):
            return
        self.narrow = _framed(queries, own, self.origin, summand.scale, np.float32)
        norms = self.narrow[:, NORM - len(EXTRAS)].astype(np.float64)
        form, (least, most) = narrow_form(shard, summand, tolerance)
        if summand.radial:
            self.remoteness = np.sqrt(norms) / narrow_reach(summand, tolerance)
            self.modes[self.remoteness <= 1] = STABLE
        if form != DIFFERENCES:
            self.modes[(least <= norms) & (norms <= most)] = FAST
        if coding and form != DIFFERENCES and len(queries) >= FEW_QUERIES and may_be_coded(summand):
            self.limit = coding.limit
            self.coded, spreads = encoded(self.narrow, self.limit)
            reach = np.maximum(np.sqrt(norms), self._nearest(shard)) if summand.radial else shard.largest_norm
            self.modes[(self.modes == FAST) & (rounding_errors(summand, spreads, reach) <= coding.allowed)] = CODED

    def frame(self, which: np.ndarray, mode: int) -> Frame:
        """Frame the queries `which`, none of which has been swept in this mode."""
        origin, scale = self.origin, self.summand.scale
        form = INNER if not self.summand.radial else EXPANDED if mode <= FAST else DIFFERENCES
        if mode != CAREFUL:
            rows, limit = (self.coded, self.limit) if mode == CODED else (self.narrow, 0.0)
            return Frame(rows if len(which) == len(rows) else rows.take(which, axis=0), origin, form, limit)
        origin = careful_origin(origin, scale)
        return Frame(_framed(self.queries[which], self.own[which], origin, scale, np.float64), origin, form)

    def _nearest(self, shard: Shard) -> float:
        """Return how far the nearest of a few points is from the origin. Queries near it have terms that far out."""
        with np.errstate(over="ignore"):
            return float(norms_of((_some(shard.points) - self.origin) * self.summand.scale).min())


def may_be_coded(summand: Summand) -> bool:
    """A radial gradient needs each pair's difference, and a kernel with a cusp or an edge needs exact distances."""
    smooth = not (summand.from_query or summand.compact) and summand.steepness < math.inf
    return smooth and FEW_COLUMNS <= len(summand.scale) <= MAX_COLUMNS


def careful_origin(origin: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Powers of two round nothing, so float64 differences are best taken as they are, unless they would overflow."""
    exact = np.all(np.frexp(scale)[0] == 0.5)
    return np.where(np.abs(origin) < 1e100 / np.maximum(scale, 1), 0, origin) if exact else origin


def frame_of(array: np.ndarray, stored: np.dtype, dtype: np.dtype) -> np.ndarray:
    """Return origins or a scale as `tiles.framer` reads them."""
    result = np.zeros((*array.shape[:-1], padded(array.shape[-1])), np.promote_types(stored, dtype))
    result[..., : array.shape[-1]] = array
    return result


def too_coarse(scale: np.ndarray, tolerance: float, remoteness: np.ndarray | float = 0.0) -> np.ndarray:
    """Tell which queries have log terms, of about `scale`, so large that float32 loses the tolerance or overflows.

    `remoteness` is a query's norm over `narrow_reach`. A kernel may be steeper far out, which shortens that reach.
    """
    size = np.abs(scale)
    return (size > tolerance / (16 * EPSILON)) | (remoteness * np.sqrt(np.maximum(size / 16, 1)) > 1)


def may_be_too_remote(tolerance: float, remoteness: np.ndarray) -> np.ndarray:
    """Tell which queries could be `too_coarse` for their remoteness alone, before their terms are known."""
    return too_coarse(np.full(len(remoteness), tolerance / (16 * EPSILON)), tolerance, remoteness)


def lost(sums: Sums, tolerance: float, remoteness: np.ndarray | float = 0.0) -> np.ndarray:
    """Tell which of the sums that have met a point are `too_coarse`."""
    scale = sums.table[:, SCALE]
    return too_coarse(scale, tolerance, remoteness) & ((scale > EMPTY) | (sums.evaluations > 0))
