"""Space is cut into equal cubes, and only the bricks that matter exist. So a far outlier costs one brick at most."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from dmrhbe.compute.jit import compiled
from dmrhbe.methods.grid.stencils import fused
from dmrhbe.summation.shard import frozen

EDGE = 1 << 40  # bricks from 0, within which float64 tells a point's brick. What lies beyond counts as lying there
# Bricks in a census, by the columns: about as many as a grid has room for. It bounds the cost where points lie alone.
MOST_COUNTED = {1: 1 << 18, 2: 1 << 15, 3: 1 << 13}
FEWEST_SLOTS = 1 << 12
RUN = 1 << 14  # rows: long beside a call from Python, and short enough for the cache


class Bricks(NamedTuple):
    """A set of bricks, numbered from 0, as a hash table."""

    keys: np.ndarray  # (k, 3) int64: a brick's lowest corner, in bricks; 0 in columns that the points lack
    slots: np.ndarray  # (a power of two,) int32: a brick's number plus 1, or 0 if free

    @classmethod
    def of(cls, keys: np.ndarray) -> Bricks:
        """The distinct ones, in the order in which they first come."""
        distinct, slots, counts = _table(len(keys))
        return cls(distinct[: _insert(frozen(keys), distinct, slots, counts, 0)].copy(), slots)

    @property
    def size(self) -> int:
        return len(self.keys)

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The number of each of these bricks, or −1."""
        numbers = np.empty(keys.size // 3, np.int64)
        _find(frozen(keys.reshape(-1, 3)), frozen(self.keys), frozen(self.slots), numbers)
        return numbers.reshape(keys.shape[:-1])

    def beside(self, axis: int) -> np.ndarray:
        """(k, 3, 3): the keys of the brick before each one, of itself, and of the one after."""
        return self.keys[:, None] + np.outer([-1, 0, 1], np.arange(3) == axis)

    def widened(self, *axes: int) -> Bricks:
        """With their neighbours along these axes, diagonal ones too."""
        for axis in axes:
            self = Bricks.of(self.beside(axis).reshape(-1, 3))
        return self

    def within(self, other: Bricks) -> Bricks:
        return Bricks.of(self.keys[other.find(self.keys) >= 0])

    def around(self, keys: np.ndarray, amounts: np.ndarray, d: int) -> np.ndarray:
        """Given one amount for each of this set, the sum over each of `keys` and the bricks that touch it."""
        steps = np.stack(np.meshgrid(*[(-1, 0, 1) if axis < d else (0,) for axis in range(3)]), -1).reshape(-1, 3)
        return np.append(amounts, 0)[self.find(keys[:, None] + steps)].sum(axis=1)


class Census(NamedTuple):
    """The bricks that hold points. After `join` the fullest come first."""

    keys: np.ndarray
    counts: np.ndarray
    points: int  # in all, counted or not

    @classmethod
    def of(cls, points: np.ndarray, sides: np.ndarray) -> Census:
        (keys, slots, counts), size = _table(min(len(points), MOST_COUNTED[len(sides)])), 0
        for _, some, _ in placed(points, sides):
            size = _insert(some, keys, slots, counts, size)
        return cls(keys[:size].copy(), counts[:size].copy(), len(points))

    @classmethod
    def join(cls, parts: list[Census], d: int) -> Census:
        keys, counts = (np.concatenate(column) for column in list(zip(*parts, strict=True))[:2])
        bricks = Bricks.of(keys)
        counts = np.bincount(bricks.find(keys), counts)
        kept = np.argsort(-counts, kind="stable")[: MOST_COUNTED[d]]
        return cls(bricks.keys[kept], counts[kept], sum(part.points for part in parts))

    @property
    def complete(self) -> bool:
        return bool(self.counts.sum() == self.points)


def placed(points: np.ndarray, sides: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Runs of rows, with each one's brick and its place in that, from 0 to 1. A run overwrites the one before."""
    keys, shares = np.zeros((min(RUN, len(points)), 3), np.int64), np.empty((min(RUN, len(points)), len(sides)))
    for start in range(0, len(points), RUN):
        some = frozen(points[start : start + RUN])
        _place(some, frozen(sides), keys, shares)
        yield slice(start, start + RUN), frozen(keys[: len(some)]), frozen(shares[: len(some)])


def _table(most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keys, slots and counts. Most slots stay free, as a second probe costs a mispredicted branch."""
    slots = np.zeros(max(2 << most.bit_length(), FEWEST_SLOTS), np.int32)
    return np.empty((most, 3), np.int64), slots, np.zeros(most, np.int64)


@register_jitable(inline="always")
def _slot(keys: np.ndarray, slots: np.ndarray, a: int, b: int, c: int) -> int:
    """Where this brick's number stands, or the free slot where it would."""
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
            brick = np.floor(min(max(x * inverse, -EDGE), EDGE))
            share = fused(-brick, side, x) * inverse  # so that no digit is lost far from 0
            carry = np.floor(min(max(share, -1.0), 1.0))  # the quotient may have been rounded across a whole number
            keys[row, axis], shares[row, axis] = brick + carry, share - carry


@compiled
def _find(given: np.ndarray, keys: np.ndarray, slots: np.ndarray, numbers: np.ndarray) -> None:
    for row in range(len(given)):
        numbers[row] = slots[_slot(keys, slots, given[row, 0], given[row, 1], given[row, 2])] - 1


@compiled
def _insert(given: np.ndarray, keys: np.ndarray, slots: np.ndarray, counts: np.ndarray, size: int) -> int:
    """Count these bricks, adding new ones to the `size` there are while there is room. Returns the new size."""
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
