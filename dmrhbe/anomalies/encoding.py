"""Turn numbers, categories and gaps into coordinates, in which each column has about the same say.

A column also gives each cell a surprise: the squared distance that it adds from every fitted row, by a value which none
of them has. It is infinite where such a value alone makes a row anomalous.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dmrhbe.formats.spelling import Spelling

MISMATCH = 1.6  # Two common categories lie this far apart, squared, as two rows do in a normal column.
OWN_AXES = 16  # So many of a column's commonest categories have an axis each.
SHARED_AXES = 8  # The others point in random directions among so many more.
MAX_SINGLE_SHARE = 0.1  # If more of the rows have a category of their own, a new one is no great surprise.
WILD_FACTOR = 100  # A deviation counts towards the spread up to this multiple of the 99th percentile.
MAX_DEVIATIONS = 1e12  # Larger values count as this many spreads, infinite ones too.
ROUNDING = 1e-6  # A constant may come back off by this share, as from float32.


def _squared_length(share: np.ndarray | float, usual: float) -> np.ndarray:
    """A rare value lies farther from all others, by the logarithm of how much rarer than usual it is."""
    return MISMATCH / 2 + np.log(np.maximum(usual / share, 1))


class Census(NamedTuple):
    """What one part, or all of them, hold in a column."""

    gaps: int
    deviation: float  # This is the mean over all the table's rows, to which these contribute.
    words: Counter[str]  # These are the categories, or in a column of numbers the cells that are none.

    @classmethod
    def join(cls, parts: Sequence[Census]) -> Census:
        words = Counter[str]()
        for part in parts:
            words.update(part.words)
        return cls(sum(part.gaps for part in parts), math.fsum(part.deviation for part in parts), words)


@dataclass(frozen=True)
class Numbers:
    """A number's coordinate is the arcsinh of its distance from the median, in mean absolute deviations."""

    name: str
    centre: float
    wild: float  # Deviations are cut off here for the spread, or one wild value would flatten the whole column.
    spread: float = 0.0  # It is 0 in a constant column.
    gap: float = 0.0  # A missing value lies at the centre, and at this squared distance along an axis of its own.
    had_gaps: bool = False

    @classmethod
    def of(cls, name: str, sample: np.ndarray) -> Numbers:
        finite = sample[np.isfinite(sample)]
        centre = float(np.quantile(finite, 0.5, method="lower")) if len(finite) else 0.0
        with np.errstate(over="ignore"):
            usual = float(np.quantile(np.abs(finite - centre), 0.99, method="lower")) if len(finite) else 0.0
        return cls(name, centre, min(WILD_FACTOR * usual or math.inf, np.finfo(float).max))

    @property
    def width(self) -> int:
        return (self.spread > 0) + self.had_gaps

    def census(self, cells: pa.ChunkedArray, spelling: Spelling, count: int) -> Census:
        values, words = spelling.numbers(cells)
        with np.errstate(over="ignore"):
            deviations = np.abs(values - self.centre)
        gaps = np.isnan(deviations)
        # An infinite value says nothing of the spread, but a column that has one is not constant.
        deviations = np.minimum(np.nan_to_num(deviations, copy=False, posinf=1 + abs(self.centre)), self.wild)
        return Census(int(gaps.sum()), float((deviations / count).sum()), Counter(dict(words)))

    def fitted(self, census: Census, count: int) -> Numbers:
        spread = census.deviation * (count / max(count - census.gaps, 1))
        spread = spread if spread > 4 * math.ulp(self.centre) else 0.0
        rarer = max(min(census.gaps, count - census.gaps), 1) / count
        gap = float(_squared_length(rarer, 1 - rarer)) + MISMATCH / 2
        return Numbers(self.name, self.centre, self.wild, spread, gap, 0 < census.gaps < count)

    def place(self, cells: pa.ChunkedArray, spelling: Spelling, out: np.ndarray) -> np.ndarray | float:
        """Write the coordinates to `out`, of shape (width, rows), and return the surprises."""
        with np.errstate(over="ignore"):
            offsets = spelling.numbers(cells)[0] - self.centre
            gaps, surprise = np.isnan(offsets), 0.0
            if self.spread:
                offsets[gaps] = 0
                out[0] = np.clip(offsets / self.spread, -MAX_DEVIATIONS, MAX_DEVIATIONS)
                np.arcsinh(out[0], out=out[0])
            else:
                surprise = np.where(np.abs(offsets) > ROUNDING * abs(self.centre), np.inf, 0)  # type: ignore[assignment]
        if self.had_gaps:
            out[-1] = gaps * math.sqrt(self.gap)
        return surprise + self.gap * gaps if not self.had_gaps and gaps.any() else surprise


