"""Space is cut into equal cubes, called bricks. Only those in use are stored, so a far outlier adds at most one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from dmrhbe.compute.jit import compiled
from dmrhbe.methods.grid.stencils import fused
from dmrhbe.summation.shard import frozen

MAX_KEY = 1 << 40  # float64 can tell a point's brick up to this many bricks from 0. Points beyond count as lying there.
# A census counts at most this many bricks, by the number of columns. That is about as many as a grid has room for, and
# bounds the cost where most points lie alone.
MAX_CENSUS_BRICKS = {1: 1 << 18, 2: 1 << 15, 3: 1 << 13}
MIN_SLOTS = 1 << 12  # Even a small set gets this many slots, so that a search seldom needs a second probe.
RUN_ROWS = 1 << 14  # This many rows repay the cost of a call from Python, and still fit in the cache.


class Bricks(NamedTuple):
    """A set of bricks, numbered from 0, as a hash table."""

    # Each int64 row is a brick's lowest corner, counted in bricks. It has 3 columns, with 0 in unused ones.
    keys: np.ndarray
    slots: np.ndarray  # Each int32 is a brick's number plus 1, or 0 if the slot is free. Their count is a power of two.

    @classmethod
    def of(cls, keys: np.ndarray) -> Bricks:
        """Return the set of these bricks, numbered in the order in which they first appear."""
        distinct, slots, counts = _table(len(keys))
        return cls(distinct[: _insert(frozen(keys), distinct, slots, counts, 0)].copy(), slots)

    @property
    def size(self) -> int:
        return len(self.keys)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return the number of each of these bricks, or −1 if it is not in the set."""
        numbers = np.empty(keys.size // 3, np.int64)
        _find(frozen(keys.reshape(-1, 3)), frozen(self.keys), frozen(self.slots), numbers)
        return numbers.reshape(keys.shape[:-1])

    def beside(self, axis: int) -> np.ndarray:
        """Return the keys of each brick and of its two neighbours along this axis, in order, as (k, 3, 3)."""
        return self.keys[:, None] + np.outer([-1, 0, 1], np.arange(3) == axis)

    def widened(self, *axes: int) -> Bricks:
        """Return the set with its neighbours along these axes added, including the diagonal ones."""
        for axis in axes:
            self = Bricks.of(self.beside(axis).reshape(-1, 3))
        return self

    def within(self, other: Bricks) -> Bricks:
        return Bricks.of(self.keys[other.find(self.keys) >= 0])

    def around(self, keys: np.ndarray, amounts: np.ndarray, d: int) -> np.ndarray:
        """Add up `amounts`, which has an entry for each brick of the set, over each of `keys` and its neighbours."""
        steps = np.stack(np.meshgrid(*[(-1, 0, 1) if axis < d else (0,) for axis in range(3)]), -1).reshape(-1, 3)
        return np.append(amounts, 0)[self.find(keys[:, None] + steps)].sum(axis=1)


class Census(NamedTuple):
    """The number of points in each brick that holds any. After `join`, the fullest bricks come first."""

    keys: np.ndarray
    counts: np.ndarray
    points: int  # This includes the points of bricks for which the census had no room.

    @classmethod
    def of(cls, points: np.ndarray, sides: np.ndarray) -> Census:
        (keys, slots, counts), size = _table(min(len(points), MAX_CENSUS_BRICKS[len(sides)])), 0
        for _, some, _ in placed(points, sides):
            size = _insert(some, keys, slots, counts, size)
        return cls(keys[:size].copy(), counts[:size].copy(), len(points))

    @classmethod
    def join(cls, parts: list[Census], d: int) -> Census:
        keys, counts = (np.concatenate(column) for column in list(zip(*parts, strict=True))[:2])
        bricks = Bricks.of(keys)
        counts = np.bincount(bricks.find(keys), counts)
        kept = np.argsort(-counts, kind="stable")[: MAX_CENSUS_BRICKS[d]]
        return cls(bricks.keys[kept], counts[kept], sum(part.points for part in parts))

    @property
    def complete(self) -> bool:
        return bool(self.counts.sum() == self.points)


def placed(points: np.ndarray, sides: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield runs of rows, with each row's brick and its place within that brick, from 0 to 1.

    Each run overwrites the arrays of the one before.
    """
    longest = min(RUN_ROWS, len(points))
    keys, shares = np.zeros((longest, 3), np.int64), np.empty((longest, len(sides)))
    for start in range(0, len(points), RUN_ROWS):
        some = frozen(points[start : start + RUN_ROWS])
        _place(some, frozen(sides), keys, shares)
        yield slice(start, start + RUN_ROWS), frozen(keys[: len(some)]), frozen(shares[: len(some)])


def _table(most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return empty keys, slots and counts. Most slots stay free, as a second probe costs a mispredicted branch."""
    slots = np.zeros(max(2 << most.bit_length(), MIN_SLOTS), np.int32)
    return np.empty((most, 3), np.int64), slots, np.zeros(most, np.int64)


@register_jitable(inline="always")
def _slot(keys: np.ndarray, slots: np.ndarray, a: int, b: int, c: int) -> int:
    """Return the slot that holds this brick's number, or the free slot in which it belongs."""
    mixed = np.uint64(a) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(b) * np.uint64(0xC2B2AE3D27D4EB4F)
    mixed += np.uint64(c) * np.uint64(0x165667B19E3779F9)
    slot = np.int64(mixed >> np.uint64(32)) & (len(slots) - 1)
    while True:
        number = slots[slot] - 1
        if number < 0 or (keys[number, 0] == a) & (keys[number, 1] == b) & (keys[number, 2] == c):
            break
        slot = (slot + 1) & (len(slots) - 1)
    return int(slot)


@compiled
def _place(points: np.ndarray, sides: np.ndarray, keys: np.ndarray, shares: np.ndarray) -> None:
    for axis, side in enumerate(sides):
        inverse = 1 / side
        for row in range(len(points)):
            x = np.float64(points[row, axis])
            brick = np.floor(min(max(x * inverse, -MAX_KEY), MAX_KEY))
            share = fused(-brick, side, x) * inverse  # A fused multiply-add loses no digits far from 0.
            carry = np.floor(min(max(share, -1.0), 1.0))  # The quotient may have been rounded across a whole number.
            keys[row, axis], shares[row, axis] = brick + carry, share - carry


@compiled
def _find(given: np.ndarray, keys: np.ndarray, slots: np.ndarray, numbers: np.ndarray) -> None:
    for row in range(len(given)):
        numbers[row] = slots[_slot(keys, slots, given[row, 0], given[row, 1], given[row, 2])] - 1


@compiled
def _insert(given: np.ndarray, keys: np.ndarray, slots: np.ndarray, counts: np.ndarray, size: int) -> int:
    """Count these bricks, and return the new size of the set. New bricks are added while there is room."""
    for row in range(len(given)):
        a, b, c = given[row, 0], given[row, 1], given[row, 2]
        slot = _slot(keys, slots, a, b, c)
        if not slots[slot] and size < len(keys):
            keys[size, 0], keys[size, 1], keys[size, 2] = a, b, c
            size += 1
            slots[slot] = size
        if slots[slot]:
            counts[slots[slot] - 1] += 1
    return size
