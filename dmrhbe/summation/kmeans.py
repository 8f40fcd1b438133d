"""Split runs of points by k-means, up to BLOCK ways at a time, into a tree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import address, compiled, invoke, tile
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tiles import BLOCK, DIFFERENCES, SLACK, products, queries_per_tile
from dmrhbe.compute.vectors import FLOAT, I32, Code, Module, Value, fold
from dmrhbe.summation.chance import uniform
from dmrhbe.summation.shard import frozen

SAMPLE = 32  # points a centre that train it
ROUNDS = 2  # of Lloyd's iteration; deeper levels make up for rough centres
DEEPEST = 12
FARTHEST = np.float32(1e15)  # coordinates are clipped here, so that squared distances fit in float32


class Tree(NamedTuple):
    """Cell c is lane c % BLOCK of fan c // BLOCK. Fan 0 holds the roots, and a fan comes after its parent's."""

    order: np.ndarray  # int32 positions, such that every cell is a run of them
    start: np.ndarray  # int32, a cell
    size: np.ndarray  # int32, a cell; 0 for an unused lane
    child: np.ndarray  # int32, a cell: the fan that splits it, or 0 for a leaf


def framed(
    rows: np.ndarray, origin: np.ndarray, scale: np.ndarray, reuse: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """(rows − origin) × scale in float32, and its norms. With `reuse`, good only until the thread's next such call."""
    points = workspace("framed", rows.shape, np.float32) if reuse else np.empty(rows.shape, np.float32)
    norms = np.empty(len(rows), np.float32)
    narrow = rows.dtype == np.float32 and 1e-30 < scale.min() <= scale.max() < 1e30
    # An origin is made of the points' own coordinates, so it is exact in float32 if they are.
    kind = np.float32 if narrow and (origin == origin.clip(-1e30, 1e30).astype(np.float32)).all() else np.float64
    _frame(frozen(rows), origin.astype(kind), scale.astype(kind), points, norms)
    return points, norms


@compiled
def _frame(rows: np.ndarray, origin: np.ndarray, scale: np.ndarray, points: np.ndarray, norms: np.ndarray) -> None:
    for i in range(len(rows)):
        square = np.float32(0)
        for j in range(rows.shape[1]):
            x = np.float32((rows[i, j] - origin[j]) * scale[j])
            x = x if x < FARTHEST else FARTHEST  # which never lengthens a distance
            x = x if x > -FARTHEST else -FARTHEST
            points[i, j] = x
            square += x * x
        norms[i] = np.sqrt(square)


def grow(points: np.ndarray, roots: int | np.ndarray, leaf: int, largest: int, seed: int) -> Tree:
    """Split every cell of over `largest` points into cells of about `leaf` or more.

    `roots` is the number of cells at the top, or each point's cell there.
    """
    n, cells = len(points), (3 * len(points) // largest + 2) * BLOCK
    tree = Tree(np.arange(n, dtype=np.int32), *(np.zeros(cells, np.int32) for _ in range(3)))
    keys = np.zeros(n + SLACK, np.int32)
    if isinstance(roots, np.ndarray):
        keys[:n], roots = roots, 0
    fans = _grow(_nearest(), frozen(points), tree, keys, roots, leaf, largest, seed)
    return Tree(tree.order, *(column[: fans * BLOCK].copy() for column in tree[1:]))


def nearest_of(points: np.ndarray, rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each of points[rows], the nearest of up to BLOCK centres."""
    lanes = np.full((points.shape[1], BLOCK), np.inf, np.float32)
    lanes[:, : len(centres)] = centres.T
    keys = np.empty(len(rows) + SLACK, np.int32)
    if len(rows):
        _assign(_nearest(), lanes, points, rows.astype(np.int32), keys)
    return keys[: len(rows)] & (BLOCK - 1)


@tile
def _nearest() -> Module:
    """tile(d, centres, points, rows, n, out): which centre is nearest each of points[rows], all in float32.

    Each entry of `out` holds the bits of the squared distance, with the centre's lane in the lowest four.
    """
    code, together = Code(6), queries_per_tile(4, BLOCK)
    d, n = code.words[0], code.words[4]
    centres, points = (code.memory(code.words[i], FLOAT[4]) for i in (1, 2))
    rows, out = (code.memory(code.words[i], I32) for i in (3, 5))
    with code.loop(n, together) as at:
        starts = [points + rows.index((at + i).minimum(n - 1)) * d for i in range(together)]
        # Positive floats order as their bits do.
        lane = code.constant(range(BLOCK), I32, BLOCK)
        keys = [(s.convert("bitcast", I32) & -BLOCK) | lane for s in products(DIFFERENCES, centres, BLOCK, d, starts)]
        out.store(at, fold(keys, Value.minimum))
    return code.finish()


@compiled
def _assign(nearest: int, centres: np.ndarray, points: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> None:
    invoke(nearest, (points.shape[1], centres, points, rows, len(rows), keys))


@compiled
def _train(
    nearest: int, points: np.ndarray, sample: np.ndarray, ways: int, seed: int, centres: np.ndarray, keys: np.ndarray
) -> None:
    d, count, distances = points.shape[1], len(sample), keys.view(np.float32)
    centres[:] = np.inf
    # Half of the seeds follow the density, and half the squared distance from those, which finds outliers.
    half = (ways + 1) // 2
    for lane in range(half):
        row = sample[int((lane + uniform(seed, lane)) * count / half)]
        for j in range(d):
            centres[j, lane] = points[row, j]
    invoke(nearest, (d, centres, points, sample, count, keys))
    total, lane, passed = 0.0, half, 0.0
    for i in range(count):
        total += distances[i] if keys[i] >= BLOCK else 0.0
    for i in range(count):
        passed += distances[i] if keys[i] >= BLOCK else 0.0
        if lane < ways and passed * (ways - half) > (lane - half + 0.5) * total:
            for j in range(d):
                centres[j, lane] = points[sample[i], j]
            lane += 1
    sums, sizes = np.empty((BLOCK, d), np.float32), np.empty(BLOCK, np.float32)
    for _ in range(ROUNDS):
        invoke(nearest, (d, centres, points, sample, count, keys))
        sums[:], sizes[:] = 0, 0
        for i in range(count):
            lane, row = keys[i] & (BLOCK - 1), sample[i]
            sizes[lane] += 1
            for j in range(d):
                sums[lane, j] += points[row, j]
        for lane in range(BLOCK):
            share = np.float32(1) / sizes[lane]
            for j in range(d):
                centres[j, lane] = sums[lane, j] * share if sizes[lane] else np.inf


@compiled
def _chain(centres: np.ndarray) -> None:
    """Line the centres up, from an outer one to ever the nearest, so that cells which follow each other are near."""
    d, gaps = len(centres), np.empty(BLOCK, np.float32)
    for done in range(BLOCK - 1):
        gaps[:], best = 0, -1
        for j in range(d):
            x = centres[j, max(done - 1, 0)]
            for lane in range(BLOCK):
                gaps[lane] += (centres[j, lane] - x) * (centres[j, lane] - x)
        for lane in range(done, BLOCK):
            if gaps[lane] < np.inf and (best < 0 or (gaps[lane] < gaps[best] if done else gaps[lane] > gaps[best])):
                best = lane
        if best < 0:
            break
        for j in range(d):
            centres[j, done], centres[j, best] = centres[j, best], centres[j, done]


@compiled
def _grow(
    nearest: int, points: np.ndarray, tree: Tree, keys: np.ndarray, roots: int, leaf: int, largest: int, seed: int
) -> int:
    """Depth first, so that a cell's points stay in cache. Returns the number of fans."""
    (n, d), (order, start, size, child) = points.shape, tree
    centres, spare, free = np.empty((d, BLOCK), np.float32), np.empty(n, np.int32), np.empty(BLOCK, np.int64)
    waiting, top, fans = np.empty((DEEPEST * BLOCK + 1, 2), np.int64), 1, 0
    waiting[0, 0], waiting[0, 1] = -1, 0
    while top and fans < len(start) // BLOCK:
        top -= 1
        cell, depth = waiting[top, 0], waiting[top, 1]
        first, count = (0, n) if cell < 0 else (start[cell], size[cell])
        ways = min(roots if cell < 0 else BLOCK, max(2, count // leaf))
        trained = min(count, SAMPLE * ways * (1 if count < 4096 else 4))
        while True:
            if ways:
                for i in range(trained):
                    spare[i] = order[first + min(count - 1, int((i + uniform(seed, first + i)) * (count / trained)))]
                _train(nearest, points, spare[:trained], ways, seed + fans, centres, keys)
                _chain(centres)
                invoke(nearest, (d, centres, points, address(order, np.int64(first)), count, keys))
            free[:] = 0
            for i in range(count):
                free[keys[i] & (BLOCK - 1)] += 1
            if free.max() < count or trained == count or not ways:
                break
            trained = count  # the sample held only copies of one point
        if free.max() == count and cell >= 0:
            continue
        at, used = first, fans * BLOCK
        for lane in range(BLOCK):
            held, free[lane] = free[lane], at - first
            if held:
                start[used], size[used] = at, held
                if held > largest and depth + 1 < DEEPEST:
                    waiting[top, 0], waiting[top, 1] = used, depth + 1
                    top += 1
                at, used = at + held, used + 1
        for i in range(count):
            lane = keys[i] & (BLOCK - 1)
            spare[free[lane]] = order[first + i]
            free[lane] += 1
        for i in range(count):
            order[first + i] = spare[i]
        if cell >= 0:
            child[cell] = fans
        fans += 1
    return fans
