"""What every table reader shares: which columns play which part, and the table that comes out."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dmrhbe.errors import InputError
from dmrhbe.formats.fingerprints import Digest
from dmrhbe.formats.markers import Markers
from dmrhbe.formats.suspects import Doubt, Sketch, marker_doubts, total_doubts
from dmrhbe.formats.text import NoTableError

MAX_COLUMNS = 20_000  # each has a fixed cost, so wider data belong in an array
# A table whose numbers take more than this is left on disk, and read again piece by piece.
MEMORY_BYTES = 256 * 2**20
COUNTED_ROWS = 20  # fewer may count up by chance
SKIP_ADVICE = {
    "python": "fill it in, or pass a data frame without such rows or without the column",
    "command": "fill it in, leave the column out with --columns, or drop such rows with --skip-incomplete",
}
COLUMN_ADVICE = {
    "python": "choose columns: name those that hold the numbers in columns= of build, or pass a data frame of those",
    "command": "choose columns with --columns, or carry this one with --id or --keep",
}
CALCULATE_ADVICE = "open the file in a spreadsheet program, have it recalculate, and save it"
MARKER_ADVICE = {
    "python": "if it marks a missing value, declare it with missing=",
    "command": "if it marks a missing value, declare it with --missing",
}


@dataclass(frozen=True)
class Request:
    """The caller's choice of columns, each by name or by its place counted from 1."""

    columns: Sequence[str] | None = None  # by default, all that have no other part
    weights: str | None = None
    id: str | None = None
    keep: Sequence[str] = ()  # carried as the id is; one that holds measurements remains a coordinate too
    carry: bool = True  # if not, `id` and `keep` speak of another table, and this one may lack them
    # The names of another table's columns: take those, or every column where this table names none.
    match: Sequence[str] | None = None
    skip_incomplete: bool = False
    last: str | None = None  # no coordinate, but read as one more column of the points
    missing: Markers = Markers()
    may_lack_kept: bool = False  # whether to carry only those of the kept columns that the table has
    read_kept: bool = True  # If not, the kept columns are found, but their cells are left unread.
    digested: bool = False  # whether to take a `Digest` of the points

    @property
    def names(self) -> list[str]:
        """The columns that this table is asked to have."""
        carried = [self.id, *(() if self.may_lack_kept else self.keep)] if self.carry else []
        asked = [*(self.match or self.columns or ()), self.weights, self.last, *carried]
        return [clean_name(name) for name in asked if name is not None]


@dataclass(frozen=True)
class Table:
    """A table's numbers as rows, with what travels beside them."""

    points: Any  # (n, d): a NumPy array, or a Dask array with known chunks
    columns: tuple[str, ...] | None
    count: int  # of rows in the input, with those that were dropped
    weights: np.ndarray | None = None
    carried: Mapping[str, pa.ChunkedArray] = field(default_factory=dict)  # the id, then the kept columns
    rows: np.ndarray | None = None  # the places, from 0, of the rows kept, if any were dropped
    notes: tuple[str, ...] = ()  # whatever was assumed or left out, for the command's user to read
    identifiers: tuple[str, ...] = ()  # columns that nobody chose as coordinates, and that look like ids
    warnings: tuple[str, ...] = ()  # The notes that a caller in Python must see too, in words for that caller.
    labels: tuple[str, ...] | None = None  # What a message calls each column of the points.
    selection: Selection | None = None
    digest: Digest | None = None  # It is taken only on request.


