"""A shard's tables: a tree of cells, each a run of one order of the points, with a box around their sketches."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import address, compiled, prefetch
from dmrhbe.methods.cells.sketch import LARGEST, Axes
from dmrhbe.summation.annuli import annulus_edges, annulus_of
from dmrhbe.summation.precision import EPSILON
from dmrhbe.summation.shard import Shard, frozen, norms_of

LAYOUT = 2  # raise it when stored tables would mean something else
GROUP = 16  # queries that walk as one, a lane each. Cells start at multiples of it, so that no group straddles two.
WAYS = 8  # children of a cell, at most
LEAF = 64  # points of a cell without children, at most

START, SIZE, CHILD, CHILDREN = range(4)  # a cell's links
# A cell's box is three rows of a sketch's width (low, high, weighted mean), and then these facts.
SPREAD, LOG_HEAVIEST, LOG_MEAN_WEIGHT, LOG_MASS, LONGEST = range(FACTS := 5)


class CellTables(NamedTuple):
    order: np.ndarray  # (n,) int32: the position in the shard of the point at each place
    links: np.ndarray  # (cells, 4) int32. Cell 0 is the root, and siblings lie side by side after their parent.
    boxes: np.ndarray  # (cells, 3 width + 5) float32
    sketches: np.ndarray  # (n, width) int16 by place, in steps; no rows if `step` is 0
    origin: np.ndarray  # these four are the index's `Axes`
    scale: np.ndarray
    directions: np.ndarray
    step: np.ndarray

    @property
    def axes(self) -> Axes:
        return Axes(*self[-4:])


def build_tables(shard: Shard, axes: Axes, radial: bool) -> CellTables:
    n, sketches = len(shard), axes.sketches(shard.points)
    order, links = np.arange(n, dtype=np.int32), np.zeros((2 * (n // GROUP) + WAYS + 2, 4), np.int32)
    links[0, SIZE] = n
    if not radial and n > LEAF:
        order = _into_annuli(norms_of(shard.points), links)
    links = links[: _grow(sketches, order, links)].copy()

    weights = np.empty(0) if shard.weights is None else shard.weights / (heaviest := shard.weights.max() or 1.0)
    kept = np.empty((n if axes.step[0] else 0, axes.width), np.int16)
    boxes = _describe(sketches, order, links, weights, frozen(shard.log_weights), kept, 1 / (axes.step[0] or 1.0))
    if shard.weights is not None:
        boxes[:, np.add(3 * axes.width, (LOG_MEAN_WEIGHT, LOG_MASS))] += math.log2(heaviest)
    _allow_for_rounding(boxes, axes)
    return CellTables(order, links, boxes, kept, *axes)


def rounding_of(axes: Axes) -> float:
    """The error in a sketch's coordinate, over the point's distance from the origin."""
    return 2 * EPSILON * (4 + math.sqrt(len(axes.origin)))


def _allow_for_rounding(boxes: np.ndarray, axes: Axes) -> None:
    """Widen each box by its own points' rounding, and by that of a query as far out."""
    width, rounding = axes.width, rounding_of(axes)
    low, high, _, facts = np.split(boxes, [width, 2 * width, 3 * width], axis=1)
    facts[:, LONGEST] *= 1 + rounding
    error = 2 * rounding * facts[:, LONGEST, None]
    if axes.has_rest:  # a difference of squares, which errs most near 0
        squared = error[:, 0] * facts[:, LONGEST]
        low[:, -1], high[:, -1] = np.sqrt(np.maximum(low[:, -1] ** 2 - squared, 0)), np.sqrt(high[:, -1] ** 2 + squared)
        facts[:, SPREAD] += squared
    low -= error
    high += error
    facts[:, SPREAD] += 1e3 * error[:, 0] ** 2  # (r + e)² ≤ 1.001 r² + 1001 e²


