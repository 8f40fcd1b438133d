"""Passes over weighted points that need no index: their spread, chosen rows, copies of rows, and new coordinates."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import Source, checked_rows
from dmrhbe.runtime.clients import runner_for

BLOCK_VALUES = 4 << 20  # One task reads about this many numbers.

# A transform takes checked rows, the number of the first one, and the input's name for its messages.
Transform = Callable[[np.ndarray, int, str], np.ndarray]


def transformed(source: Source, transform: Transform, d: int) -> Source:
    """Return the rows in d new columns of float64, which are computed wherever the rows are read."""
    rows = source.checked(partial(_transform, transform, source.name, source.dtype))
    return replace(rows, shape=(source.shape[0], d), dtype=np.dtype(np.float64), columns=None, labels=None)


def in_original_order(source: Source) -> tuple[np.ndarray, np.ndarray]:
    """Read all rows into this process in the caller's order. Also return the position at which each is stored."""
    if source.row_numbers is None:
        return source.read(), np.arange(source.shape[0])
    positions = np.argsort(source.row_numbers.read()[:, 0])
    return source.read()[positions], positions


class Survey:
    """Statistics of weighted points, for which workers read the points and this process holds one number a row.

    Rows are numbered in the order in which they are stored.
    """

    def __init__(self, points: Source, weights: Source | None = None, client: Any = None) -> None:
        self.points = replace(points, row_numbers=None, weights=None, shard_bounds=None)
        self.client = client
        self._weights = points.weights if weights is None else weights

    @cached_property
    def weights(self) -> np.ndarray:
        if self._weights is None:
            return np.ones(self.points.shape[0])
        if self._weights.shape[1] != 1:
            raise InputError(f"weights must be one number a row, not {self._weights.shape[1]}")
        weights = self._weights.read()[:, 0].astype(np.float64)
        if weights.min() < 0:
            row = np.argmax(weights < 0)
            raise InputError(f"weights must not be negative, but row {row} (counting from 0) is {weights[row]}")
        if not weights.any():
            raise InputError("weights are all zero")
        return weights

    def of(self, points: Source) -> Survey:
        """Return a survey of the same rows and weights in other coordinates."""
        return Survey(points, self._weights, self.client)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each column's weighted mean and standard deviation. The latter is exactly 0 for a constant column."""
        shares = self.weights / self.weights.max()
        blocks = self._map(block_moments, lambda start, stop: shares[start:stop] if shares[start:stop].any() else None)
        return pooled_moments(blocks)

    def sample(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return at most `count` different rows, and weights by which they stand for all. Every call gives the same."""
        rows = np.flatnonzero(self.weights)
        weights = self.weights[rows] / self.weights.max()
        if len(rows) > count:
            # This is priority sampling. A heavy row is certain to be kept, and a light one gains weight to stand for
            # those that were dropped.
            priorities = weights / (1 - np.random.default_rng(0).random(len(rows)))
            best = np.argpartition(priorities, -count - 1)[-count - 1 :]
            rows, weights = rows[best[1:]], np.maximum(weights[best[1:]], priorities[best[0]])
        return self.take(rows), weights

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw row numbers with replacement, each with a chance in proportion to its weight."""
        shares = self.weights / self.weights.max()
        return rng.choice(len(shares), count, p=shares / shares.sum())

    def take(self, rows: np.ndarray) -> np.ndarray:
        wanted, order = np.unique(rows, return_inverse=True)

        def within(start: int, stop: int) -> np.ndarray | None:
            first, last = np.searchsorted(wanted, [start, stop])
            return wanted[first:last] - start if last > first else None

        return np.concatenate([np.empty((0, self.points.shape[1])), *self._map(_take, within)])[order]

    def places_in(self, distinct: np.ndarray) -> np.ndarray:
        """Return, for each point, the row of `distinct` that equals it, or −1."""
        return np.concatenate(self.map(_places, distinct))

    def map(self, function: Callable[[np.ndarray, Any], Any], argument: Any) -> list[Any]:
        """Return `function(rows, argument)` for each block of rows, in order."""
        return self._map(function, lambda start, stop: argument)

    def _map(self, function: Callable[..., Any], argument: Callable[[int, int], np.ndarray | None]) -> list[Any]:
        """Return `function(rows, argument(start, stop))` for each block whose argument is not None."""
        points, runner = self.points, runner_for(self.client)
        handles = [
            runner.submit(_apply, function, runner.part(points.part(start, stop), None), start, points.name, given)
            for start, stop in itertools.pairwise(points.bounds(BLOCK_VALUES // points.shape[1]))
            if (given := argument(start, stop)) is not None
        ]
        return list(runner.gather(handles))


def _transform(transform: Transform, name: str, dtype: np.dtype, rows: np.ndarray, start: int) -> np.ndarray:
    return transform(checked_rows(rows, start, name, dtype), start, name)


def _apply(function: Callable[..., Any], block: np.ndarray, start: int, name: str, argument: np.ndarray) -> Any:
    return function(checked_rows(block, start, name, np.float64), argument)


def pooled_moments(blocks: list[tuple[float, np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of all rows, from the `block_moments` of their blocks."""
    masses, means, spreads = map(np.array, zip(*blocks, strict=True))
    _, mean, between = block_moments(means, masses)
    return mean, np.hypot(_root_mean_square(spreads, masses), between)


def block_moments(rows: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the total weight, the mean and the standard deviation.

    Offsets are taken from one of the rows, which keeps a constant column exact.
    """
    if not weights.all():
        rows, weights = rows[weights > 0], weights[weights > 0]
    offsets = rows - rows[0]
    mean = weights @ offsets / weights.sum()
    offsets -= mean
    return weights.sum(), rows[0] + mean, _root_mean_square(offsets, weights)


def _root_mean_square(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    unit = np.abs(rows).max(axis=0, initial=1e-300)  # In this unit, squares neither overflow nor vanish.
    return unit * np.sqrt(weights @ np.square(rows / unit) / weights.sum())


def _take(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return rows[wanted]


def _places(rows: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    # Adding 0 turns −0 into 0, so that equal rows have equal bytes.
    keys, known = ((array + 0.0).view(f"V{8 * array.shape[1]}").ravel() for array in (rows, distinct))
    order = np.argsort(known)
    nearest = order[np.searchsorted(known[order], keys) % len(known)]
    return np.where(known[nearest] == keys, nearest, -1).astype(np.int32)
