"""Read CSV, TSV and blank-separated text in blocks of whole records."""

import io
import itertools
import math
import re
from dataclasses import dataclass, replace

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dmrhbe.errors import InputError
from dmrhbe.formats import text as plain
from dmrhbe.formats.columns import (
    COLUMN_ADVICE,
    SKIP_ADVICE,
    Piece,
    Request,
    Selection,
    Table,
    clean_name,
    quoted,
    select,
)
from dmrhbe.formats.dialect import Layout, TextOptions, decimal_mark, sniff

_BLOCK_BYTES = 16 * 2**20  # of text that one task parses, which bounds its memory


def read_delimited(file: plain.TextFile, request: Request, options: TextOptions, memory_bytes: int) -> Table:
    """Check the whole file in one pass. Numbers past `memory_bytes` are not kept: Dask reads their blocks again."""
    path = file.name
    with file.opened() as stream:
        encoding, start = plain.detect_encoding(stream.read(4096), path, options.encoding)
    try:
        try:
            return _read(file, encoding, start, request, options, memory_bytes)
        except UnicodeDecodeError as error:
            if start or options.encoding or encoding != "utf-8":
                raise
            plain.refuse_mixed_encodings(error, path)
            encoding = plain.guess_code_page(error.object[max(0, error.start - 100) :])
        table = _read(file, encoding, start, request, options, memory_bytes)
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise InputError(f"{path} is not {encoding} text ({reason})", **plain.ENCODING_ADVICE) from None
    note = f"is not UTF-8, and was read as {encoding}; if names or ids look wrong, state --encoding"
    return replace(table, notes=(note, *table.notes))


def _read(
    file: plain.TextFile, encoding: str, start: int, request: Request, options: TextOptions, memory_bytes: int
) -> Table:
    path = file.name
    head = "".join(block[0] for block in itertools.islice(plain.blocks(file, encoding, start, plain.MAX_LINE), 4))
    carried = [request.id, *request.keep] if request.carry else []
    asked = [*(request.match or request.columns or ()), request.weights, request.last, *carried]
    layout, rows = sniff(head, path, options, [clean_name(name) for name in asked if name is not None])

    def is_text(column: int) -> bool:
        """Codes such as 007 are text too."""
        padded = any(re.fullmatch(r"0\d+", cells[column]) for _, cells in rows)
        return padded or column not in layout.numeric | layout.truths

    selection = select(layout.names, layout.width, request, path, layout.blank | layout.index, is_text)
    stated = options.decimal and (options.decimal, options.grouped)
    decimal = stated or decimal_mark(rows, selection.numeric, layout.delimiter, path)
    worded = frozenset(k for k in layout.truths if any(plain.truth(cells[k]) is not None for _, cells in rows))
    parser = _Parser(file, encoding, layout, selection, worded, *decimal)

    # A compressed file cannot be entered in the middle, so its numbers stay in memory.
    limit = math.inf if file.compression else memory_bytes
    pieces: list[Piece] = []
    chunks, held, empty_rows = [], 0, 0
    totals = _Totals()
    for text, offset, line in plain.blocks(file, encoding, start, min(_BLOCK_BYTES, max(memory_bytes, 64))):
        piece, empty = parser.parse(text, line)
        shape = (int(piece.complete.sum()), len(selection.points))
        if shape[0]:
            chunks.append((offset, len(text.encode(encoding)), line, shape))
            totals.add(piece, text)
        pieces.append(piece)
        held, empty_rows = held + 8 * math.prod(shape), empty_rows + empty
        if file.compression:
            file.check_size(held)
        if held > limit:
            pieces = [piece._replace(points=None) for piece in pieces]
    if held > limit:
        reread = dask.delayed(parser.reread, pure=False)
        points = da.concatenate([da.from_delayed(reread(*chunk), chunk[-1], np.float64) for chunk in chunks])
    else:
        points = np.concatenate([piece.points for piece in pieces if piece.points is not None])
    notes = [note for note in layout.notes if selection.id not in layout.index or "index" not in note]
    if empty_rows:
        notes.append(f"skipped rows in which every cell is empty: {empty_rows:,}")
    return selection.table(path, points, pieces, notes + totals.notes(path), empty_rows)


class _Totals:
    """Watches for a spreadsheet's last row of sums, which would pass for a far outlier."""

    def __init__(self) -> None:
        self.rows, self.sums, self.last, self.line = 0, np.zeros(1), np.zeros(1), ""

    def add(self, piece: Piece, text: str) -> None:
        assert piece.points is not None
        self.rows, self.sums = self.rows + len(piece.points), self.sums + piece.points.sum(axis=0)
        self.last = piece.points[-1].copy()
        self.line = text[-plain.MAX_LINE :].rstrip(" \t\r\n,;").splitlines()[-1]

    def notes(self, path: str) -> list[str]:
        summed = np.isclose(self.sums - self.last, self.last, rtol=1e-4, atol=0) & (self.last != 0)
        if self.rows > 2 and summed.any() and re.search(r"\b(totals?|sum|summe|gesamt)\b", self.line, re.IGNORECASE):
            raise InputError(f"{path} ends in a row of totals, {quoted(self.line)}; delete that row")
        if self.rows > 4 and summed.all():
            return ["its last row is the sum of the others, and was taken as a point; if it is a total, delete it"]
        return []