class Piece(NamedTuple):
    """A run of a table's rows."""

    points: np.ndarray | None
    weights: np.ndarray | None
    carried: dict[int, pa.ChunkedArray]
    complete: np.ndarray  # one flag for each row read; the other fields hold the complete rows only
    identifiers: frozenset[int] | None  # columns that look like ids; None if the rows are too few to tell
    sketch: Sketch | None  # It is None if no row is complete.
    empty_rows: int = 0  # So many of the dropped rows had no cell at all.
    digest: Digest | None = None

    @classmethod
    def joined(cls, pieces: Sequence[Piece]) -> Piece:
        if len(pieces) == 1:
            return pieces[0]

        def whole(arrays: list[Any]) -> Any:
            return None if any(array is None for array in arrays) else np.concatenate(arrays)

        filled = [piece for piece in pieces if piece.complete.any()] or pieces
        digests = [piece.digest for piece in pieces if piece.digest]
        verdicts = [piece.identifiers for piece in pieces if piece.identifiers is not None]
        return cls(
            whole([piece.points for piece in pieces]),
            whole([piece.weights for piece in pieces]),
            {
                column: pa.chunked_array(
                    [chunk for piece in filled for chunk in piece.carried[column].chunks], cells.type
                )
                for column, cells in filled[0].carried.items()
            },
            np.concatenate([piece.complete for piece in pieces]),
            frozenset.intersection(*verdicts) if verdicts else None,
            Sketch.joined([piece.sketch for piece in pieces]),
            sum(piece.empty_rows for piece in pieces),
            Digest.joined(digests) if digests else None,
        )


