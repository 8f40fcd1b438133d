"""The blocks of points that queries drew, and their regrouping by block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import address, compiled, prefetch
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tiles import BLOCK, SLACK
from dmrhbe.summation.shard import frozen

AHEAD = 24  # draws between asking for a cache line and writing to it


class Segments(NamedTuple):
    """Runs of `order`. Of a run in B blocks, block j holds its entries j, j + B, j + 2B, ..."""

    order: np.ndarray  # int32 positions in the shard
    start: np.ndarray  # int32
    size: np.ndarray  # int32
    first_key: np.ndarray  # int32, one longer: the segments' blocks are numbered in turn
    span: int  # the most points in a block: BLOCK, or a multiple of 64

    @classmethod
    def of(cls, order: np.ndarray, start: np.ndarray, size: np.ndarray, span: int = BLOCK) -> Segments:
        first_key = np.concatenate([[0], np.cumsum(-(-size // span))])
        order, start, size, first_key = (frozen(np.asarray(a, np.int32)) for a in (order, start, size, first_key))
        return cls(order, start, size, first_key, span)


class Draws(NamedTuple):
    """Blocks that queries drew. A query draws a block at most once."""

    query: np.ndarray  # int32
    segment: np.ndarray  # int32
    key: np.ndarray  # int32: first_key[segment] + block
    weight: np.ndarray  # float32: 1 / the probability of drawing this block
    chance: np.ndarray  # float32: the probability of drawing any block of the segment

    def first(self, count: int) -> Draws:
        return Draws(*(column[:count] for column in self))


class Groups(NamedTuple):
    """Blocks, each with the draws that took it. Good until the thread's next `by_block`."""

    rows: np.ndarray  # (blocks, span) int32 positions in the shard; past a block's size, any valid one
    size: np.ndarray  # int32
    begin: np.ndarray  # int32, in `draws`
    end: np.ndarray
    draws: np.ndarray  # (count + SLACK, 3) int32: the query, and the float32 bits of weight and chance


def every_pair(n: int, m: int, span: int) -> Groups:
    """Each of m queries takes all n points, as they lie."""
    rows = np.arange(-(-n // span) * span, dtype=np.int32)
    rows[n:] = 0
    size = np.minimum(n - rows[::span], np.int32(span))
    draws = np.ones((m + SLACK, 3), np.float32).view(np.int32)
    draws[:m, 0] = np.arange(m)
    return Groups(rows.reshape(-1, span), size, np.zeros_like(size), np.full_like(size, m), draws)


def by_block(segments: Segments, draws: Draws, renumber: np.ndarray) -> Groups:
    """In the order in which blocks first come up. Query q becomes renumber[q], and is left out if that is negative."""
    query, segment, key, weight, chance = map(frozen, draws)
    order, start, size, first_key = map(frozen, segments[:4])
    free = workspace("counts", (int(first_key[-1]),), np.int32)
    free[:] = 0
    firsts = workspace("firsts", (min(len(key), len(free)) + 1,), np.int32)
    firsts = firsts[: _count(query, key, renumber, free, firsts)]
    rows = workspace("rows", (len(firsts), segments.span), np.int32)
    sizes, begin, end = np.empty((3, len(firsts)), np.int32)
    count = _lay_out(
        (order, start, size, first_key), key.take(firsts), segment.take(firsts), free, rows, sizes, begin, end
    )
    listed = workspace("draws", (count + SLACK, 3), np.int32)
    listed[count:] = 0
    _place(query, key, weight.view(np.int32), chance.view(np.int32), renumber, free, listed)
    return Groups(rows, sizes, begin, end, listed)


@compiled
def _count(query: np.ndarray, key: np.ndarray, renumber: np.ndarray, counts: np.ndarray, firsts: np.ndarray) -> int:
    """Count each block's draws and note its first. Returns the number of blocks. Unsigned indices need no wrapping."""
    found = np.uint32(0)
    for i in range(len(key)):
        if renumber[np.uint32(query[i])] >= 0:
            before = counts[np.uint32(key[i])]
            counts[np.uint32(key[i])] = before + 1
            firsts[found] = i
            found += np.uint32(before == 0)
    return int(found)


@compiled
def _place(
    query: np.ndarray,
    key: np.ndarray,
    weight: np.ndarray,
    chance: np.ndarray,
    renumber: np.ndarray,
    free: np.ndarray,
    listed: np.ndarray,
) -> None:
    for i in range(len(key)):
        number = renumber[np.uint32(query[i])]
        if number >= 0:
            prefetch(address(listed, 3 * free[np.uint32(key[np.uint32(min(i + AHEAD, len(key) - 1))])] + 2))
            at = np.uint32(free[np.uint32(key[i])])
            free[np.uint32(key[i])] = at + 1
            listed[at, 0], listed[at, 1], listed[at, 2] = number, weight[i], chance[i]


@compiled
def _lay_out(
    segments: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    key: np.ndarray,
    segment: np.ndarray,
    free: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    begin: np.ndarray,
    end: np.ndarray,
) -> int:
    """List each block's points, and turn its count in `free` into its first place. Returns the number of draws."""
    (order, start, size, first_key), placed = segments, 0
    for i in range(len(key)):
        begin[i], end[i] = placed, placed + free[key[i]]
        free[key[i]], placed = placed, end[i]
        run, later = segment[i], start[segment[min(i + 4, len(key) - 1)]]
        for line in range(4):
            prefetch(address(order, later + 16 * line))
        stride, block = first_key[run + 1] - first_key[run], key[i] - first_key[run]
        sizes[i] = np.uint32(size[run] - block + stride - 1) // np.uint32(stride)
        entry, last = start[run] + block, start[run] + size[run] - 1
        for j in range(rows.shape[1]):
            rows[i, j] = order[np.uint32(min(entry, last))]
            entry += stride
    return placed
