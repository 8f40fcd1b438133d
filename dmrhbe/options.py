"""The options of a call, checked once."""

from __future__ import annotations

import difflib
import operator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.kernels.base import finite_number
from dmrhbe.methods.choice import METHODS
from dmrhbe.stores.location import PathLike

GUARANTEES = ("audited", "worst_case")


def whole_number(value: Any, name: str, least: int) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}") from None
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}")
    return number


@dataclass(frozen=True)
class Options:
    rtol: float = 0.1
    confidence: float = 0.95
    floor: float = 0.0
    method: str = "auto"
    seed: int = 0
    guarantee: str = "audited"
    out: PathLike | None = None
    overwrite: bool = False
    progress: bool | None = None

    def __post_init__(self) -> None:
        for name in ("rtol", "confidence", "floor"):
            object.__setattr__(self, name, finite_number(getattr(self, name), name))
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", 0))
        if not 0 <= self.rtol < 1:
            raise InputError(f"rtol must be at least 0 and under 1, not {self.rtol:g}: 0.1 means 10%")
        if not 0 < self.confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, not {self.confidence:g}; for certainty use rtol=0")
        if self.floor < 0:
            raise InputError(f"floor must not be negative, not {self.floor:g}")
        for name, choices in (("method", ("auto", *METHODS)), ("guarantee", GUARANTEES)):
            if not isinstance(getattr(self, name), str) or getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}")

    @classmethod
    def of(cls, caller: str, options: dict[str, Any], *others: str) -> Options:
        """From the keywords of a call that also takes the `others`."""
        known = [*others, *(field.name for field in fields(cls))]
        for name in options.keys() - set(known):
            close = difflib.get_close_matches(name, known, 1, 0.5)
            advice = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(known)}"
            raise TypeError(f"{caller}() has no option {name!r}: {advice}")
        return cls(**options)

    @property
    def exact(self) -> bool:
        return self.rtol == 0 or self.method == "exact"


def checked_row_numbers(rows: Any, count: int) -> np.ndarray:
    """A checked copy of `rows=`."""
    if np.ma.is_masked(rows):
        raise InputError("rows has masked entries")
    numbers = np.array(rows)
    if numbers.ndim != 1 or not len(numbers):
        raise InputError(f"rows must be a list of at least one row number, not of shape {numbers.shape}")
    if numbers.dtype.kind not in "iu":
        hint = "; for a mask, pass numpy.flatnonzero(mask)" if numbers.dtype == bool else ""
        raise InputError(f"rows must be whole numbers, not {numbers.dtype}{hint}")
    if (outside := (numbers < 0) | (numbers >= count)).any():
        raise InputError(f"row {numbers[outside][0]} is out of range: the rows are 0 to {count - 1:,}")
    return numbers.astype(np.int64)
