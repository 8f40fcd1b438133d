"""Short numbers that stand for rows, by which a table that is read again is matched with its first read."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

BLOCK_VALUES = 1 << 16  # So many numbers are widened at a time, which keeps them in the cache.
MODULUS = 1 << 64
BASE = 0x9E3779B97F4A7C15  # It is odd, so that none of its powers is 0.


def fingerprints(points: np.ndarray, words: int = 1) -> np.ndarray:
    """Return so many 64-bit words for each row of floats. Equal rows get equal words."""
    count, halves = len(points), points.shape[1] * points.itemsize // 4
    factors = _scrambled(np.arange(1, halves * words + 1, dtype=np.uint64)).reshape(words, halves).T
    found, step = np.empty((count, words), np.uint64), max(1, BLOCK_VALUES // halves)
    for start in range(0, count, step):
        # Adding 0 turns −0 into 0. Whole 64-bit numbers would not do, as two changes of sign would cancel.
        found[start : start + step] = np.ascontiguousarray(points[start : start + step] + 0.0).view(np.uint32) @ factors
    return found


class Digest(NamedTuple):
    """Of some rows in their order. It does not depend on the pieces in which they were read."""

    rows: int
    total: int

    @classmethod
    def of(cls, points: np.ndarray) -> Digest:
        powers = np.cumprod(np.full(len(points), BASE, np.uint64))
        return cls(len(points), int(_scrambled(fingerprints(points)[:, 0]) @ powers))

    @classmethod
    def joined(cls, digests: Iterable[Digest]) -> Digest:
        rows = total = 0
        for digest in digests:
            rows, total = rows + digest.rows, (total + digest.total * pow(BASE, rows, MODULUS)) % MODULUS
        return cls(rows, total)


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64, which maps no two numbers to one."""
    numbers = numbers * np.uint64(BASE)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        numbers = (numbers ^ (numbers >> np.uint64(shift))) * np.uint64(factor)
    return numbers ^ (numbers >> np.uint64(31))