@dataclass(frozen=True, eq=False)
class Categories:
    """Each category lies in a direction of its own, the farther out the rarer it is. A gap is one more category."""

    name: str
    levels: tuple[str | None, ...] = ()  # The commonest comes first.
    lengths: tuple[float, ...] = ()
    new: float = math.inf  # This is the surprise of a category that was never seen,
    gap: float = 0.0  # and this is that of a gap, if there was none.

    @property
    def width(self) -> int:
        return 0 if len(self.levels) < 2 else min(len(self.levels), OWN_AXES + SHARED_AXES)

    def census(self, cells: pa.ChunkedArray, spelling: Spelling, count: int) -> Census:
        words, codes = spelling.words(cells)
        gaps, *counts = np.bincount(codes + 1, minlength=len(words) + 1).tolist()
        return Census(gaps, 0.0, +Counter(dict(zip(words, counts, strict=True))))

    def fitted(self, census: Census, count: int) -> Categories:
        counts: dict[str | None, int] = {**census.words, **({None: census.gaps} if census.gaps else {})}  # type: ignore[dict-item]
        levels = tuple(sorted(counts, key=lambda level: (-counts[level], level or "")))
        shares = np.array([counts[level] for level in levels]) / count
        usual, singles = float(shares @ shares), sum(each == 1 for each in counts.values())
        rarest = float(_squared_length(1 / (2 * count), usual))
        new = math.inf if singles <= MAX_SINGLE_SHARE * count else rarest
        return Categories(self.name, levels, tuple(np.sqrt(_squared_length(shares, usual)).tolist()), new, rarest)

    def place(self, cells: pa.ChunkedArray, spelling: Spelling, out: np.ndarray) -> np.ndarray | float:
        words, codes = spelling.words(cells)
        levels = np.array([self._numbers.get(word, -1) for word in [*words, None]])
        surprises = np.where(levels < 0, self.new, 0.0)
        surprises[-1] = self.gap * (levels[-1] < 0)
        out[:] = self._positions[levels[codes]].T
        return surprises[codes]

    @cached_property
    def _numbers(self) -> dict[str | None, int]:
        return {level: number for number, level in enumerate(self.levels)}

    @cached_property
    def _positions(self) -> np.ndarray:
        """One row for each level, and then the origin for any other."""
        count, width = len(self.levels), self.width
        positions = np.eye(count + 1, width, dtype=np.float32)
        if count > OWN_AXES + SHARED_AXES:
            # Unlike a Generator's, this stream never changes, so a pickled detector keeps its coordinates.
            directions = np.random.RandomState(0).standard_normal((count - OWN_AXES, SHARED_AXES))  # noqa: NPY002
            positions[OWN_AXES:count, OWN_AXES:] = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return positions * np.array([*self.lengths, 0], np.float32)[:, None]


Column = Numbers | Categories


class Encoded(NamedTuple):
    rows: np.ndarray  # (n, width) float32
    surprises: dict[int, np.ndarray]  # These are by the place of each column that has any.


@dataclass(frozen=True)
class Encoder:
    columns: tuple[Column, ...]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def edges(self) -> np.ndarray:
        """Column i has the coordinates from edges[i] to edges[i + 1]."""
        return np.cumsum([0, *(column.width for column in self.columns)])

    @property
    def numbers(self) -> np.ndarray:
        """The coordinates that are numbers, and no category or gap."""
        return self.edges[:-1][[isinstance(column, Numbers) and column.spread > 0 for column in self.columns]]

    def encode(self, table: pa.Table, spelling: Spelling) -> Encoded:
        edges, surprises = self.edges, {}
        out = np.empty((edges[-1], len(table)), np.float32)
        for number, column in enumerate(self.columns):
            if np.any(found := column.place(table[column.name], spelling, out[edges[number] : edges[number + 1]])):
                surprises[number] = np.asarray(found)
        return Encoded(np.ascontiguousarray(out.T), surprises)
