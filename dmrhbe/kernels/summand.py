"""A kernel, or its gradient, as the tiles see it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmrhbe.compute.formula import Formula
from dmrhbe.kernels.base import InnerProductKernel, Kernel, RadialKernel

MAX_PEAKS = 8  # Bounds allow for this many of a term's local maxima, the highest ones.


@dataclass(frozen=True, eq=False)
class Summand:
    """One term of a sum, as a function of s: the squared distance after columns are scaled, or the inner product.

    A vector term is its norm, 2**term(s), times turn(s) times a direction: the point's unit vector in `Shard.vectors`,
    or, for the gradient of a radial kernel, y − x. Sampling follows the norms, as in the paper's section on vectors.

    If the columns have different bandwidths, a gradient's norm also depends on its direction. It is then `stretched`:
    the tiles shorten 2**term(s) to the norm in the caller's units, over the largest entry of `scale`.
    """

    radial: bool
    scale: np.ndarray  # Each column is multiplied by its entry. For an inner product all are 1.
    term: Formula  # This gives log2 of the term's norm.
    turn: Formula | None  # It is None for a scalar sum.
    from_query: bool  # If true, the direction is y − x.
    steepness: float  # This is the largest |d log w / ds|, which turns rounding in s into relative error.
    unit: float  # This is one bandwidth, as a distance after scaling.
    support: float  # Terms are 0 from this distance on, after scaling.
    rounding: float = 0.0  # The formula for w itself adds this relative error in float32.
    # Each row is s and term(s) at one of the term's local maxima.
    peaks: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    convex: bool = False  # If true, the term's norm is a convex function of the squared distance.

    @property
    def compact(self) -> bool:
        return self.support < math.inf

    @property
    def stretched(self) -> bool:
        return self.from_query and bool(self.scale.min() < self.scale.max())

    @property
    def stretch(self) -> np.ndarray:
        """What each column of y − x counts for in a stretched term's norm. The largest entry is 1."""
        return self.scale / self.scale.max()

    def constants(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Return the constants of `term` and of `turn` for a tile. The squares of `stretch` precede the first."""
        squares = self.stretch**2 if self.stretched else []
        return np.append(squares, self.term.constants).astype(dtype), (self.turn or self.term).constants.astype(dtype)

    def largest_term(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return log2 of the largest unweighted term whose argument lies between these."""
        largest = np.fmax(self.term(low), self.term(high))
        for peak, height in self.peaks:
            largest = np.where((low <= peak) & (peak <= high), np.fmax(largest, height), largest)
        return np.where(np.isnan(largest), -np.inf, largest)


def column_scale(kernel: Kernel, d: int) -> np.ndarray:
    """Return the factor on each column that brings one bandwidth close to 1.

    It is a power of two where that is possible, because scaling then rounds nothing.
    """
    if not isinstance(kernel, RadialKernel):
        return np.ones(d)
    widths = kernel.bandwidths(d)
    return 2.0 ** -round(math.log2(widths[0])) * (widths[0] / widths)


def _rounding(log_w: Formula, grid: np.ndarray) -> float:
    """Return the error of log w in float32, beyond the last few digits that `precision.too_coarse` allows for."""
    with np.errstate(all="ignore"):
        narrow = grid.astype(np.float32)
        exact = log_w(narrow.astype(np.float64))
        excess = np.abs(log_w(narrow) - exact) - np.abs(exact) * 2.0**-22
    return float(np.nan_to_num(excess, nan=math.inf).max(initial=0))


def _peaks(term: Formula, radial: bool, unit: float, limit: float) -> np.ndarray:
    """Find the term's local maxima on a grid. A gradient's norm has one, and a monotone or log-convex kernel none."""
    steps = np.geomspace(1e-9, 1, 1024)
    if radial:
        grid = np.append(0, steps**2 * (1e3 * unit**2))
    else:
        grid = np.unique([-steps, steps, np.linspace(-1, 1, 1024)]) * limit
    heights = term(grid)
    middle = heights[1:-1]
    found = 1 + np.flatnonzero((middle > heights[:-2]) & (middle >= heights[2:]))
    found = found[np.argsort(-heights[found], kind="stable")[:MAX_PEAKS]]
    return np.column_stack([grid[found], heights[found]])


def _convex(log_w: Formula, unit: float) -> bool:
    """Tell whether w lies under its chords on a fine grid of s."""
    grid = np.geomspace(1e-6, 1e6, 2048) * unit**2
    logs = log_w(grid)
    if not np.isfinite(logs).all():  # a compact kernel's edge may be a step
        return False
    share = (grid[1:-1] - grid[:-2]) / (grid[2:] - grid[:-2])
    chords = np.logaddexp(logs[:-2] + np.log1p(-share), logs[2:] + np.log(share))
    return bool((logs[1:-1] <= chords + 1e-13).all())


def summand_of(
    kernel: Kernel, scale: np.ndarray, limit: float, values: bool = False, gradient: bool = False
) -> Summand:
    """Return the summand of a kernel, given that |⟨x, y⟩| is at most `limit`.

    Each column of a radial gradient comes out divided by its entry of `scale`.
    """
    unit, support = 1.0, math.inf
    if isinstance(kernel, RadialKernel):
        unit = float(kernel.bandwidths(len(scale))[0] * scale[0])
        log_w = Formula.trace(lambda s: kernel.log_profile(s * unit**-2))
        support = unit if kernel.compact else math.inf
        slopes = log_w.slope(np.zeros(1))
        grid = np.geomspace(1e-9, 1e3, 64) * unit**2
    else:
        assert isinstance(kernel, InnerProductKernel)
        log_w = kernel.formula(limit)
        grid = np.linspace(-limit, limit, 257)
        slopes = log_w.slope(grid)
    radial = isinstance(kernel, RadialKernel)

    def gradient_norm(s: Any) -> Any:
        value, length = log_w(s), np.abs(log_w.slope(s)) * (2 * np.sqrt(s) if radial else 1.0)
        # Where w is 0, or a cusp makes the length NaN, the term is 0.
        return np.where(length > 0, np.where(value > -math.inf, value + np.log(length), -math.inf), -math.inf)

    def gradient_turn(s: Any) -> Any:
        return np.sign(log_w.slope(s)) / (np.sqrt(s) if radial else 1.0)

    with np.errstate(divide="ignore"):
        term = Formula.trace(lambda s: (gradient_norm(s) if gradient else log_w(s)) * (1 / math.log(2)))
    turn = Formula.trace(gradient_turn) if gradient else Formula.trace(lambda s: 1.0) if values else None
    steepness = float(np.nan_to_num(np.abs(slopes), nan=math.inf, posinf=math.inf).max())
    shape = _rounding(log_w, grid), _peaks(term, radial, unit, limit), radial and not gradient and _convex(log_w, unit)
    return Summand(radial, scale, term, turn, gradient and radial, steepness, unit, support, *shape)
