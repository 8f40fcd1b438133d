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
from dmrhbe.formats.columns import SKIP_ADVICE, Piece, Request, Selection, Table, clean_name, quoted, select
from dmrhbe.formats.dialect import Layout, TextOptions, decimal_mark, sniff

_BLOCK_BYTES = 16 * 2**20


def read_delimited(path: str, request: Request, options: TextOptions, memory_bytes: int) -> Table:
    """Check the whole file in one pass. Numbers past `memory_bytes` are not kept: Dask reads their blocks again."""
    with plain.opened(path) as file:
        encoding, start = plain.detect_encoding(file.read(4096), path, options.encoding)
    try:
        try:
            return _read(path, encoding, start, request, options, memory_bytes)
        except UnicodeDecodeError as error:
            if start or options.encoding or encoding != "utf-8":
                raise
            plain.refuse_mixed_encodings(error, path)
            encoding = plain.guess_code_page(error.object[max(0, error.start - 100) :])
        table = _read(path, encoding, start, request, options, memory_bytes)
    except UnicodeError as error:
        reason = getattr(error, "reason", error)
        raise InputError(f"{path} is not {encoding} text ({reason}); state its encoding with --encoding") from None
    note = f"is not UTF-8, and was read as {encoding}; if names or ids look wrong, state --encoding"
    return replace(table, notes=(note, *table.notes))


def _read(path: str, encoding: str, start: int, request: Request, options: TextOptions, memory_bytes: int) -> Table:
    head = "".join(block[0] for block in itertools.islice(plain.blocks(path, encoding, start, plain.MAX_LINE), 4))
    asked = [*(request.match or request.columns or ()), request.weights, request.id]
    layout, rows = sniff(head, path, options, [clean_name(name) for name in asked if name is not None])
    selection = select(layout.names, layout.width, request, path, layout.blank | layout.index)
    decimal = (
        (options.decimal, True) if options.decimal else decimal_mark(rows, selection.numeric, layout.delimiter, path)
    )
    parser = _Parser(path, encoding, layout, selection, *decimal)

    # A compressed file cannot be entered in the middle, so its numbers stay in memory.
    limit = math.inf if path.lower().endswith(plain.COMPRESSED) else memory_bytes
    pieces: list[Piece] = []
    chunks, held, empty_rows = [], 0, 0
    totals = _Totals()
    for text, offset, line in plain.blocks(path, encoding, start, min(_BLOCK_BYTES, max(memory_bytes, 64))):
        piece, empty = parser.parse(text, line)
        shape = (int(piece.complete.sum()), len(selection.points))
        if shape[0]:
            chunks.append((offset, len(text.encode(encoding)), line, shape))
            totals.add(piece, text)
        pieces.append(piece)
        held, empty_rows = held + 8 * math.prod(shape), empty_rows + empty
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
    return selection.table(path, points, pieces, notes + totals.notes(path))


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
    path: str
    encoding: str
    layout: Layout
    selection: Selection
    decimal: str
    grouped: bool

    def reread(self, offset: int, length: int, line: int, shape: tuple[int, int]) -> np.ndarray:
        """One block's points, on a worker."""
        with plain.opened(self.path) as file:
            file.seek(offset)
            data = file.read(length)
        points = self.parse(data.decode(self.encoding, "replace"), line)[0].points if len(data) == length else None
        if points is None or points.shape != shape:
            raise InputError(f"{self.path} changed while it was in use, near line {line:,}")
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
        types = {str(column): pa.string() for column in (*layout.blank, selection.id) if column is not None}
        types |= {str(column): pa.float64() for column in selection.numeric}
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
        numbers = np.column_stack([table[str(column)].to_numpy() for column in selection.numeric])
        gaps = sum(table[str(column)].null_count for column in selection.numeric) if selection.skip_incomplete else 0
        if numbers.size - np.isfinite(numbers).sum() != gaps:
            return None
        if selection.weights is not None and (numbers[:, -1] < 0).any():
            return None
        if any(table[str(column)].unique().to_pylist() != [""] for column in layout.blank):
            return None
        ids = None if selection.id is None else pc.utf8_trim_whitespace(table[str(selection.id)]).combine_chunks()
        return selection.piece(numbers, ids)

    def _parse_by_cell(self, text: str, first_line: int) -> tuple[Piece, int]:
        layout, selection = self.layout, self.selection
        columns, spare = selection.numeric, sorted(layout.blank - {*selection.numeric, selection.id})
        least = max(set(range(layout.width)) - set(spare)) + 1
        numbers: list[float] = []
        ids, empty_rows = [], 0
        for line, cells in plain.records(text, layout.delimiter, first_line, self.path):
            if not any(cells) and layout.width > 1:
                empty_rows += 1
                continue
            if layout.is_comment(cells):
                continue
            if len(cells) < least or any(cells[layout.width :]):
                raise InputError(
                    f"{self.path}, line {line:,} has {len(cells)} cells where the table has {layout.width}: "
                    + quoted(layout.delimiter.join(cells))
                )
            for column in spare:
                if column < len(cells) and cells[column]:
                    raise InputError(f"{self.path}, line {line:,}: column {column + 1} has a value but no name")
            numbers.extend([self._value(cells[column], line, column) for column in columns])
            if selection.id is not None:
                ids.append(cells[selection.id])
        matrix = np.array(numbers, np.float64).reshape(-1, len(columns))
        return selection.piece(matrix, None if selection.id is None else pa.array(ids, pa.string())), empty_rows

    def _value(self, cell: str, line: int, column: int) -> float:
        value = plain.number(cell, self.decimal, self.grouped)
        if value is not None and math.isfinite(value) and (value >= 0 or column != self.selection.weights):
            return value
        if plain.is_missing(cell):
            if self.selection.skip_incomplete:
                return math.nan
            problem = f"the cell is {f'{cell!r}, a missing value' if cell else 'empty'}; {SKIP_ADVICE}"
        elif value is not None or cell.lower().lstrip("+-") in ("inf", "infinity"):
            negative = value is not None and math.isfinite(value)
            problem = f"{quoted(cell)} is {'a negative weight' if negative else 'not finite'}"
        elif plain.is_number(cell):
            problem = f"{quoted(cell)} does not fit the decimal mark {self.decimal!r}; state the mark with --decimal"
        elif column in self.layout.numeric:
            problem = f"{quoted(cell)} is not a number"
        else:
            problem = f"{quoted(cell)} is not a number; choose columns with --columns, or carry this one with --id"
        raise InputError(f"{self.path}, line {line:,}, {self.selection.label(column)}: {problem}")
