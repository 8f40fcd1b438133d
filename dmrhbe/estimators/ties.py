"""Why values are equal, so that a bandwidth follows the density and not the way in which it was recorded.

Rounding puts values on a lattice, and the count at each level is then a fair measure of the density. Copies of a row
say nothing more than the row. A heap is a level with far more rows than its neighbours: a zero, a cap, a round number.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import ndimage, special

from dmrhbe.formats.sources import open_source
from dmrhbe.graph.survey import Survey, transformed

HEAP_RATIO = 1.5  # A heap has over this many times the rows of its neighbours.
HEAP_SIGMAS = 3.0  # It exceeds that by this many standard deviations of a level's count.
NEIGHBOURS = (1, 1, 0, 1, 1)  # A level is compared with the median of two on either side.
STEP_WINDOW = 9  # The lattice's step is the median of this many gaps.
EVEN_RATIO = 4 / 3  # Two gaps within this ratio are even, as one pair in seven of a continuous sample is.
SPLIT_OF_VALUE, SPLIT_OF_GAP = 1e-9, 1e-4  # A gap under these shares of its value and of a wide gap is noise.
MIN_LEVELS_FOR_NOISE = 20  # With fewer levels, the density's own bends would be taken for noise.
MIN_UNHEAPED_SHARE = 0.1  # With several columns, cutting heaps must leave this share of the rows.
NOISE = {4: 2.0, 8: 64.0}  # Arithmetic may leave this many epsilons of error in a float of 4 or of 8 bytes.

Lookup = tuple[np.ndarray, np.ndarray]  # The first array has values in rising order, and the second a number for each.


@dataclass(frozen=True)
class Levels:
    """The distinct values of one column, in rising order, and their weights with each heap cut down to its neighbours.

    `heaps` gives the share of its weight that each heaped value keeps, and `kept` is that share of all weight.
    `strays` gives the level of each value that arithmetic has moved off it.
    """

    values: np.ndarray
    masses: np.ndarray
    heaps: Lookup
    strays: Lookup
    kept: float
    tied: bool

    @classmethod
    def of(cls, column: np.ndarray, weights: np.ndarray, whole: bool) -> Levels:
        """`whole` weights stand for copies of a row."""
        values, which = np.unique(column, return_inverse=True)
        starts = _starts_of_levels(values)
        level = np.cumsum(starts) - 1
        masses = np.bincount(level[which], weights)
        copies = masses if whole else np.bincount(level[which])
        tied = bool(copies.max() > copies.min()) or len(masses) < len(column)
        kept = _kept_shares(copies / copies.min()) if tied else np.ones(len(masses))
        heaped = kept[level] < 1
        heaps = values[heaped], kept[level[heaped]]
        strays = values[~starts], values[starts][level[~starts]]
        return cls(values[starts], masses * kept, heaps, strays, float(np.average(kept, weights=masses)), tied)

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.diff(self.values)

    @cached_property
    def rounded(self) -> bool:
        """Whether values are tied, and most lie amid even gaps. The step may drift, as that of logged counts does."""
        if not (self.tied and len(self.gaps)):
            return False
        before, after = np.append(self.gaps[0], self.gaps), np.append(self.gaps, self.gaps[-1])
        even = np.maximum(before, after) < EVEN_RATIO * np.minimum(before, after)
        return bool(np.average(even, weights=self.masses) > 0.5)

    def steps_at(self, values: np.ndarray) -> np.ndarray:
        """The step of the lattice near each of these values."""
        return self._steps[np.minimum(np.searchsorted(self.values, values), len(self.gaps) - 1)]

    @cached_property
    def _steps(self) -> np.ndarray:
        return ndimage.median_filter(self.gaps, STEP_WINDOW, mode="nearest")

    @cached_property
    def step(self) -> float:
        """The finest detail that the column can show: nine tenths of its mass lie on steps up to this."""
        if not self.rounded:
            return 0.0
        return float(np.quantile(self.steps_at(self.values), 0.9, method="inverted_cdf", weights=self.masses))

    def draws(self, count: float) -> float:
        """How many independent draws the levels are worth, if the whole column counts as `count`."""
        shares, count = self.masses / self.masses.sum(), count * self.kept
        if not self.rounded:
            return min(count, 1 / float(shares @ shares))
        if len(shares) < MIN_LEVELS_FOR_NOISE:
            return count
        # Empty levels are noise too. A second difference sees no more than two of them in a row.
        empty = np.clip(np.round(self.gaps / self._steps) - 1, 0, 2).astype(int)
        shares = np.insert(shares, np.repeat(np.arange(1, len(shares)), empty), 0.0)
        # The variances of the shares of n draws add up to 1 / n, and a second difference has six times that.
        return count / max(1.0, count * float(np.square(np.diff(shares, 2)).sum()) / 6)


def tidied(survey: Survey, columns: dict[int, Levels], sample: np.ndarray) -> Survey:
    """The same rows for cross-validation: rounded values are back on their levels, and rows in a heap weigh less."""
    points, weights = survey.points, survey.weights
    if heaps := _heaps_to_cut(columns, sample):
        weights = weights * np.concatenate(survey.map(_kept_of_rows, heaps))
    if strays := {k: levels.strays for k, levels in columns.items() if levels.rounded and len(levels.strays[0])}:
        points = replace(transformed(points, partial(_on_levels, strays), points.shape[1]), labels=points.all_labels)
    return Survey(points, open_source(weights, name="weights"), survey.client) if heaps or strays else survey


def relative_noise(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The relative error that arithmetic leaves in each column. Fractions that fit float32 were computed in it."""
    with np.errstate(over="ignore"):
        fits = (rows.astype(np.float32) == rows).all(axis=0)
    narrow = (fits | (dtype == np.float32)) & (rows != np.round(rows)).any(axis=0)
    return np.where(narrow, NOISE[4] * np.finfo(np.float32).eps, NOISE[8] * np.finfo(float).eps)


