"""A shard's tables: a tree over the points' sketches, with a box around each cell."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.codes import MAX_COLUMNS, words_of
from dmrhbe.compute.jit import address, compiled, prefetch
from dmrhbe.methods.cells.sketch import LARGEST, Axes
from dmrhbe.summation.annuli import annulus_edges, annulus_of
from dmrhbe.summation.coding import EXTRA_WORDS, TAIL_WORDS, portably_encoded
from dmrhbe.summation.framing import framed
from dmrhbe.summation.precision import EPSILON
from dmrhbe.summation.shard import Shard, frozen, norms_of, rows_at
from dmrhbe.summation.tree import CHILD, CHILDREN, GROUP, SIZE, START, WAYS, Split, grow

LAYOUT = 2  # Raise it when stored tables would mean something else.
MIN_CODED_COLUMNS = 256  # With so many, whole points take much of the walk's time, and their codes are kept.
LEAF = 64  # A cell without children has at most so many points.

# A cell's box is three rows of a sketch's width (low, high, weighted mean), and then these facts.
SPREAD, LOG_HEAVIEST, LOG_MEAN_WEIGHT, LOG_MASS, LONGEST = range(FACTS := 5)


class CellTables(NamedTuple):
    order: np.ndarray  # These two are those of `Tree`.
    links: np.ndarray
    boxes: np.ndarray  # (cells, 3 width + 5) float32
    sketches: np.ndarray  # (n, width) int16 by place, in steps; no rows if `step` is 0
    codes: np.ndarray  # (n, words) int32: the coded rows by place; no rows unless there are sketches and many columns
    origin: np.ndarray  # These four are the index's `Axes`.
    scale: np.ndarray
    directions: np.ndarray
    step: np.ndarray

    @property
    def axes(self) -> Axes:
        return Axes(*self[-4:])


def build_tables(shard: Shard, axes: Axes, radial: bool) -> CellTables:
    n, sketches = len(shard), axes.sketches(shard.points)
    order, links = grow(sketches, LEAF, None if radial or n <= LEAF else _annuli(norms_of(shard.points)))

    weights = np.empty(0) if shard.weights is None else shard.weights / (heaviest := shard.weights.max() or 1.0)
    kept = np.empty((n if axes.step[0] else 0, axes.width), np.int16)
    boxes = _describe(sketches, order, links, weights, frozen(shard.log_weights), kept, 1 / (axes.step[0] or 1.0))
    if shard.weights is not None:
        boxes[:, np.add(3 * axes.width, (LOG_MEAN_WEIGHT, LOG_MASS))] += math.log2(heaviest)
    _allow_for_rounding(boxes, axes)
    return CellTables(order, links, boxes, kept, _codes(shard.points, order, axes), *axes)


def _codes(points: np.ndarray, order: np.ndarray, axes: Axes) -> np.ndarray:
    d, step = points.shape[1], 128  # So many rows stay in the cache between the steps.
    count = len(order) if axes.step[0] and MIN_CODED_COLUMNS <= d <= MAX_COLUMNS else 0
    codes = np.empty((count, words_of(d) + TAIL_WORDS + EXTRA_WORDS), np.int32)
    for first in range(0, count, step):
        rows = framed(rows_at(points, order[first : first + step]), axes.origin, axes.scale, reuse=True)[0]
        codes[first : first + step] = portably_encoded(rows)[0].view(np.int32)
    return codes


def rounding_of(axes: Axes) -> float:
    """Return the error in a sketch's coordinate, as a share of the point's distance from the origin."""
    return 2 * EPSILON * (4 + math.sqrt(len(axes.origin)))


def _allow_for_rounding(boxes: np.ndarray, axes: Axes) -> None:
    """Widen each box by its own points' rounding, and by that of a query as far out."""
    width, rounding = axes.width, rounding_of(axes)
    low, high, _, facts = np.split(boxes, [width, 2 * width, 3 * width], axis=1)
    facts[:, LONGEST] *= 1 + rounding
    error = 2 * rounding * facts[:, LONGEST, None]
    if axes.has_rest:  # The rest comes from a difference of squares, so it errs most near 0.
        squared = error[:, 0] * facts[:, LONGEST]
        low[:, -1], high[:, -1] = np.sqrt(np.maximum(low[:, -1] ** 2 - squared, 0)), np.sqrt(high[:, -1] ** 2 + squared)
        facts[:, SPREAD] += squared
    low -= error
    high += error
    facts[:, SPREAD] += 1e3 * error[:, 0] ** 2  # (r + e)² ≤ 1.001 r² + 1001 e²


