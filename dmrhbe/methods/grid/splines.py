"""The grid along one column: its B-splines, its filter, and their error against the Gaussian.

The Gaussian, the splines and the filter are all products over columns, so one column's error bounds that of three.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline

from dmrhbe.summation.shard import frozen

BRICK_BANDWIDTHS = 8.0  # A brick's side is this many bandwidths. Points beyond the next brick are left out.
MAX_FAR_TERM = math.exp(-(BRICK_BANDWIDTHS**2) / 2)  # No point that is left out has a larger term.
# These are the choices of (order, cells along a brick), cheapest first. Under 20 cells, the Gaussian aliases.
CHOICES = ((8, 20), (8, 24), (12, 20), (12, 24), (12, 32), (12, 44))
MIN_SERVED_SHARE = 1e-6  # The grid should serve any query whose sum is this share of the weight around its brick.
ERROR_PLACES = 17  # The error is measured at this many places in a cell, across which it is one slow wave.
ERROR_MARGIN = 1.25  # This factor on the measured error allows for the places in between.
FFT_BRICKS = 16  # The filter's FFT spans this many bricks, so that its tails do not wrap around.


@dataclass(frozen=True, eq=False)
class Splines:
    """The splines and the filter of a grid.

    For any point and query in neighbouring bricks, |grid's term − w| ≤ relative · w + absolute.
    """

    order: int  # A point touches this many nodes along each column.
    cells: int
    # Column j is node j's weight, as coefficients of falling powers of the distance from the cell's middle.
    pieces: np.ndarray
    filter: np.ndarray  # This matrix maps the nodes of three bricks in a row to those of the middle one.
    relative: float
    absolute: float
    at_zero: float  # This is the error of a point's term at itself, for which leave-one-out subtracts exactly 1.

    @property
    def nodes(self) -> int:
        """The nodes along a brick. Neighbouring bricks overlap, so that all of a point's nodes lie in its own."""
        return self.cells + self.order - 1


@functools.lru_cache(64)
def splines_for(rtol: float, d: int) -> Splines:
    """Return the cheapest splines that serve all but sparse queries. Half of `rtol` goes to the relative error."""
    each = math.expm1(math.log1p(rtol / 2) / d)
    for order, cells in CHOICES:
        pieces, matrix, errors, terms = _measured(order, cells)
        excess = max(float((errors - each * terms).max()), 0.0)
        absolute = d * excess * (1 + each + excess) ** (d - 1)
        if absolute <= MIN_SERVED_SHARE * rtol / 2:
            break
    at_zero = math.expm1(d * math.log1p(errors[terms == 1].max()))
    return Splines(order, cells, pieces, matrix, rtol / 2, absolute, at_zero)


@functools.cache
def _measured(order: int, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the pieces and the filter, and then the error and the true term for pairs of places at every distance."""
    spline, middles = BSpline.basis_element(np.arange(order + 1)), np.arange(order)[::-1] + 0.5
    pieces = np.array([spline(middles, power) / math.factorial(power) for power in reversed(range(order))])
    taps, nodes = _taps(order, BRICK_BANDWIDTHS / cells, FFT_BRICKS * cells), np.arange(cells + order - 1)
    matrix = taps[np.abs(np.concatenate([nodes - cells, nodes, nodes + cells])[:, None] - nodes)]

    places, apart = np.linspace(0, 1, ERROR_PLACES), np.arange(2 * cells + 1)[:, None, None]
    weights, touched = np.vander(places - 0.5, order) @ pieces, np.arange(order)
    found = weights @ taps[np.abs(apart + touched[:, None] - touched)] @ weights.T
    terms = np.exp(-0.5 * np.square((apart + places[:, None] - places) * (BRICK_BANDWIDTHS / cells)))
    return frozen(pieces), frozen(matrix), ERROR_MARGIN * np.abs(found - terms), terms


def _taps(order: int, spacing: float, count: int) -> np.ndarray:
    """Return the Gaussian on nodes `spacing` bandwidths apart, sharpened to undo the blur of the two splines."""
    cycles = fft.rfftfreq(count)  # These are in cycles a node.
    spectrum = math.sqrt(2 * math.pi) / spacing * np.exp(-2 * np.square(math.pi * cycles / spacing))
    return fft.irfft(spectrum / np.sinc(cycles) ** (2 * order), count)