@dataclass(frozen=True)
class Selection:
    """A request, resolved to places in one table."""

    names: tuple[str, ...] | None
    points: tuple[int, ...]
    weights: int | None
    id: int | None
    kept: tuple[int, ...]
    request: Request
    lengths: Mapping[int, int] = field(default_factory=dict)  # of the columns that hold vectors
    dtype: np.dtype = np.dtype(np.float64)
    found: tuple[int, ...] = ()  # These are the kept columns, also where they are left unread.

    @property
    def skip_incomplete(self) -> bool:
        return self.request.skip_incomplete

    @property
    def missing(self) -> Markers:
        return self.request.missing

    @property
    def numeric(self) -> tuple[int, ...]:
        """The columns that must hold numbers: the points', then the weights'."""
        return self.points if self.weights is None else (*self.points, self.weights)

    @property
    def carried(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(self.kept if self.id is None else (self.id, *self.kept)))

    @property
    def found_names(self) -> tuple[str, ...]:
        return tuple(map(self._carried_name, self.found))

    @property
    def used(self) -> tuple[int, ...]:
        return tuple(sorted({*self.numeric, *self.carried}))

    @property
    def width(self) -> int:
        return sum(self.lengths.get(column, 1) for column in self.points)

    def label(self, column: int) -> str:
        """A column as a message names it."""
        return f"column {quoted(self.names[column])}" if self.names and self.names[column] else f"column {column + 1}"

    def piece(self, numbers: np.ndarray, carried: Mapping[int, pa.ChunkedArray]) -> Piece:
        """Split the `numeric` columns, in which NaN marks an empty cell."""
        gaps = np.isnan(numbers)
        # Looking row by row is many times slower than looking at all cells at once.
        complete = ~gaps.any(axis=1) if gaps.any() else np.ones(len(numbers), bool)
        identifiers = self._identifiers(numbers[:1000])
        if not complete.all():
            numbers, carried = numbers[complete], {column: cells.filter(complete) for column, cells in carried.items()}
        weights = None if self.weights is None else numbers[:, -1].astype(np.float64)
        points = np.ascontiguousarray(numbers[:, : self.width], self.dtype)
        digest = Digest.of(points) if self.request.digested else None
        return Piece(points, weights, dict(carried), complete, identifiers, Sketch.of(points), digest=digest)

    def table(
        self, where: str, points: Any, pieces: Sequence[Piece], notes: Sequence[str], doubts: Sequence[Doubt] = ()
    ) -> Table:
        """Join the pieces of a whole table."""
        empty = sum(piece.empty_rows for piece in pieces)
        if not any(piece.complete.any() for piece in pieces):
            if sum(len(piece.complete) for piece in pieces) > empty:
                raise InputError(f"{where} has no complete rows", command="leave out empty columns with --columns")
            raise NoTableError(f"{where} has no rows")
        whole = Piece.joined([piece._replace(points=None) for piece in pieces])
        count, dropped = len(whole.complete), int((~whole.complete).sum())
        labels = self._point_labels()
        doubts = [*doubts, *marker_doubts(whole.sketch, labels), *total_doubts(whole.sketch, whole.complete)]
        notes = [*notes, *(f"{doubt.fact}; {doubt.command}" for doubt in doubts)]
        if empty:
            notes.append(f"skipped rows in which every cell is empty: {empty:,}")
        if dropped > empty:
            cause = "an empty cell or a marker" if self.missing else "an empty cell"
            notes.append(f"dropped {dropped - empty:,} of {count:,} rows for {cause}")
        return Table(
            points=points,
            columns=self._point_names(where),
            count=count,
            weights=whole.weights,
            carried=self._named(whole, where),
            rows=np.flatnonzero(whole.complete) if dropped else None,
            notes=tuple(notes),
            identifiers=tuple(map(self.label, sorted(whole.identifiers or ()))),
            warnings=tuple(f"{where}: {doubt.fact}; {doubt.python}" for doubt in doubts),
            labels=labels,
            selection=self,
            digest=whole.digest,
        )

    def _point_labels(self) -> tuple[str, ...]:
        labels: list[str] = []
        for column in self.points:
            label, length = self.label(column), self.lengths.get(column)
            labels += [label] if length is None else [f"{label}[{k}]" for k in range(length)]
        return tuple(labels)

    def _point_names(self, where: str) -> tuple[str, ...] | None:
        """The numbers of a vector are called name[0], name[1], ..."""
        if self.names is None:
            return None
        names: list[str] = []
        for column in self.points:
            name = self.names[column]
            names += [f"{name}[{k}]" for k in range(self.lengths[column])] if column in self.lengths else [name]
        if self.request.match is not None and names != list(self.request.match):
            raise InputError(
                f"{where} has {len(names)} numbers a row, counting the lengths of its vectors, "
                f"where the points have {len(self.request.match)}: the vectors must be of the points' lengths"
            )
        return tuple(names)

    def _carried_name(self, column: int) -> str:
        return (self.names and self.names[column]) or ("id" if column == self.id else f"column_{column + 1}")

    def _named(self, whole: Piece, where: str) -> dict[str, pa.ChunkedArray]:
        carried = {}
        for column, cells in whole.carried.items():
            if (name := self._carried_name(column)) in carried:
                raise InputError(f"{where} has two columns named {quoted(name)} to copy; rename one")
            carried[name] = cells
        return carried

    def _identifiers(self, head: np.ndarray) -> frozenset[int] | None:
        """Whole numbers that count the rows, in any order, or that are called an id."""
        if self.request.columns is not None or self.request.match is not None or len(self.points) < 2:
            return frozenset()
        if len(head) < COUNTED_ROWS:
            return None
        found, starts = set(), np.cumsum([0, *(self.lengths.get(column, 1) for column in self.points)])
        whole = (np.isnan(head) | (head == np.round(head))).all(axis=0)
        for column, at in zip(self.points, starts, strict=False):
            if whole[at] and column not in self.lengths:
                counts = (np.diff(np.sort(head[:, at])) == 1).all()
                if counts or (self.names and is_id_name(self.names[column])):
                    found.add(column)
        return frozenset(found)


def not_a_number(place: str, cell: str, among_numbers: bool) -> InputError:
    """The error for text where a number is needed. It may be a marker, or the whole column may be text."""
    if cell.startswith("=") and len(cell) > 1:
        return InputError(f"{place}: {quoted(cell)} is a formula that was never calculated; {CALCULATE_ADVICE}")
    if among_numbers:
        advice = MARKER_ADVICE
    elif re.fullmatch(r"[\W_]*+[A-Za-z]{0,2}[\W_]*|(?i:missing|unknown|no ?data|[a-z][./][a-z]\.?)", cell):
        advice = {way: f"{COLUMN_ADVICE[way]}; or, {MARKER_ADVICE[way]}" for way in COLUMN_ADVICE}
    else:
        advice = COLUMN_ADVICE
    return InputError(f"{place}: {quoted(cell)} is not a number", **advice)


