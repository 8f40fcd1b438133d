"""Numbers that are probably no measurements: a marker of missing values that nobody declared, and a row of totals.

Both are judged from a small `Sketch` of the numbers, so that a table may be read in pieces on many workers.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

SAMPLE_ROWS = 1024  # A sketch keeps at most so many rows, which shows a marker in 1% of a column about ten times.
SAMPLE_VALUES = 1 << 16  # It keeps fewer rows of a wide table, so that it stays small beside its piece.
MIN_JUDGED_ROWS = 10  # Fewer rows do not show what a column's usual values are.
MIN_REPEATS = 3  # A value with no telling spelling must occur so often to be suspected.
MIN_DISTINCT_VALUES = 8  # Among fewer other values, such as the labels -1, 0 and 1, a negative one is nothing special.
GAP_SPANS = 1.5  # A marker lies so many times the others' range away from them, as 999 does from a compass's 360.
LONE_GAP_SPANS = 3.0  # A lone 999 may be a price, unless it lies so many times the others' range away from them.
TOTAL_RTOL = 1e-4  # A published total may differ by this share from the sum of its rounded terms.
MIN_TERMS = 4  # Fewer terms add up to another row by chance.
_SIMD_VALUES = 512  # NumPy reduces the rows of a matrix quickly only if they are about this long.
# Runs of nines, as in -9, 999.9 and -99.99; their neighbours -8888, -7777 and 9998; and the well logs' -999.25.
_RUNS = re.compile(r"-9|-?9{2,}(\.9+)?|-9\.9+|-?9{2,}[78]|-(6{3,}|7{2,}|8{2,})|7{4,}|8{4,}|-999\.25")
_INTEGER_LIMITS = (-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1)
_FLOAT32_ROUNDING = 2e-7  # A marker that has passed through float32 is off by less than this share.
_HUGE = 9.9e19  # Fill values such as 1e20, -1e30 and netCDF's 9.97e36 are larger than this.


class Doubt(NamedTuple):
    """What may make a result wrong, with advice in the words of each interface."""

    fact: str
    python: str
    command: str


class Sketch(NamedTuple):
    """What is kept of a matrix of finite numbers. The sketches of its pieces join into that of the whole."""

    rows: int
    sums: np.ndarray
    extremes: np.ndarray  # Its two rows hold each column's least and greatest value.
    sample: np.ndarray
    candidates: dict[int, np.ndarray]  # The first, last and largest rows may be a total. The key is the row's place.

    @classmethod
    def of(cls, matrix: np.ndarray) -> Sketch | None:
        count, width = matrix.shape
        if not count:
            return None
        extremes = np.stack([_reduced(np.minimum, matrix), _reduced(np.maximum, matrix)]).astype(np.float64)
        largest = int(matrix[:, extremes[1].argmax()].argmax())
        with np.errstate(over="ignore", invalid="ignore"):
            sums = _reduced(np.add, matrix, np.float64)
        candidates = {row: matrix[row].astype(np.float64) for row in (0, count - 1, largest)}
        return cls(count, sums, extremes, _thinned(matrix, 1.0), candidates)

    @classmethod
    def joined(cls, sketches: Sequence[Sketch | None]) -> Sketch | None:
        found = [sketch for sketch in sketches if sketch is not None]
        if not found:
            return None
        candidates: dict[int, np.ndarray] = {}
        start = 0
        for sketch in found:
            candidates |= {start + row: values for row, values in sketch.candidates.items()}
            start += sketch.rows
        extremes = np.concatenate([sketch.extremes for sketch in found])
        with np.errstate(over="ignore", invalid="ignore"):
            sums = np.sum([sketch.sums for sketch in found], axis=0)
        sample = np.concatenate([_thinned(sketch.sample, sketch.rows / start) for sketch in found])
        largest = max(candidates, key=lambda row: candidates[row].max())
        candidates = {row: candidates[row] for row in (0, start - 1, largest)}
        return cls(start, sums, np.stack([extremes.min(axis=0), extremes.max(axis=0)]), sample, candidates)

    def total(self) -> int | None:
        """The place of a row that is the sum of the others. Subtotals among them count each term twice."""
        terms = np.count_nonzero(self.sample, axis=0).max() - 1
        rows = np.array(list(self.candidates.values()))
        for copies in range(1, 1 + min(2, terms // MIN_TERMS)):
            close = np.abs(self.sums / (1 + copies) - rows) <= TOTAL_RTOL / 2 * np.abs(rows)
            if (totals := close.all(axis=1) & rows.any(axis=1)).any():
                return list(self.candidates)[totals.argmax()]
        return None

    def markers(self) -> Iterator[tuple[int, float]]:
        """Each column that seems to hold a marker, with that value."""
        if self.rows < MIN_JUDGED_ROWS:
            return
        # Most columns have extremes with many digits, and are passed over here at little cost.
        hundredths = np.clip(self.extremes, -_HUGE, _HUGE) * 100
        short = np.abs(hundredths - hundredths.round()) < _FLOAT32_ROUNDING * np.abs(hundredths)
        for column, side in np.argwhere(short.T).tolist():
            if _stands_apart(value := float(self.extremes[side, column]), self.sample[:, column]):
                yield column, value


def marker_doubts(sketch: Sketch | None, labels: Sequence[str]) -> list[Doubt]:
    """One doubt for all the markers that seem to be undeclared, so that a wide table gets one note."""
    found = list(sketch.markers()) if sketch else []
    if not found:
        return []
    spellings = list(dict.fromkeys(_spelling(value) for _, value in found))[:3]
    more = len({column for column, _ in found}) - 1
    others = f" (and {more:,} more column{'s' * (more > 1)} likewise)" * (more > 0)
    return [
        Doubt(
            f"{labels[found[0][0]]} holds {spellings[0]}, which stands apart from its other values{others}, "
            "and was taken as a number",
            f"if it marks a missing value, pass missing=[{', '.join(spellings)}]",
            f"if it marks a missing value, give {' '.join(f'--missing {each}' for each in spellings)}",
        )
    ]


def total_doubts(sketch: Sketch | None, complete: np.ndarray) -> list[Doubt]:
    """`complete` has a flag for each row of the table, which is set for those in the sketch."""
    if sketch is None or (place := sketch.total()) is None:
        return []
    ends = {0: "its first row", sketch.rows - 1: "its last row"}
    row = ends.get(place) or f"its row {np.flatnonzero(complete)[place]:,} (counting from 0)"
    advice = "if it is a total, delete it"
    return [Doubt(f"{row} is the sum of the others, and was taken as a point", advice, advice)]


def _thinned(matrix: np.ndarray, share: float) -> np.ndarray:
    """A copy of evenly spread rows, which fill this share of a sample."""
    room = min(SAMPLE_ROWS, max(2 * MIN_JUDGED_ROWS, SAMPLE_VALUES // matrix.shape[1]))
    count = min(len(matrix), math.ceil(share * room))
    return matrix[np.arange(count) * len(matrix) // count]


def _reduced(operation: np.ufunc, matrix: np.ndarray, dtype: type | None = None) -> np.ndarray:
    """One value for each column."""
    count, width = matrix.shape
    folds = max(1, min(count, _SIMD_VALUES // width))
    even = count - count % folds
    partial = operation.reduce(matrix[:even].reshape(-1, folds * width), dtype=dtype).reshape(folds, width)
    return operation.reduce(np.concatenate([partial, matrix[even:]]))


def _spelling(value: float) -> str:
    """The shortest that `Markers` takes for this value, also where it has passed through float32."""
    with np.errstate(over="ignore"):
        narrow = np.float32(value)
    if value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return str(narrow) if float(narrow) == value else f"{value:.15g}" if abs(value) < _HUGE else repr(value)


def _is_customary(value: float) -> bool:
    return abs(value) > _HUGE or value in _INTEGER_LIMITS or _RUNS.fullmatch(_spelling(value)) is not None


def _stands_apart(value: float, sample: np.ndarray) -> bool:
    """Whether a column's least or greatest value looks like a marker, beside a sample of the column."""
    customary = _is_customary(value)
    repeats = np.count_nonzero(sample == value)
    if not (customary or (value < 0 and value.is_integer() and repeats >= MIN_REPEATS)):
        return False
    others, counts = np.unique(sample[sample != value].astype(np.float64), return_counts=True)
    # A column may have several markers, which lie outside its measurements.
    low, high = 0, len(others)
    while low < high - 1 and _is_customary(float(others[low])):
        low += 1
    while low < high - 1 and _is_customary(float(others[high - 1])):
        high -= 1
    others, counts = others[low:high], counts[low:high]
    if len(others) < (1 if value < 0 else 2) or (not customary and len(others) < MIN_DISTINCT_VALUES):
        return False
    gap, span = max(others[0] - value, value - others[-1]), others[-1] - others[0]
    only_negative = value < 0 <= others[0]
    if customary:
        return bool(only_negative or gap > span * (GAP_SPANS if repeats >= MIN_REPEATS else LONE_GAP_SPANS))
    # The tail of a count, such as a temperature that just reaches -1, thins out towards its end.
    heaped = repeats >= MIN_REPEATS * counts[0]
    return bool(gap > span * GAP_SPANS or (only_negative and heaped))