def _into_annuli(norms: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Make the root's children annuli, within which an inner product depends on little but the angle."""
    ends = np.cumsum(np.bincount(annulus_of(norms, annulus_edges(norms, WAYS))))
    edges = np.unique([0, *ends[:-1] // GROUP * GROUP, len(norms)])
    if len(edges) > 2:
        links[0, CHILD], links[0, CHILDREN] = 1, len(edges) - 1
        links[1 : len(edges), START], links[1 : len(edges), SIZE] = edges[:-1], np.diff(edges)
    return np.argsort(norms, kind="stable").astype(np.int32)


@compiled
def _select(keys: np.ndarray, count: int, pivot: int) -> None:
    """Move the `count` least of some distinct keys to the front. The loop has no branch to mispredict."""
    low, high = 0, len(keys)
    while low < count < high:
        split = np.uint64(low)
        for i in range(np.uint64(low), np.uint64(high)):
            key = keys[i]
            keys[i] = keys[split]
            keys[split] = key
            split += np.uint64(key < pivot)
        low, high = (np.int64(split), high) if split <= count else (low, np.int64(split))  # type: ignore[assignment]
        # The larger of two keys leaves neither side empty.
        a, b = keys[low], keys[min((low + high) // 2, len(keys) - 1)]
        pivot = max(a, b)


@compiled
def _cut(sketches: np.ndarray, run: np.ndarray, keys: np.ndarray, sums: np.ndarray) -> int:
    """Split a run in two by 2-means on a sample, and return the first part's size, in whole groups."""
    width, stride = sketches.shape[1], len(run) // (64 if len(run) < 4096 else 512) + 1
    seen, normal, first = (len(run) + stride - 1) // stride, sums[2], run[0]
    sums[:] = 0
    for i in range(0, len(run), stride):
        for j in range(width):
            x = sketches[run[i], j] - sketches[first, j]
            sums[0, j] += x
            sums[1, j] += x * x
    axis, widest = 0, -1.0
    for j in range(width):
        if sums[1, j] - sums[0, j] * (sums[0, j] / seen) > widest:
            axis, widest = j, sums[1, j] - sums[0, j] * (sums[0, j] / seen)
    normal[axis], threshold, along = 1, np.float32(sums[0, axis] / seen), np.float32(0)
    for _ in range(2):
        sums[:2], above = 0, 0
        for i in range(0, len(run), stride):
            height = np.float32(0)
            for j in range(width):
                height += (sketches[run[i], j] - sketches[first, j]) * normal[j]
            side = int(height > threshold)
            above += side
            for j in range(width):
                sums[side, j] += sketches[run[i], j] - sketches[first, j]
        if not 0 < above < seen:
            break
        threshold = length = np.float32(0)
        for j in range(width):
            sums[0, j] /= seen - above
            sums[1, j] /= above
            normal[j] = sums[1, j] - sums[0, j]
            length += normal[j] * normal[j]
        # A cut along one axis leaves two boxes that do not overlap, so it is taken wherever it is nearly as good.
        along = normal[axis]
        if 2 * along * along >= length:
            normal[:] = 0
            normal[axis] = 1
        for j in range(width):
            threshold += normal[j] * (sums[0, j] + sums[1, j]) / 2

    heights, below = keys.view(np.float32), 0
    words = keys.view(np.int32)
    for i in range(len(run)):
        prefetch(address(sketches, np.int64(run[min(i + 16, len(run) - 1)]) * width))
        height, row = np.float32(0), np.uint32(run[i])
        for j in range(width):
            height += (sketches[row, j] - sketches[first, j]) * normal[j]
        heights[2 * i + 1], words[2 * i] = height - threshold, row
        below += int(height < threshold)
    for i in range(len(run)):  # a key is the height's bits, made to order as integers, and then the row
        keys[i] ^= (keys[i] >> 63) & 0x7FFFFFFF00000000
    groups = (len(run) + GROUP - 1) // GROUP
    least = groups // 32 + 1  # which bounds the tree's depth
    taken = (below + GROUP // 2) // GROUP if 0 < below < len(run) else groups // 2
    count = GROUP * min(max(taken, least), groups - least)
    _select(keys[: len(run)], count, 0)
    for i in range(len(run)):
        run[i] = words[2 * i]
    return count


@compiled
def _grow(sketches: np.ndarray, order: np.ndarray, links: np.ndarray) -> int:
    """Depth first, so that a cell's points stay in cache. Returns the number of cells."""
    keys, sums = np.empty(len(order), np.int64), np.empty((3, sketches.shape[1]), np.float32)
    waiting, top, cells = np.zeros(len(links), np.int32), 1, 1 + links[0, CHILDREN]
    while top:
        top -= 1
        cell = waiting[top]
        leaf = links[cell, SIZE] <= LEAF  # is cut too, into groups, but keeps no children
        if not links[cell, CHILDREN]:
            links[cells, START], links[cells, SIZE], count = links[cell, START], links[cell, SIZE], 1
            while count < WAYS:
                big = cells
                for other in range(cells, cells + count):
                    big = other if links[other, SIZE] > links[big, SIZE] else big
                start, size = links[big, START], links[big, SIZE]
                if size <= (GROUP if leaf else LEAF):
                    break
                links[big, SIZE] = part = _cut(sketches, order[start : start + size], keys, sums)
                links[cells + count, START], links[cells + count, SIZE] = start + part, size - part
                count += 1
            if not leaf:
                links[cell, CHILD], links[cell, CHILDREN], cells = cells, count, cells + count
        for child in range(links[cell, CHILDREN]):
            waiting[top], top = links[cell, CHILD] + child, top + 1
    return cells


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
    """Each cell's box, from its children's or its points. Also fills `kept`."""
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
        for i in range(0 if children else size):  # a point is a box of no size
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
