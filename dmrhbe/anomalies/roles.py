"""Tell from a sample what each column holds. Only numbers and categories say how alike two rows are."""

from __future__ import annotations

import re
from enum import Enum

import numpy as np
import pyarrow as pa

from dmrhbe.formats.cells import decoded
from dmrhbe.formats.columns import COUNTED_ROWS, is_id_name, quoted
from dmrhbe.formats.extensions import PERIOD, extension_name
from dmrhbe.formats.mixed import MixedTable
from dmrhbe.formats.spelling import Spelling, holds_numbers
from dmrhbe.formats.text import is_number

MOSTLY = 0.9  # A column of text holds numbers, or dates, if this share of its cells do.
MAX_DISTINCT_SHARE = 0.5  # If more of its cells differ, a column of text is no category.
_TIME = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?( ?(Z|UTC|[+-]\d\d(:?\d\d)?))?"
_DAY = r"\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ][A-Z]{3,9}[- ]\d{2,4}|[A-Z]{3,9} \d\d?, \d{4}"
_DATE = re.compile(rf"({_DAY})([T ]{_TIME})?|{_TIME}", re.IGNORECASE)


class Role(Enum):
    NUMBER = "numbers"
    CATEGORY = "categories"
    ID = "ids"
    DATE = "dates"
    TEXT = "free text"
    UNCLEAR = "numbers whose decimal mark is unclear"
    EMPTY = "empty"
    OTHER = "neither numbers nor text"

    @property
    def useful(self) -> bool:
        return self in (Role.NUMBER, Role.CATEGORY)


def role_of(table: MixedTable, name: str, sample: pa.ChunkedArray, chosen: bool) -> Role:
    """The sample is in the order of the rows. A column that the caller has `chosen` is never an id or free text."""
    may_be_id = table.named and not chosen
    if may_be_id and (name in table.index or is_id_name(name)):
        return Role.ID
    kind = decoded(sample).type
    if holds_numbers(kind):
        return _of_numbers(table.spelling.numbers(sample)[0], table.count, may_be_id)
    if pa.types.is_temporal(kind) or extension_name(kind) == PERIOD:
        return Role.DATE
    if not (pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_null(kind)):
        return Role.OTHER
    words, codes = table.spelling.words(sample)
    if not words:
        return Role.EMPTY
    if pa.types.is_dictionary(sample.type) and 2 * len(words) <= max(len(sample), COUNTED_ROWS):
        return Role.CATEGORY
    shares = np.bincount(codes[codes >= 0]) / (codes >= 0).sum()
    if _are_numbers(table.spelling, words, shares):
        return _of_numbers(table.spelling.numbers(sample)[0], table.count, may_be_id)
    if shares @ [is_number(word) and not word.isdecimal() for word in words] >= 1 / 2:
        return Role.UNCLEAR
    if shares @ [bool(_DATE.fullmatch(word)) for word in words] >= MOSTLY:
        return Role.DATE
    filled = int((codes >= 0).sum())
    if chosen or len(words) <= MAX_DISTINCT_SHARE * filled or len(words) < min(filled, COUNTED_ROWS // 2):
        return Role.CATEGORY
    return Role.ID if len(words) == len(sample) and np.mean([word.count(" ") for word in words]) < 2 else Role.TEXT


def left_out(roles: dict[str, Role]) -> str:
    """Name the columns that are of no use, by their roles."""
    names = {role: [quoted(name) for name in roles if roles[name] is role] for role in Role if not role.useful}
    return "; ".join(f"{', '.join(some)} ({role.value})" for role, some in names.items() if some)


def _are_numbers(spelling: Spelling, words: list[str], shares: np.ndarray) -> bool:
    """Codes such as 007 are not."""
    padded = any(re.fullmatch(r"0\d+", word) for word in words)
    return not padded and shares @ ~np.isnan([spelling.number(word) for word in words]) >= MOSTLY


def _of_numbers(values: np.ndarray, count: int, may_be_id: bool) -> Role:
    """Whole numbers are ids if they rise from row to row, or if they count the rows in any order."""
    if np.isnan(values).all():
        return Role.EMPTY
    if may_be_id and len(values) >= COUNTED_ROWS and np.isfinite(values).all() and (values == values.round()).all():
        counting = np.ptp(values) < count and len(np.unique(values)) == len(values)
        if counting or (np.diff(values) > 0).all():
            return Role.ID
    return Role.NUMBER
