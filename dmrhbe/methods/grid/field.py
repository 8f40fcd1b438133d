"""Spread a shard's points, add the shards' grids, convolve, and read the result at queries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import address, compiled
from dmrhbe.methods.grid.bricks import placed
from dmrhbe.methods.grid.layout import Layout
from dmrhbe.methods.grid.splines import BEYOND
from dmrhbe.methods.grid.stencils import add_outer, bilinear, polynomials
from dmrhbe.summation.shard import frozen

AT_ONCE = 1 << 14  # nodes that are filtered together, which stay in the second-level cache
AHEAD = 64  # points whose weights are made together, as each is a long chain of dependent steps
EPSILON = float(np.finfo(float).eps)
ROUNDINGS = 1000  # that a term meets beyond those of adding up its shard's points


class Spread(NamedTuple):
    """Some points' weight on the nodes."""

    numbers: np.ndarray  # (k,) of the bricks that they fell in, among `Layout.steps[0]`
    nodes: np.ndarray  # (k, nodes^d)

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, layout: Layout) -> Spread:
        bricks, splines = layout.steps[0], layout.splines
        # Bricks get their memory in the order that they are met, so a shard touches only as much as it fills.
        nodes, homes = np.zeros((bricks.size, splines.nodes ** len(layout.sides))), np.full(bricks.size, -1)
        size = 0
        for rows, keys, shares in placed(points, layout.sides):
            numbers = bricks.find(keys)
            size = _settle(numbers, homes, size)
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
    """The sum on the nodes of the served bricks, with all that bounds its error."""

    layout: Layout
    nodes: np.ndarray  # (k, nodes^d)
    errors: np.ndarray  # (k,) the part of the error that is not in step with the sum, anywhere in the brick
    rounding: float  # relative

    @classmethod
    def of(cls, spread: Spread, layout: Layout, longest: int) -> Field:
        """The weights of all points, spread or not, add up to 1. `longest` is the most points that one shard holds."""
        first, splines, d = layout.steps[0], layout.splines, len(layout.sides)
        rows, masses = np.full(first.size + 1, -1), np.zeros(first.size)
        rows[spread.numbers], masses[spread.numbers] = np.arange(len(spread.numbers)), spread.nodes.sum(axis=1)
        nodes = spread.nodes
        for axis in range(d):
            sources = layout.steps[axis].find(layout.steps[axis + 1].beside(axis))
            nodes = _filtered(nodes, sources if axis else rows[sources], splines.filter)
        errors = splines.absolute * first.around(layout.steps[-1].keys, masses, d) + BEYOND
        return cls(layout, nodes, errors, EPSILON * (longest + ROUNDINGS))

    def sums(self, queries: np.ndarray, left_out: np.ndarray | None = None, unsure: float = 0.0) -> np.ndarray:
        """Σ aᵢ w(xᵢ, y) within the splines' rtol, or 0 where the bound cannot show that.

        `left_out` is the weight of a point at each query, whose term is taken away. It may be off by `unsure`.
        """
        layout, splines, sums = self.layout, self.layout.splines, np.empty(len(queries))
        # The error beside the relative part may be as large as that part, which goes by the true sum.
        allowed = splines.relative / (1 + 2 * splines.relative) - self.rounding
        errors = np.append(self.errors, np.inf)  # outside the served bricks
        for rows, keys, shares in placed(queries, layout.sides):
            numbers, some = layout.steps[-1].find(keys), sums[rows]
            _read(numbers, shares, frozen(splines.pieces), splines.cells, frozen(self.nodes), some)
            error = errors[numbers]
            if left_out is not None:
                some -= left_out[rows]
                error += left_out[rows] * (splines.at_zero + self.rounding) + unsure
            some[(some <= 0) | (error > allowed * some)] = 0
        return sums


def _filtered(nodes: np.ndarray, sources: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each new brick from three old ones (−1 for an empty one) along their first axis, which becomes its last.

    Products keep rounding local. That of an FFT would go by the densest place, and drown the sparse ones.
    """
    side, size = matrix.shape[1], nodes.shape[1]
    out, step = np.zeros((len(sources), size // side, side)), max(1, AT_ONCE // size)
    for start in range(0, len(sources) if len(nodes) else 0, step):
        some = sources[start : start + step]
        three = nodes[some]
        three[some < 0] = 0
        np.matmul(three.reshape(len(some), 3 * side, -1).transpose(0, 2, 1), matrix, out=out[start : start + step])
    return out.reshape(len(sources), size)


@compiled
def _settle(numbers: np.ndarray, homes: np.ndarray, size: int) -> int:
    """Turn bricks' numbers into their homes, of which `size` are taken. Returns how many are taken then."""
    for row, number in enumerate(numbers):
        if number >= 0:
            if homes[number] < 0:
                homes[number] = size
                size += 1
            numbers[row] = homes[number]
    return size


@compiled
def _stencils(shares: np.ndarray, pieces: np.ndarray, cells: int, corners: np.ndarray, weights: np.ndarray) -> None:
    """For each place in a brick: the first node that it touches, and along each axis the weights from there on."""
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
    side, corners, weights = cells + order - 1, np.empty(AHEAD, np.int64), np.empty((AHEAD, d, order))
    for row in range(len(homes)):
        i, home, mass = row % AHEAD, homes[row], masses[row]
        if i == 0:
            _stencils(shares[row : row + AHEAD], pieces, cells, corners, weights)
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
    side, corners, weights = cells + order - 1, np.empty(AHEAD, np.int64), np.empty((AHEAD, d, order))
    for row in range(len(homes)):
        i, home, total = row % AHEAD, homes[row], 0.0
        if i == 0:
            _stencils(shares[row : row + AHEAD], pieces, cells, corners, weights)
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
