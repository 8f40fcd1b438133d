"""What every table reader shares: which columns play which part, and the table that comes out."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dmrhbe.errors import InputError

MAX_COLUMNS = 20_000
# A table whose numbers take more than this is left on disk, and read again piece by piece.
MEMORY_BYTES = 256 * 2**20
SKIP_ADVICE = "fill it in, leave the column out with --columns, or drop such rows with --skip-incomplete"


@dataclass(frozen=True)
class Request:
    """The caller's choice of columns, each by name or by its place counted from 1."""

    columns: Sequence[str] | None = None
    weights: str | None = None
    id: str | None = None
    # The names of another table's columns: take those, or every column where this table names none.
    match: Sequence[str] | None = None
    skip_incomplete: bool = False
    ignore: str | None = None  # a name that is not a coordinate, should this table have it


@dataclass(frozen=True)
class Table:
    """A table's numbers as rows, with what travels beside them."""

    points: Any  # (n, d): a NumPy array, or a Dask array with known chunks
    columns: tuple[str, ...] | None
    weights: np.ndarray | None = None
    ids: pa.ChunkedArray | None = None
    id_name: str | None = None
    rows: np.ndarray | None = None  # the places, from 0, of the rows kept, if any were dropped
    notes: tuple[str, ...] = ()  # whatever was assumed or left out, for the user to read


class Piece(NamedTuple):
    """A run of a table's rows."""

    points: np.ndarray | None
    weights: np.ndarray | None
    ids: pa.Array | None
    complete: np.ndarray  # one flag for each row read; the other fields hold the complete rows only


@dataclass(frozen=True)
class Selection:
    """A request, resolved to places in one table."""

    names: tuple[str, ...] | None
    points: tuple[int, ...]
    weights: int | None
    id: int | None
    skip_incomplete: bool

    @property
    def numeric(self) -> tuple[int, ...]:
        """The columns that must hold numbers: the points', then the weights'."""
        return self.points if self.weights is None else (*self.points, self.weights)

    def label(self, column: int) -> str:
        """A column as a message names it."""
        return f"column {quoted(self.names[column])}" if self.names and self.names[column] else f"column {column + 1}"

    def piece(self, numbers: np.ndarray, ids: pa.Array | None) -> Piece:
        """Split the `numeric` columns, in which NaN marks an empty cell."""
        complete = ~np.isnan(numbers).any(axis=1)
        if not complete.all():
            numbers, ids = numbers[complete], None if ids is None else ids.filter(complete)
        weights = None if self.weights is None else numbers[:, -1].astype(np.float64)
        return Piece(np.ascontiguousarray(numbers[:, : len(self.points)]), weights, ids, complete)

    def table(self, where: str, points: Any, pieces: Sequence[Piece], notes: Sequence[str]) -> Table:
        """Join the pieces of a whole table."""
        complete = np.concatenate([piece.complete for piece in pieces])
        if not complete.any():
            raise InputError(f"{where} has no {'complete ' if len(complete) else ''}rows")
        if dropped := int((~complete).sum()):
            notes = [*notes, f"dropped {dropped:,} of {len(complete):,} rows for an empty cell"]
        weights = [piece.weights for piece in pieces if piece.weights is not None]
        return Table(
            points=points,
            columns=self.names and tuple(self.names[column] for column in self.points),
            weights=np.concatenate(weights) if weights else None,
            ids=None if self.id is None else pa.chunked_array([piece.ids for piece in pieces if piece.complete.any()]),
            id_name=None if self.id is None else (self.names and self.names[self.id]) or "id",
            rows=np.flatnonzero(complete) if dropped else None,
            notes=tuple(notes),
        )


def quoted(text: str) -> str:
    """A user's text, short and on one line."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def clean_name(name: object) -> str:
    """A column's name without the differences that nobody can see."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").replace("\u200b", "").split())


def is_index_name(name: str) -> bool:
    """Whether this is what pandas calls an index that it has written, or written and read back."""
    return re.fullmatch(r"Unnamed: 0(\.\d+)?", name) is not None


def check_width(width: int, where: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"{where} has {width:,} columns, over the limit of {MAX_COLUMNS:,}; save it as .npy or Zarr")


def select(
    names: Sequence[str] | None, width: int, request: Request, where: str, spare: Collection[int] = ()
) -> Selection:
    """Resolve a request. The `spare` columns, such as an index, are used only where it names them."""
    finder = _Finder(names, width, where)
    weights = None if request.weights is None else finder.find(request.weights)
    identifier = None if request.id is None else finder.find(request.id)
    if request.match is not None and names is not None:
        points = [finder.find(name, by_place=False) for name in request.match]
        # Spelt as the other table has them, so that they match wherever they are compared again.
        spelling = dict(zip(points, request.match, strict=True))
        names = [spelling.get(column, name) for column, name in enumerate(names)]
    elif request.columns is not None:
        wanted = [request.columns] if isinstance(request.columns, str) else request.columns
        points = [finder.find(name) for name in wanted]
    else:
        if request.ignore is not None:
            spare = {*spare, *finder.folded.get(clean_name(request.ignore).casefold(), ())}
        points = [column for column in range(width) if column not in spare and column not in (weights, identifier)]
    selection = Selection(tuple(names) if names else None, tuple(points), weights, identifier, request.skip_incomplete)
    if not points:
        raise InputError(f"{where} has no column left for the points")
    for label, count in Counter(map(selection.label, points)).items():
        if count > 1:
            raise InputError(f"{where}: {label} occurs {count} times among the points' columns")
    return selection


class _Finder:
    def __init__(self, names: Sequence[str] | None, width: int, where: str) -> None:
        self.names, self.width, self.where = names, width, where
        self.exact: dict[str, list[int]] = {}
        self.folded: dict[str, list[int]] = {}
        for column, name in enumerate(names or ()):
            self.exact.setdefault(name, []).append(column)
            self.folded.setdefault(name.casefold(), []).append(column)

    def find(self, wanted: object, by_place: bool = True) -> int:
        name = clean_name(wanted)
        found = self.exact.get(name) or self.folded.get(name.casefold(), [])
        if len(found) > 1:
            raise InputError(f"{self.where} has {len(found)} columns named {quoted(name)}; rename all but one")
        if found:
            return found[0]
        if by_place and name.isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        missing = f"{self.where} has no column {quoted(name)}"
        if self.names is None:
            raise InputError(f"{missing}: it has no header, so its columns go by number, 1 to {self.width}")
        if close := difflib.get_close_matches(name, self.names, n=1):
            raise InputError(f"{missing}; did you mean {quoted(close[0])}?")
        listed = ", ".join(map(quoted, self.names[:12])) + (", ..." if self.width > 12 else "")
        raise InputError(f"{missing}; its columns are {listed}")
