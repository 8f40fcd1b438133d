"""Spread a shard's points, add the shards' grids, convolve, and read the result at queries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import address, compiled
from dmrhbe.methods.grid.bricks import placed
from dmrhbe.methods.grid.layout import Layout
from dmrhbe.methods.grid.splines import MAX_FAR_TERM
from dmrhbe.methods.grid.stencils import add_outer, bilinear, polynomials
from dmrhbe.summation.shard import frozen

FILTER_NODES = 1 << 14  # This many nodes are filtered together, and stay in the second-level cache.
STENCIL_POINTS = 64  # This many points get their weights together, as each needs a long chain of dependent steps.
EPSILON = float(np.finfo(float).eps)
MAX_ROUNDINGS = 1000  # A term is rounded at most this often, apart from the additions of its shard's points.


class Spread(NamedTuple):
    """The weight of some points, spread on the nodes of the grid."""

    numbers: np.ndarray  # These number the k bricks that hold the points, within `Layout.steps[0]`.
    nodes: np.ndarray  # It has one row for each of those bricks.

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, layout: Layout) -> Spread:
        bricks, splines = layout.steps[0], layout.splines
        # Bricks get their rows in the order in which they are met, so a shard touches only the memory it fills.
        nodes, homes = np.zeros((bricks.size, splines.nodes ** len(layout.sides))), np.full(bricks.size, -1)
        size = 0
        for rows, keys, shares in placed(points, layout.sides):
            numbers = bricks.find(keys)
            size = _assign_rows(numbers, homes, size)
            _spread(numbers, shares, frozen(weights[rows]), frozen(splines.pieces), splines.cells, nodes)
        return cls(np.argsort(homes)[len(homes) - size :], nodes if size == len(nodes) else nodes[:size].copy())

    @classmethod
    def join(cls, parts: list[Spread]) -> Spread:
        numbers = np.unique(np.concatenate([part.numbers for part in parts]))
        nodes = np.zeros((len(numbers), parts[0].nodes.shape[1]))
        for part in parts:
            _add_rows(frozen(part.nodes), np.searchsorted(numbers, part.numbers), nodes)
        return cls(numbers, nodes)


@dataclass(frozen=True, eq=False)
class Field:
    """The kernel sum on the nodes of the served bricks, with the bounds on its error."""

    layout: Layout
    nodes: np.ndarray  # It has one row for each served brick.
    errors: np.ndarray  # This bounds the absolute part of the error anywhere in each brick.
    rounding: float  # This bounds the relative error from rounding.

    @classmethod
    def of(cls, spread: Spread, layout: Layout, longest: int) -> Field:
        """Convolve the spread weights.

        The weights of all points, spread or not, must add up to 1. `longest` is the size of the largest shard.
        """
        first, splines, d = layout.steps[0], layout.splines, len(layout.sides)
        rows, masses = np.full(first.size + 1, -1), np.zeros(first.size)
        rows[spread.numbers], masses[spread.numbers] = np.arange(len(spread.numbers)), spread.nodes.sum(axis=1)
        nodes = spread.nodes
        for axis in range(d):
            sources = layout.steps[axis].find(layout.steps[axis + 1].beside(axis))
            nodes = _filtered(nodes, sources if axis else rows[sources], splines.filter)
        errors = splines.absolute * first.around(layout.steps[-1].keys, masses, d) + MAX_FAR_TERM
        return cls(layout, nodes, errors, EPSILON * (longest + MAX_ROUNDINGS))

    def sums(self, queries: np.ndarray, left_out: np.ndarray | None = None, weight_error: float = 0.0) -> np.ndarray:
        """Return Σ aᵢ w(xᵢ, y) for each query, or 0 where the bound cannot show that it is within the splines' rtol.

        `left_out` is the weight of a point at each query, whose term is subtracted. It may be off by `weight_error`.
        """
        layout, splines, sums = self.layout, self.layout.splines, np.empty(len(queries))
        # The absolute error may be as large as the relative one. That is a share of the true sum, which may be a little
        # under the estimate.
        allowed = splines.relative / (1 + 2 * splines.relative) - self.rounding
        errors = np.append(self.errors, np.inf)  # The last entry is for queries outside the served bricks.
        for rows, keys, shares in placed(queries, layout.sides):
            numbers, some = layout.steps[-1].find(keys), sums[rows]
            _read(numbers, shares, frozen(splines.pieces), splines.cells, frozen(self.nodes), some)
            error = errors[numbers]
            if left_out is not None:
                some -= left_out[rows]
                error += left_out[rows] * (splines.at_zero + self.rounding) + weight_error
            some[(some <= 0) | (error > allowed * some)] = 0
        return sums


def _filtered(nodes: np.ndarray, sources: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Filter the bricks along their first axis, which becomes their last.

    Each new brick comes from the three old ones in its row of `sources`, where −1 means an empty one. Matrix products
    keep rounding errors local. Those of an FFT would scale with the densest place, and swamp the sparse ones.
    """
    side, size = matrix.shape[1], nodes.shape[1]
    out, step = np.zeros((len(sources), size // side, side)), max(1, FILTER_NODES // size)
    for start in range(0, len(sources) if len(nodes) else 0, step):
        some = sources[start : start + step]
        three = nodes[some]
        three[some < 0] = 0
        np.matmul(three.reshape(len(some), 3 * side, -1).transpose(0, 2, 1), matrix, out=out[start : start + step])
    return out.reshape(len(sources), size)


@compiled
def _assign_rows(numbers: np.ndarray, homes: np.ndarray, size: int) -> int:
    """Replace bricks' numbers by their rows in `homes`, and give each new brick the next free row.

    `size` is the number of rows in use, and the result is that number afterwards.
    """
    for row, number in enumerate(numbers):
        if number >= 0:
            if homes[number] < 0:
                homes[number] = size
                size += 1
            numbers[row] = homes[number]
    return size


@compiled
def _stencils(shares: np.ndarray, pieces: np.ndarray, cells: int, corners: np.ndarray, weights: np.ndarray) -> None:
    """For each place in a brick, find the first node that it touches, and the weights from there along each axis."""
    d, order = shares.shape[1], len(pieces)
    for row in range(len(shares)):
        corner = 0
        for axis in range(d):
            cell = min(int(shares[row, axis] * cells), cells - 1)
            offset = shares[row, axis] * cells - cell - 0.5
            polynomials(order, address(weights, (row * d + axis) * order), address(pieces, 0), offset)
            corner = corner * (cells + order - 1) + cell
        corners[row] = corner


@compiled
def _spread(
    homes: np.ndarray, shares: np.ndarray, masses: np.ndarray, pieces: np.ndarray, cells: int, nodes: np.ndarray
) -> None:
    d, order = shares.shape[1], len(pieces)
    side, corners, weights = cells + order - 1, np.empty(STENCIL_POINTS, np.int64), np.empty((STENCIL_POINTS, d, order))
    for row in range(len(homes)):
        i, home, mass = row % STENCIL_POINTS, homes[row], masses[row]
        if i == 0:
            _stencils(shares[row : row + STENCIL_POINTS], pieces, cells, corners, weights)
        if home >= 0 and d == 1:
            for k in range(order):
                nodes[home, corners[i] + k] += mass * weights[i, 0, k]
        elif home >= 0:
            down, across = address(weights, (i * d + d - 2) * order), address(weights, (i * d + d - 1) * order)
            for k in range(order if d == 3 else 1):
                square = address(nodes, home * nodes.shape[1] + corners[i] + k * side * side)
                add_outer(order, square, 8 * side, down, across, mass * weights[i, 0, k] if d == 3 else mass)


@compiled
def _read(
    homes: np.ndarray, shares: np.ndarray, pieces: np.ndarray, cells: int, nodes: np.ndarray, sums: np.ndarray
) -> None:
    d, order = shares.shape[1], len(pieces)
    side, corners, weights = cells + order - 1, np.empty(STENCIL_POINTS, np.int64), np.empty((STENCIL_POINTS, d, order))
    for row in range(len(homes)):
        i, home, total = row % STENCIL_POINTS, homes[row], 0.0
        if i == 0:
            _stencils(shares[row : row + STENCIL_POINTS], pieces, cells, corners, weights)
        if home >= 0 and d == 1:
            for k in range(order):
                total += nodes[home, corners[i] + k] * weights[i, 0, k]
        elif home >= 0:
            down, across = address(weights, (i * d + d - 2) * order), address(weights, (i * d + d - 1) * order)
            for k in range(order if d == 3 else 1):
                square = address(nodes, home * nodes.shape[1] + corners[i] + k * side * side)
                total += bilinear(order, square, 8 * side, down, across) * (weights[i, 0, k] if d == 3 else 1.0)
        sums[row] = total


@compiled
def _add_rows(rows: np.ndarray, targets: np.ndarray, totals: np.ndarray) -> None:
    for row, target in enumerate(targets):
        for k in range(rows.shape[1]):
            totals[target, k] += rows[row, k]
