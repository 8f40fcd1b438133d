"""The grid along one column: its B-splines, its filter, and how far together they are from the Gaussian.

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

REACH = 8.0  # bandwidths: a brick's side. Points beyond the next brick are left out, each with a term under BEYOND
BEYOND = math.exp(-(REACH**2) / 2)
# (the splines' order, cells along a brick), by rising cost. With under 20 cells the Gaussian itself would alias.
LADDER = ((8, 20), (8, 24), (12, 20), (12, 24), (12, 32), (12, 44))
SPARSEST = 1e-6  # of the weight in the bricks around it: the least sum at which a query should still be served
PLACES = 17  # in a cell, at which the error is measured. It is one slow wave across the cell
MARGIN = 1.25  # on the measured error, for what lies between those places


@dataclass(frozen=True, eq=False)
class Splines:
    """Between any point and query in neighbouring bricks, |grid's term − w| ≤ relative · w + absolute."""

    order: int  # the nodes that a point touches, along one column
    cells: int
    pieces: np.ndarray  # (order, order): each node's weight, in falling powers of the distance from the cell's middle
    filter: np.ndarray  # (3 × nodes, nodes): from the brick before, this one and the one after, to this one
    relative: float
    absolute: float
    at_zero: float  # the error of a point's term at itself, which leave-one-out subtracts as 1

    @property
    def nodes(self) -> int:
        """Along a brick. Neighbours overlap, so that all of a point's nodes lie in its own brick."""
        return self.cells + self.order - 1


@functools.lru_cache(64)
def splines_for(rtol: float, d: int) -> Splines:
    """The cheapest that serve all but sparse queries. Half of `rtol` goes to the relative part of the error."""
    each = math.expm1(math.log1p(rtol / 2) / d)
    for order, cells in LADDER:
        pieces, matrix, errors, terms = _measured(order, cells)
        excess = max(float((errors - each * terms).max()), 0.0)
        absolute = d * excess * (1 + each + excess) ** (d - 1)
        if absolute <= SPARSEST * rtol / 2:
            break
    at_zero = math.expm1(d * math.log1p(errors[terms == 1].max()))
    return Splines(order, cells, pieces, matrix, rtol / 2, absolute, at_zero)


@functools.cache
def _measured(order: int, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The pieces and the filter; and for pairs of places at every distance, the error and the true term."""
    spline, middles = BSpline.basis_element(np.arange(order + 1)), np.arange(order)[::-1] + 0.5
    pieces = np.array([spline(middles, power) / math.factorial(power) for power in reversed(range(order))])
    taps, nodes = _taps(order, REACH / cells, 16 * cells), np.arange(cells + order - 1)
    matrix = taps[np.abs(np.concatenate([nodes - cells, nodes, nodes + cells])[:, None] - nodes)]

    places, apart = np.linspace(0, 1, PLACES), np.arange(2 * cells + 1)[:, None, None]
    weights, touched = np.vander(places - 0.5, order) @ pieces, np.arange(order)
    found = weights @ taps[np.abs(apart + touched[:, None] - touched)] @ weights.T
    terms = np.exp(-0.5 * np.square((apart + places[:, None] - places) * (REACH / cells)))
    return frozen(pieces), frozen(matrix), MARGIN * np.abs(found - terms), terms


def _taps(order: int, spacing: float, count: int) -> np.ndarray:
    """The Gaussian on nodes `spacing` bandwidths apart, sharpened by as much as spreading and interpolating blur it."""
    cycles = fft.rfftfreq(count)  # a node
    spectrum = math.sqrt(2 * math.pi) / spacing * np.exp(-2 * np.square(math.pi * cycles / spacing))
    return fft.irfft(spectrum / np.sinc(cycles) ** (2 * order), count)
