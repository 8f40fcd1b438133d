"""Read a column of any type as numbers or as words, where a cell that is neither must not stop the reading."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmrhbe.formats import text
from dmrhbe.formats.cells import Cells, as_numbers, decoded, printable
from dmrhbe.formats.columns import clean_name
from dmrhbe.formats.markers import Markers

TRUTHS = {"false": 0.0, "true": 1.0}


def holds_numbers(kind: pa.DataType) -> bool:
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_duration
    return any(test(kind) for test in tests)


@dataclass(frozen=True)
class Spelling:
    """How a table writes numbers as text, and how it marks missing values."""

    decimal: str = "."
    grouped: bool = False  # Whether the other mark may separate thousands.
    markers: Markers = Markers()

    def numbers(self, cells: Cells) -> tuple[np.ndarray, list[tuple[str, int]]]:
        """Return float64, with NaN for a missing value or for text. Also return each such text, with its count."""
        cells = decoded(cells)
        if pa.types.is_duration(cells.type):
            return cells.to_numpy() / np.timedelta64(1, "s"), []
        if holds_numbers(cells.type):
            return np.asarray(as_numbers(cells, self.markers), np.float64), []
        spelt = printable(cells).cast(pa.string())
        if self.decimal == "." and not self.markers:
            try:
                return pc.if_else(pc.equal(spelt, ""), None, spelt).cast(pa.float64()).to_numpy(), []
            except pa.ArrowInvalid:
                pass
        words, codes = self.words(spelt)
        values, counts = np.array([*map(self.number, words), np.nan]), np.bincount(codes + 1, minlength=len(words) + 1)
        return values[codes], [(words[i], int(counts[i + 1])) for i in np.flatnonzero(np.isnan(values[:-1]))]

    def words(self, cells: Cells) -> tuple[list[str], np.ndarray]:
        """Return the distinct cells as text, and each cell's place among them, or −1 for a missing value."""
        encoded, found = printable(cells).cast(pa.string()).combine_chunks().dictionary_encode(), dict[str, int]()
        # Differences that nobody can see do not make another word.
        words = map(clean_name, encoded.dictionary.to_pylist())
        places = [-1 if self._is_missing(word) else found.setdefault(word, len(found)) for word in words]
        return list(found), np.array([*places, -1])[encoded.indices.fill_null(-1).to_numpy()]

    def number(self, word: str) -> float:
        """NaN if the word is no number."""
        if (value := text.number(word, self.decimal, self.grouped)) is not None:
            return value
        infinite = word.lower().lstrip("+-") in ("inf", "infinity") and word[1] not in "+-"
        return float(word) if infinite else TRUTHS.get(word.lower(), np.nan)

    def _is_missing(self, word: str) -> bool:
        return self.markers.is_missing(word) or bool(self.markers.numbers and self.markers.is_marker(self.number(word)))
