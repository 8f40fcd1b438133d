"""Walls that reflect a kernel's mass, so that none leaves the box that they enclose."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import Source
from dmrhbe.graph.survey import transformed
from dmrhbe.kernels import RadialKernel

MOST_IMAGES = 10_000  # of a query; each may cost a sum of its own
LOG_NEGLIGIBLE = math.log(1e-14)  # a kernel's height, beyond which further reflections add nothing in float64


@dataclass(frozen=True, eq=False)
class Bounds:
    """The density at a query is the unbounded one, summed over the query's mirror images."""

    low: np.ndarray  # (d,), −inf on an open side
    high: np.ndarray

    @classmethod
    def of(cls, pairs: Any, d: int) -> Bounds | None:
        """None where every side is open."""
        if pairs is None:
            return None
        try:
            filled = [(-math.inf if a is None else a, math.inf if b is None else b) for a, b in pairs]
            low, high = np.array(filled).astype(np.float64, casting="same_kind").T
        except (TypeError, ValueError):
            raise InputError(
                f"bounds must be one (low, high) a column, such as [(0, None)] for one column; got {pairs!r}"
            ) from None
        if low.shape != (d,):
            raise InputError(f"bounds must be one (low, high) for each of {d} columns, but there are {len(low)}")
        if not (low < high).all():
            column = np.argmin(low < high)
            raise InputError(f"bounds must have low < high, not ({low[column]:g}, {high[column]:g}) in column {column}")
        return cls(low, high) if np.isfinite([low, high]).any() else None

    def outside(self, rows: np.ndarray) -> np.ndarray:
        """For each number. Walls are rounded as the rows were, so that 0.1 in float32 is not beyond 0.1."""
        with np.errstate(over="ignore"):
            return (rows < self.low.astype(rows.dtype)) | (rows > self.high.astype(rows.dtype))

    def enforced(self, points: Source) -> Source:
        """The same points, whose reading fails if one lies outside."""
        inside = partial(self._inside, points.all_labels, points.original_row)
        return replace(transformed(points, inside, points.shape[1]), labels=points.all_labels)

    def folded(self, rows: np.ndarray) -> np.ndarray:
        """Where the walls reflect these rows to."""
        rows = rows.copy()
        for column, low, high in zip(rows.T, self.low, self.high, strict=True):
            if math.isfinite(high - low):
                column[:] = low + np.mod(column - low, 2 * (high - low))
            np.maximum(column, 2 * low - column, out=column)
            np.minimum(column, 2 * high - column, out=column)
        return np.clip(rows, self.low, self.high)

    def serve(self, kernel: RadialKernel) -> bool:
        """Whether a query has few enough images. A column's two farthest seldom need a sum, and are not counted."""
        return (
            math.prod(max(len(images) - 2, min(len(images), 3)) for images in self._mirrors(kernel, 0)) <= MOST_IMAGES
        )

    def images(
        self, rows: np.ndarray, kernel: RadialKernel, log_least: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Row numbers and their images, but for those whose sums add up to less than `log_least`."""
        remote = 0.0
        while not kernel.compact and remote < 1e100 and kernel.log_profile(np.float64(remote)) > log_least.min():
            remote = 2 * remote + 1
        mirrors, widths = self._mirrors(kernel, remote), kernel.bandwidths(len(self.low))
        log_least = log_least - math.log(math.prod(map(len, mirrors)))
        waiting = [(0, np.arange(len(rows)), rows, np.zeros(len(rows)))]  # the first column that may still be mirrored
        while waiting:
            first, which, some, squares = waiting.pop()
            for column in range(first, len(mirrors)):
                for sign, shift in mirrors[column][1:]:
                    moved = sign * some[:, column] + shift
                    gaps = (moved - np.clip(moved, self.low[column], self.high[column])) / widths[column]
                    with np.errstate(divide="ignore"):
                        kept = np.flatnonzero(kernel.log_profile(squares + gaps**2) > log_least[which])
                    if len(kept):
                        images = some[kept]
                        images[:, column] = moved[kept]
                        yield which[kept], images
                        waiting.append((column + 1, which[kept], images, (squares + gaps**2)[kept]))

    def _mirrors(self, kernel: RadialKernel, remote: float) -> list[list[tuple[float, float]]]:
        """For each column, the (sign, shift) of every image that can matter, the identity first.

        `remote` is the squared distance of the points that matter, in bandwidths. Heavy tails are flatter out there.
        """
        columns = []
        for low, high, width in zip(self.low, self.high, kernel.bandwidths(len(self.low)), strict=True):
            images = [(1.0, 0.0), *((-1.0, 2 * wall) for wall in (low, high) if math.isfinite(wall))]
            if math.isfinite(span := high - low):
                # An image k boxes away is at least k − 2 spans farther from any point than the query is.
                away = np.arange(2, MOST_IMAGES)
                with np.errstate(divide="ignore", over="ignore"):
                    logs = kernel.log_profile(remote + np.square((away - 2) * span / width))
                away = away[logs >= logs[0] + LOG_NEGLIGIBLE]
                images += [(-1.0, low + high + k * span) if k % 2 else (1.0, k * span) for k in (*away, *-away)]
            columns.append(images)
        return columns

    def _inside(
        self, labels: tuple[str, ...], original_row: Callable[[int], int], rows: np.ndarray, start: int, name: str
    ) -> np.ndarray:
        if (outside := self.outside(rows)).any():
            row, column = np.argwhere(outside)[0]
            raise InputError(
                f"{name} have {rows[row, column]:g} in row {original_row(start + row)}, {labels[column]} "
                f"(rows count from 0), which is outside its bounds ({self.low[column]:g}, {self.high[column]:g})"
            )
        return np.clip(rows, self.low, self.high)
