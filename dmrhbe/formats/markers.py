"""Cells that the user declares to be missing values, such as -99.99 or ***."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.formats import text

ROUNDING = 4 * math.ulp(1.0)  # The relative error that decimal types and scaled integers leave in a number.
EXACT_INTEGERS = 2**53  # Below this, float64 holds every whole number.


@dataclass(frozen=True)
class Markers:
    """Each marker as it was spelt, and the values of those that are numbers."""

    words: frozenset[str] = frozenset()
    numbers: tuple[float, ...] = ()

    @classmethod
    def of(cls, missing: Any) -> Markers:
        """From what a caller passes as `missing`: None, one marker or several."""
        if isinstance(missing, Markers):
            return missing
        several = isinstance(missing, Collection) and not isinstance(missing, str | bytes | dict)
        given = [each for each in (missing if several else [missing]) if each is not None]
        if any(isinstance(each, bool) or not isinstance(each, str | Real) for each in given):
            raise InputError(f"missing must be a number or a text, or a list of them; got {missing!r}")
        words = [str(each).strip() for each in given]
        return cls(frozenset(words), tuple(value for value in map(_value_of, words) if not math.isnan(value)))

    def __bool__(self) -> bool:
        return bool(self.words)

    def is_missing(self, cell: str) -> bool:
        """Whether a cell of text spells a marker, or one of the words such as NA that always mean a missing value."""
        return text.is_missing(cell) or cell in self.words

    def is_marker(self, value: float) -> bool:
        """What `among` says of one number, without the cost of an array."""
        return bool(self.numbers) and any(low <= value <= high for low, high in self._ranges)

    def among(self, values: np.ndarray) -> np.ndarray:
        """One flag for each number, which is set where it is a marker. True and False never are."""
        found = np.zeros(values.shape, bool)
        for number in self.numbers if values.dtype.kind in "iuf" else ():
            for low, high in _stored_ranges(number, values.dtype):
                found |= (values >= np.float64(low)) & (values <= np.float64(high))
        return found

    def blanked(self, values: np.ndarray) -> np.ndarray:
        """The numbers with NaN for each marker. The caller's array is left as it is."""
        return np.where(found, np.nan, values) if self.numbers and (found := self.among(values)).any() else values

    @cached_property
    def _ranges(self) -> list[tuple[float, float]]:
        return [each for number in self.numbers for each in _stored_ranges(number, np.dtype(np.float64))]


def _value_of(word: str) -> float:
    """NaN for a marker that is no number. A decimal comma is understood."""
    for decimal in ".,":
        if (value := text.number(word, decimal)) is not None:
            return value
    with contextlib.suppress(ValueError):
        return float(word)
    return math.nan


def _stored_ranges(number: float, dtype: np.dtype) -> list[tuple[float, float]]:
    """The least and the greatest value of this type, for each form that the number may have taken on its way."""
    whole = number.is_integer() and abs(number) < EXACT_INTEGERS
    if dtype.kind != "f" or math.isinf(number) or (whole and dtype.itemsize >= 8):
        return [(number, number)]
    with np.errstate(over="ignore"):
        narrow = float((dtype.type if dtype.itemsize < 8 else np.float32)(number))
    slack = ROUNDING * abs(number)
    near = (number - slack, number + slack)
    return [near, (narrow, narrow)] if math.isfinite(narrow) and narrow != 0 else [near]
