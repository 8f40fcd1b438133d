"""Sketches: a point's leading principal coordinates, and then the length of the rest.

Two sketches are never farther apart than their points, so a box over sketches bounds true distances.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import compiled
from dmrhbe.compute.tiles import BLOCK, INNER
from dmrhbe.summation.framing import framed
from dmrhbe.summation.precision import middle_of
from dmrhbe.summation.products import Products

SAMPLE = 2048  # So many points of the whole index place the axes.
WIDTHS = (16, 32, 64)  # A sketch may have so many columns.
LEAST_HELD = 0.8  # A sketch that holds a smaller share of the variance predicts no term.
AMPLE_HELD = 0.95  # A sketch that holds this share is wide enough.
LARGEST = 32767  # A stored coordinate is at most so many steps.


class Axes(NamedTuple):
    """The axes of the sketches. They are the same for every shard of an index, so that a query is sketched once."""

    origin: np.ndarray  # (d,) float64
    scale: np.ndarray  # (d,) float64: `Summand.scale`
    directions: np.ndarray  # (k, d) float32, orthonormal
    step: np.ndarray  # (1,): the unit of the int16 sketches that the tables keep, or 0 if they keep none

    @property
    def has_rest(self) -> bool:
        return len(self.directions) < len(self.origin)

    @property
    def width(self) -> int:
        return len(self.directions) + self.has_rest

    @classmethod
    def fit(cls, sample: np.ndarray, scale: np.ndarray, radial: bool) -> Axes:
        d = len(scale)
        origin = middle_of(sample) if radial else np.zeros(d)
        rows, norms = framed(sample, origin, scale)
        # A few wild rows would take the axes for themselves.
        usual = np.nan_to_num(np.quantile(norms, 0.99), posinf=0)
        rows = rows[norms <= usual].astype(np.float64) if usual else np.zeros((1, d))
        if radial:
            origin = (origin + rows.mean(axis=0) / scale).astype(sample.dtype).astype(np.float64)
            rows -= rows.mean(axis=0)
        variances, directions = _principal(rows, WIDTHS[-1])
        held = np.cumsum(variances) / (np.square(rows).sum() or 1.0)
        widths = [width for width in WIDTHS if 2 * width <= d and held[width - 2] >= LEAST_HELD and radial]
        width = next((width for width in widths if held[width - 2] >= AMPLE_HELD), max(widths or WIDTHS))
        directions = directions if d <= width else directions[: width - 1]
        step = 4 * float(usual) / LARGEST if widths else 0.0
        return cls(origin, scale, np.ascontiguousarray(directions, np.float32), np.array([step]))

    def sketches(self, points: np.ndarray) -> np.ndarray:
        """Return (len(points), width) float32."""
        k, d = self.directions.shape
        products = Products(self.directions, INNER)
        out, step = np.empty((len(points), self.width), np.float32), max(96, (1 << 17) // d)
        for first in range(0, len(points), step):
            rows, norms = framed(points[first : first + step], self.origin, self.scale, reuse=True)
            _with_rest(products(rows), norms, k, out[first : first + step])
        return out


def _principal(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of squares along the leading axes, and those axes."""
    if (d := rows.shape[1]) <= 2 * count:
        basis = np.eye(d)
    else:  # Rough axes serve as well as exact ones, so two rounds of subspace iteration are enough.
        basis = np.random.default_rng(0).standard_normal((d, count + BLOCK))
        for _ in range(2):
            basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    within = rows @ basis
    squares, turns = np.linalg.eigh(within.T @ within)
    return squares[::-1][:count], (basis @ turns).T[::-1][:count]


@compiled
def _with_rest(found: np.ndarray, norms: np.ndarray, k: int, out: np.ndarray) -> None:
    for i in range(len(norms)):
        square = np.float32(0)
        for j in range(k):
            out[i, j] = found[i, j]
            square += found[i, j] * found[i, j]
        if k < out.shape[1]:
            out[i, k] = np.sqrt(max(norms[i] * norms[i] - square, 0))