def quoted(text: str) -> str:
    """A user's text, short and on one line."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def clean_name(name: object) -> str:
    """A column's name without the differences that nobody can see."""
    return " ".join(unicodedata.normalize("NFC", str(name)).replace("\ufeff", "").replace("\u200b", "").split())


def is_index_name(name: str) -> bool:
    """Whether this is what pandas calls an index that it has written, or written and read back."""
    return re.fullmatch(r"Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__", name) is not None


def is_id_name(name: str) -> bool:
    """As in id, order_id, Order ID and orderId."""
    return re.search(r"(?i:(^|[\W_])(id|uid|idx)$|^id[\W_])|[a-z](Id|ID)$", name) is not None


def check_width(width: int, where: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(f"{where} has {width:,} columns, over the limit of {MAX_COLUMNS:,}; save it as .npy or Zarr")


def select(
    names: Sequence[str] | None,
    width: int,
    request: Request,
    where: str,
    spare: Collection[int],
    is_text: Callable[[int], bool],
) -> Selection:
    """Resolve a request. The `spare` columns, such as an index, are used only where it names them."""
    finder = Finder(names, width, where)
    weights = None if request.weights is None else finder.find(request.weights)
    last = [] if request.last is None else [finder.find(request.last)]
    ids = [] if request.id is None else [request.id]
    find = finder.find_all if request.carry else finder.find_present
    identifiers, kept = find(ids), (finder.find_present if request.may_lack_kept else find)(request.keep)
    if request.match is not None and names is not None:
        wanted = list(dict.fromkeys(map(finder.holder, request.match)))
        points = [finder.find(name, by_place=False) for name in wanted]
        # Spelt as the other table has them, so that they match wherever they are compared again.
        spelling = dict(zip(points, wanted, strict=True))
        names = [spelling.get(column, name) for column, name in enumerate(names)]
    elif request.columns is not None:
        points = finder.find_all([request.columns] if isinstance(request.columns, str) else request.columns)
    else:
        labels = [column for column in kept if is_text(column) or (names and is_id_name(names[column]))]
        others = {*spare, weights, *identifiers, *labels, *last}
        points = [column for column in range(width) if column not in others]
    identifier = identifiers[0] if identifiers and request.carry else None
    found = tuple(dict.fromkeys(kept)) if request.carry else ()
    parts = (*points, *last), weights, identifier, found if request.read_kept else ()
    selection = Selection(tuple(names) if names else None, *parts, request, found=found)
    if not points:
        raise InputError(f"{where} has no column left for the points")
    for label, count in Counter(map(selection.label, selection.points)).items():
        if count > 1:
            raise InputError(f"{where}: {label} occurs {count} times among the points' columns")
    return selection


class Finder:
    """It finds a column by its name, in any case, or by its place from 1."""

    def __init__(self, names: Sequence[str] | None, width: int, where: str) -> None:
        self.names, self.width, self.where = names, width, where
        self.exact: dict[str, list[int]] = {}
        self.folded: dict[str, list[int]] = {}
        for column, name in enumerate(names or ()):
            self.exact.setdefault(name, []).append(column)
            self.folded.setdefault(name.casefold(), []).append(column)

    def holder(self, name: str) -> str:
        """The column that holds this coordinate: its own, or for name[3] the column of vectors."""
        vector = re.fullmatch(r"(.*)\[\d+\]", name)
        return vector[1] if vector and clean_name(name).casefold() not in self.folded else name

    def find_all(self, wanted: Sequence[str]) -> list[int]:
        return [self.find(name) for name in wanted]

    def find_present(self, wanted: Sequence[str]) -> list[int]:
        return [column for name in wanted for column in self.folded.get(clean_name(name).casefold(), ())]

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