def _annuli(norms: np.ndarray) -> Split:
    """Cut the points into annuli, within which an inner product depends on little but the angle."""
    ends = np.cumsum(np.bincount(annulus_of(norms, annulus_edges(norms, WAYS))))
    return Split(np.argsort(norms, kind="stable"), np.unique([0, *ends[:-1] // GROUP * GROUP, len(norms)]))


@compiled
def _describe(
    sketches: np.ndarray,
    order: np.ndarray,
    links: np.ndarray,
    weights: np.ndarray,
    log_weights: np.ndarray,
    kept: np.ndarray,
    per_step: float,
) -> np.ndarray:
    """Return each cell's box, from its children's or from its points. Also fill `kept` with the rounded sketches."""
    width = sketches.shape[1]
    boxes, masses = np.zeros((len(links), 3 * width + FACTS), np.float32), np.zeros(len(links))
    parts, shares, total = np.zeros((LEAF, boxes.shape[1]), np.float32), np.empty(LEAF), np.empty(width)
    facts = 3 * width
    for cell in range(len(links) - 1, -1, -1):
        start, size, child, children = links[cell, START], links[cell, SIZE], links[cell, CHILD], links[cell, CHILDREN]
        for i in range(children):
            shares[i] = masses[child + i]
            for j in range(boxes.shape[1]):
                parts[i, j] = boxes[child + i, j]
        for i in range(0 if children else size):  # A point is a box of no size.
            row, square = order[start + i], np.float32(0)
            prefetch(address(sketches, np.int64(order[min(start + i + 8, len(order) - 1)]) * width))
            for j in range(width):
                parts[i, j] = parts[i, width + j] = parts[i, 2 * width + j] = x = sketches[row, j]
                square += x * x
            for j in range(width if len(kept) else 0):
                kept[start + i, j] = np.rint(min(max(sketches[row, j] * per_step, -LARGEST), LARGEST))
            shares[i], parts[i, facts + LOG_HEAVIEST] = (weights[row], log_weights[row]) if len(weights) else (1.0, 0.0)
            parts[i, facts + SPREAD], parts[i, facts + LONGEST] = 0, np.sqrt(square)

        box, count, mass, spread = boxes[cell], children if children else size, 0.0, 0.0
        box[:width], box[width : 2 * width], box[facts + LOG_HEAVIEST], total[:] = np.inf, -np.inf, -np.inf, 0
        for i in range(count):
            mass += shares[i]
            box[facts + LOG_HEAVIEST] = max(box[facts + LOG_HEAVIEST], parts[i, facts + LOG_HEAVIEST])
            box[facts + LONGEST] = max(box[facts + LONGEST], parts[i, facts + LONGEST])
            for j in range(width):
                box[j], box[width + j] = min(box[j], parts[i, j]), max(box[width + j], parts[i, width + j])
                total[j] += shares[i] * parts[i, 2 * width + j]
        for j in range(width):
            box[2 * width + j] = total[j] / mass if mass else box[j]
        for i in range(count if mass else 0):
            gap = parts[i, facts + SPREAD]
            for j in range(width):
                gap += (parts[i, 2 * width + j] - box[2 * width + j]) * (parts[i, 2 * width + j] - box[2 * width + j])
            spread += gap * (shares[i] / mass)
        masses[cell], box[facts + SPREAD] = mass, spread
        box[facts + LOG_MASS], box[facts + LOG_MEAN_WEIGHT] = np.log2(mass), np.log2(mass / size)
    return boxes