def _starts_of_levels(values: np.ndarray) -> np.ndarray:
    """Which distinct values begin a level. Arithmetic splits one level into several, as 0.3 − 0.1 is not 0.2."""
    if not len(gaps := np.diff(values)):
        return np.ones(1, bool)
    noise = np.minimum(SPLIT_OF_VALUE * np.abs(values[1:]), SPLIT_OF_GAP * np.quantile(gaps, 0.95))
    return np.append(True, gaps > noise)


def _kept_shares(copies: np.ndarray) -> np.ndarray:
    if len(copies) < len(NEIGHBOURS):
        return np.ones(len(copies))
    usual = np.mean([ndimage.rank_filter(copies, rank, footprint=NEIGHBOURS, mode="mirror") for rank in (1, 2)], axis=0)
    # Counts vary as Poisson's law has it, or more where rows have weights or copies.
    dispersion = max(1.0, np.median(np.abs(copies - usual) / np.sqrt(usual)) / special.ndtri(0.75))
    return np.where(copies > HEAP_RATIO * usual + HEAP_SIGMAS * dispersion * np.sqrt(usual), usual / copies, 1.0)


def _heaps_to_cut(columns: dict[int, Levels], sample: np.ndarray) -> dict[int, Lookup]:
    """The heaps of each column. In sparse data nearly every row is in some heap, so the later columns keep theirs."""
    heaps, kept = {}, np.ones(len(sample))
    for column, levels in columns.items():
        if len(levels.heaps[0]):
            left = np.minimum(kept, _looked_up(sample[:, column], levels.heaps, 1.0))
            if len(columns) == 1 or left.mean() >= MIN_UNHEAPED_SHARE:
                heaps[column], kept = levels.heaps, left
    return heaps


def _kept_of_rows(rows: np.ndarray, heaps: dict[int, Lookup]) -> np.ndarray:
    return np.min([_looked_up(rows[:, column], lookup, 1.0) for column, lookup in heaps.items()], axis=0)


def _on_levels(strays: dict[int, Lookup], rows: np.ndarray, *_: object) -> np.ndarray:
    rows = rows.astype(np.float64)
    for column, lookup in strays.items():
        rows[:, column] = _looked_up(rows[:, column], lookup, rows[:, column])
    return rows


def _looked_up(values: np.ndarray, lookup: Lookup, default: np.ndarray | float) -> np.ndarray:
    keys, numbers = lookup
    places = np.searchsorted(keys, values) % len(keys)
    return np.where(keys[places] == values, numbers[places], default)