@dataclass(frozen=True)
class _Parser:
    file: plain.TextFile
    encoding: str
    layout: Layout
    selection: Selection
    worded: frozenset[int]  # columns in which the first rows say True or False
    decimal: str
    grouped: bool

    def reread(self, offset: int, length: int, line: int, shape: tuple[int, int]) -> np.ndarray:
        """One block's points, on a worker."""
        with self.file.opened() as stream:
            stream.seek(offset)
            data = stream.read(length)
        points = self.parse(data.decode(self.encoding, "replace"), line)[0].points if len(data) == length else None
        if points is None or points.shape != shape:
            raise InputError(f"{self.file.name} changed while it was in use, near line {line:,}")
        return points

    def parse(self, text: str, line: int) -> tuple[Piece, int]:
        """A block's rows, and how many rows of empty cells it had."""
        if line < self.layout.data_line:
            lines = io.StringIO(text, newline="")
            line += sum(1 for _ in itertools.islice(lines, self.layout.data_line - line))
            text = lines.read()
        if (piece := self._parse_clean(text)) is not None:
            return piece, 0
        return self._parse_by_cell(text, line)

    def _parse_clean(self, text: str) -> Piece | None:
        """Arrow's parser, for a block with nothing to explain or forgive; else None."""
        layout, selection = self.layout, self.selection
        if text.startswith("#") or any(mark in text for mark in ("\n#", "\r#", ' "', "\ufeff", "\x1a")):
            return None
        if text.count('"') % 2 or selection.id in selection.numeric or (layout.width == 1 and '""' in text):
            return None
        types = {str(column): pa.string() for column in (*layout.blank, *selection.carried)}
        types |= {str(column): pa.bool_() if column in self.worded else pa.float64() for column in selection.numeric}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text.encode()),
                pyarrow.csv.ReadOptions(
                    column_names=[str(column) for column in range(layout.width)],
                    use_threads=False,
                    block_size=4 * plain.MAX_LINE,
                ),
                pyarrow.csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), decimal_point=self.decimal, null_values=["NA"]
                ),
            )
        except pa.ArrowInvalid:
            return None
        numbers = np.column_stack([table[str(column)].cast(pa.float64()).to_numpy() for column in selection.numeric])
        gaps = sum(table[str(column)].null_count for column in selection.numeric) if selection.skip_incomplete else 0
        if numbers.size - np.isfinite(numbers).sum() != gaps:
            return None
        if selection.weights is not None and (numbers[:, -1] < 0).any():
            return None
        if any(table[str(column)].unique().to_pylist() != [""] for column in layout.blank):
            return None
        return self._piece(numbers, {k: pc.utf8_trim_whitespace(table[str(k)]) for k in self._verbatim})

    @property
    def _verbatim(self) -> list[int]:
        """The carried columns that stay text: all but the kept ones that are read as numbers anyway."""
        selection = self.selection
        return [column for column in selection.carried if column == selection.id or column not in selection.numeric]

    def _piece(self, numbers: np.ndarray, texts: dict[int, pa.ChunkedArray]) -> Piece:
        def cells(column: int) -> pa.ChunkedArray:
            if column in texts:
                return texts[column]
            values = numbers[:, self.selection.numeric.index(column)]
            return pa.chunked_array([values > 0 if column in self.worded else values.copy()])

        return self.selection.piece(numbers, {column: cells(column) for column in self.selection.carried})

    def _parse_by_cell(self, text: str, first_line: int) -> tuple[Piece, int]:
        layout, selection = self.layout, self.selection
        columns, spare = selection.numeric, sorted(layout.blank - {*selection.used})
        least = max(set(range(layout.width)) - set(spare)) + 1
        numbers: list[float] = []
        texts: dict[int, list[str]] = {column: [] for column in self._verbatim}
        empty_rows = 0
        for line, cells in plain.records(text, layout.delimiter, first_line, self.file.name):
            if not any(cells) and layout.width > 1:
                # It is dropped but counted, so that later rows keep their numbers.
                empty_rows += 1
                numbers.extend([math.nan] * len(columns))
                for kept in texts.values():
                    kept.append("")
                continue
            if layout.is_comment(cells):
                continue
            if len(cells) < least or any(cells[layout.width :]):
                raise InputError(
                    f"{self.file.name}, line {line:,} has {len(cells)} cells where the table has {layout.width}: "
                    + quoted(layout.delimiter.join(cells))
                )
            for column in spare:
                if column < len(cells) and cells[column]:
                    raise InputError(f"{self.file.name}, line {line:,}: column {column + 1} has a value but no name")
            numbers.extend([self._value(cells[column], line, column) for column in columns])
            for column, kept in texts.items():
                kept.append(cells[column])
        matrix = np.array(numbers, np.float64).reshape(-1, len(columns))
        return self._piece(matrix, {k: pa.chunked_array([kept], pa.string()) for k, kept in texts.items()}), empty_rows

    def _value(self, cell: str, line: int, column: int) -> float:
        value = plain.number(cell, self.decimal, self.grouped)
        if value is None and column in self.layout.truths:
            value = plain.truth(cell)
        if value is not None and math.isfinite(value) and (value >= 0 or column != self.selection.weights):
            return value
        advice: dict[str, str] = {}
        if plain.is_missing(cell):
            if self.selection.skip_incomplete:
                return math.nan
            problem, advice = f"the cell is {f'{cell!r}, a missing value' if cell else 'empty'}", SKIP_ADVICE
        elif value is not None or cell.lower().lstrip("+-") in ("inf", "infinity"):
            negative = value is not None and math.isfinite(value)
            problem = f"{quoted(cell)} is {'a negative weight' if negative else 'not finite'}"
        elif plain.is_number(cell):
            problem, advice = f"{quoted(cell)} does not fit the decimal mark {self.decimal!r}", plain.DECIMAL_ADVICE
        elif column in self.layout.numeric:
            problem = f"{quoted(cell)} is not a number"
        else:
            problem, advice = f"{quoted(cell)} is not a number", COLUMN_ADVICE
        raise InputError(f"{self.file.name}, line {line:,}, {self.selection.label(column)}: {problem}", **advice)
