"""The one tree over points: each cell is a run of one order of them, and is cut by 2-means.

It makes the tables of `cells`, the shards of an index, and the leaves of a sum with scales.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import address, compiled, prefetch
from dmrhbe.summation.shard import frozen

GROUP = 16  # So many queries walk a tree as one. Cells start at multiples of it, so that no group straddles two.
WAYS = 8  # A cell has at most so many children.

START, SIZE, CHILD, CHILDREN = range(4)  # These are the columns of `Tree.links`.


class Tree(NamedTuple):
    order: np.ndarray  # (n,) int32: the position of the point at each place
    links: np.ndarray  # (cells, 4) int32. Cell 0 is the root, and siblings lie side by side after their parent.

    @property
    def leaves(self) -> np.ndarray:
        return np.flatnonzero(self.links[:, CHILDREN] == 0)

    def members(self, cell: int) -> np.ndarray:
        return self.order[self.links[cell, START] :][: self.links[cell, SIZE]]


class Split(NamedTuple):
    """The root's children, where the caller chooses them."""

    order: np.ndarray
    edges: np.ndarray  # Child i has the places from edges[i] to edges[i + 1].


def grow(points: np.ndarray, leaf_size: int, first: Split | None = None) -> Tree:
    """Cut float32 points until no cell has more than `leaf_size` of them, or than `GROUP` if that is more."""
    n = len(points)
    order = np.arange(n, dtype=np.int32) if first is None else first.order.astype(np.int32)
    links = np.zeros((2 * (n // GROUP) + WAYS + 2, 4), np.int32)
    links[0, SIZE] = n
    if first is not None and (count := len(first.edges) - 1) > 1:
        links[0, CHILD], links[0, CHILDREN] = 1, count
        links[1 : count + 1, START], links[1 : count + 1, SIZE] = first.edges[:-1], np.diff(first.edges)
    return Tree(order, links[: _grow(points, order, links, max(leaf_size, GROUP))].copy())


def leaves_of(links: np.ndarray, means: np.ndarray, points: np.ndarray, column: int = 0) -> np.ndarray:
    """Return the leaf that each point reaches if it goes to the nearest mean at every step.

    A cell's mean starts at this `column` of its row in `means`.
    """
    return _descend(frozen(links), frozen(means), column, frozen(points))


@compiled
def _descend(links: np.ndarray, means: np.ndarray, column: int, points: np.ndarray) -> np.ndarray:
    leaves, offset = np.empty(len(points), np.int32), np.uint64(column)
    for i in range(len(points)):
        cell = 0
        while links[cell, CHILDREN]:
            first, count, least = links[cell, CHILD], links[cell, CHILDREN], np.float32(np.inf)
            cell = first
            for child in range(first, first + count):
                square = np.float32(0)
                for j in range(np.uint64(points.shape[1])):
                    gap = points[i, j] - means[np.uint32(child), offset + j]  # type: ignore[operator]
                    square += gap * gap
                cell, least = (child, square) if square < least else (cell, least)
        leaves[i] = cell
    return leaves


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
def _cut(points: np.ndarray, run: np.ndarray, keys: np.ndarray, sums: np.ndarray) -> int:
    """Split a run in two by 2-means on a sample, and return the first part's size, in whole groups."""
    width, stride = points.shape[1], len(run) // (64 if len(run) < 4096 else 512) + 1
    seen, normal, first = (len(run) + stride - 1) // stride, sums[2], run[0]
    sums[:] = 0
    for i in range(0, len(run), stride):
        for j in range(width):
            x = points[run[i], j] - points[first, j]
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
                height += (points[run[i], j] - points[first, j]) * normal[j]
            side = int(height > threshold)
            above += side
            for j in range(width):
                sums[side, j] += points[run[i], j] - points[first, j]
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
        prefetch(address(points, np.int64(run[min(i + 16, len(run) - 1)]) * width))
        height, row = np.float32(0), np.uint32(run[i])
        for j in range(width):
            height += (points[row, j] - points[first, j]) * normal[j]
        heights[2 * i + 1], words[2 * i] = height - threshold, row
        below += int(height < threshold)
    for i in range(len(run)):  # A key is the height's bits, made to order as integers, and then the row.
        keys[i] ^= (keys[i] >> 63) & 0x7FFFFFFF00000000
    groups = (len(run) + GROUP - 1) // GROUP
    least = groups // 32 + 1  # This bounds the tree's depth.
    taken = (below + GROUP // 2) // GROUP if 0 < below < len(run) else groups // 2
    count = GROUP * min(max(taken, least), groups - least)
    _select(keys[: len(run)], count, 0)
    for i in range(len(run)):
        run[i] = words[2 * i]
    return count


@compiled
def _grow(points: np.ndarray, order: np.ndarray, links: np.ndarray, leaf_size: int) -> int:
    """Go depth first, so that a cell's points stay in the cache. Return the number of cells."""
    keys, sums = np.empty(len(order), np.int64), np.empty((3, points.shape[1]), np.float32)
    waiting, top, cells = np.zeros(len(links), np.int32), 1, 1 + links[0, CHILDREN]
    while top:
        top -= 1
        cell = waiting[top]
        leaf = links[cell, SIZE] <= leaf_size  # A leaf is cut too, into groups, but keeps no children.
        if not links[cell, CHILDREN]:
            links[cells, START], links[cells, SIZE], count = links[cell, START], links[cell, SIZE], 1
            while count < WAYS:
                big = cells
                for other in range(cells, cells + count):
                    big = other if links[other, SIZE] > links[big, SIZE] else big
                start, size = links[big, START], links[big, SIZE]
                if size <= (GROUP if leaf else leaf_size):
                    break
                links[big, SIZE] = part = _cut(points, order[start : start + size], keys, sums)
                links[cells + count, START], links[cells + count, SIZE] = start + part, size - part
                count += 1
            if not leaf:
                links[cell, CHILD], links[cell, CHILDREN], cells = cells, count, cells + count
        for child in range(links[cell, CHILDREN]):
            waiting[top], top = links[cell, CHILD] + child, top + 1
    return cells
