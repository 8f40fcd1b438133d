"""Read CSV, TSV and blank-separated text in blocks of whole records."""

import io
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dmrhbe.errors import InputError
from dmrhbe.formats import text as plain
from dmrhbe.formats.columns import (
    MARKER_ADVICE,
    SKIP_ADVICE,
    Piece,
    Request,
    Selection,
    Table,
    not_a_number,
    quoted,
    select,
)
from dmrhbe.formats.dialect import Layout, TextOptions, decimal_mark, sniff
from dmrhbe.formats.markers import Markers
from dmrhbe.formats.scanning import Text, TextColumns
from dmrhbe.formats.suspects import TOTAL_RTOL, Doubt, Sketch

_EDGE_LINES = 8  # At the end of a table, so many lines may be totals, averages and footnotes.
_TOTAL = re.compile(r"\b(totals?|sum|summe|gesamt|insgesamt|totale|totaal)\b", re.IGNORECASE)
_SUMMARY = re.compile(rf"(grand |sub-?)?({_TOTAL.pattern}|subtotal|average|avg|mean|median)\W*", re.IGNORECASE)


def read_delimited(text: Text, request: Request, options: TextOptions, memory_bytes: int) -> Table:
    """Check the whole file in one pass."""
    path = text.name
    layout, rows = sniff(text.head(), path, options, request.names, request.missing)

    def is_text(column: int) -> bool:
        """Codes such as 007 are text too."""
        padded = any(re.fullmatch(r"0\d+", cells[column]) for _, cells in rows)
        return padded or column not in layout.numeric | layout.truths

    selection = select(layout.names, layout.width, request, path, layout.blank | layout.index, is_text)
    stated = options.decimal and (options.decimal, options.grouped)
    decimal = stated or decimal_mark(rows, selection.numeric, layout, path)
    worded = frozenset(k for k in layout.truths if any(plain.truth(cells[k]) is not None for _, cells in rows))
    parser = _Parser(path, layout, selection, worded, *decimal)
    points, pieces, tail = text.scan(parser.parse, memory_bytes)
    notes = [note for note in layout.notes if selection.id not in layout.index or "index" not in note]
    edges = [cells for _, cells in rows[:1]] + _last_records(tail, layout.delimiter)
    return selection.table(path, points, pieces, notes, _labelled_summaries(edges, parser, pieces))


def text_columns(text: Text, options: TextOptions, missing: Markers) -> TextColumns:
    layout, rows = sniff(text.head(), text.name, options, (), missing)
    stated = options.decimal and (options.decimal, options.grouped)
    decimal = stated or decimal_mark(rows, sorted(layout.numeric), layout, text.name)
    columns = [column for column in range(layout.width) if column not in layout.blank]
    names = layout.names and tuple(layout.names[column] for column in columns)
    notes = tuple(note for note in layout.notes if "index" not in note)
    index = frozenset(map(columns.index, layout.index))
    return TextColumns(names, len(columns), partial(_as_words, text.name, layout, columns), index, *decimal, notes)


def _as_words(path: str, layout: Layout, columns: list[int], text: str, line: int) -> pa.Table:
    """Return these columns of a block as text. Empty rows at its end, which spreadsheets leave, are dropped."""
    text, line = _from_data_line(layout, text, line)
    names = [str(column) for column in columns]
    table = _by_arrow(layout, text, dict.fromkeys(map(str, range(layout.width)), pa.string()), ".", [])
    if table is None or any(table[str(column)].unique().to_pylist() != [""] for column in layout.blank):
        rows = [cells for _, cells in _checked_records(path, layout, text, line, sorted(layout.blank))]
        table = pa.table([pa.array([row[k] if row else "" for row in rows], pa.string()) for k in columns], names)
    table, end = table.select(names), len(table)
    while end and len(columns) > 1 and not any(cells[end - 1].as_py() for cells in table.columns):
        end -= 1
    return table[:end]


def _from_data_line(layout: Layout, text: str, line: int) -> tuple[str, int]:
    if line < layout.data_line:
        lines = io.StringIO(text, newline="")
        line += sum(1 for _ in itertools.islice(lines, layout.data_line - line))
        text = lines.read()
    return text, line


def _by_arrow(
    layout: Layout, text: str, types: dict[str, pa.DataType], decimal: str, gaps: list[str]
) -> pa.Table | None:
    """Arrow's parser, for a block with nothing to explain or forgive; else None. Columns are named by their places."""
    if text.startswith("#") or any(mark in text for mark in ("\n#", "\r#", ' "', "\ufeff", "\x1a")):
        return None
    if text.count('"') % 2 or (layout.width == 1 and '""' in text):
        return None
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(
                column_names=[str(column) for column in range(layout.width)],
                use_threads=False,
                block_size=4 * plain.MAX_LINE,
            ),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=types, include_columns=list(types), decimal_point=decimal, null_values=gaps
            ),
        )
    except pa.ArrowInvalid:
        return None


def _checked_records(
    path: str, layout: Layout, text: str, first_line: int, spare: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows with their lines. A row whose cells are all empty has none. The `spare` columns must be empty."""
    least = max(set(range(layout.width)) - set(spare)) + 1
    for line, cells in plain.records(text, layout.delimiter, first_line, path):
        if not any(cells) and layout.width > 1:
            yield line, []
        elif not layout.is_comment(cells):
            if len(cells) < least or any(cells[layout.width :]):
                raise InputError(
                    f"{path}, line {line:,} has {len(cells)} cells where the table has {layout.width}: "
                    + quoted(layout.delimiter.join(cells))
                )
            for column in spare:
                if column < len(cells) and cells[column]:
                    raise InputError(f"{path}, line {line:,}: column {column + 1} has a value but no name")
            yield line, cells


def _last_records(tail: str, delimiter: str) -> list[list[str]]:
    found = []
    for line in tail.rstrip(" \t\r\n,;").rsplit("\n" if "\n" in tail else "\r", _EDGE_LINES)[-_EDGE_LINES:]:
        with suppress(InputError):  # It is part of a quoted cell that spans lines.
            found += [cells for _, cells in plain.records(line, delimiter, 1, "")]
    return found


def _labelled_summaries(records: list[list[str]], parser: "_Parser", pieces: list[Piece]) -> list[Doubt]:
    """A row that is called a total is refused if a column adds up to it. Else it may be a name, and is in doubt."""
    sketch = Sketch.joined([piece.sketch for piece in pieces])
    labelled = [cells for cells in records if any(_SUMMARY.fullmatch(cell) or _TOTAL.search(cell) for cell in cells)]
    points = {tuple(cells): point for cells in labelled if (point := parser.point(cells)) is not None}
    if sketch is None or not points:
        return []
    others = sketch.sums - np.sum(list(points.values()), axis=0)
    for cells, point in points.items():
        if sketch.rows > 2 and (np.isclose(others, point, rtol=TOTAL_RTOL, atol=0) & (point != 0)).any():
            line = quoted(parser.layout.delimiter.join(cells))
            raise InputError(f"{parser.path} has a row of totals, {line}; delete that row")
    labels = [cell for cells in points for cell in cells if _SUMMARY.fullmatch(cell)]
    advice = "if it sums up other rows, delete it"
    return [Doubt(f"a row is labelled {quoted(each)}, and was taken as a point", advice, advice) for each in labels[:1]]


@dataclass(frozen=True)
class _Parser:
    path: str
    layout: Layout
    selection: Selection
    worded: frozenset[int]  # columns in which the first rows say True or False
    decimal: str
    grouped: bool

    def point(self, cells: list[str]) -> np.ndarray | None:
        """The coordinates of one record, if it is a complete row."""
        with suppress(InputError, IndexError):
            values = np.array([self._value(cells[column], 0, column) for column in self.selection.points])
            if not (self.layout.is_comment(cells) or np.isnan(values).any()):
                return values
        return None

    def parse(self, text: str, line: int) -> Piece:
        text, line = _from_data_line(self.layout, text, line)
        if (piece := self._parse_clean(text)) is not None:
            return piece
        return self._parse_by_cell(text, line)

    def _parse_clean(self, text: str) -> Piece | None:
        """None for a block with anything to explain or forgive."""
        layout, selection = self.layout, self.selection
        if selection.id in selection.numeric:
            return None
        types = {str(column): pa.string() for column in (*layout.blank, *selection.carried)}
        types |= {str(column): pa.bool_() if column in self.worded else pa.float64() for column in selection.numeric}
        if (table := _by_arrow(layout, text, types, self.decimal, ["NA", *sorted(selection.missing.words)])) is None:
            return None
        numbers = np.column_stack([table[str(column)].cast(pa.float64()).to_numpy() for column in selection.numeric])
        gaps = sum(table[str(column)].null_count for column in selection.numeric) if selection.skip_incomplete else 0
        if numbers.size - np.isfinite(numbers).sum() != gaps:
            return None
        if selection.missing.numbers:
            marked = selection.missing.among(numbers) & [column not in self.worded for column in selection.numeric]
            if marked.any() and not selection.skip_incomplete:
                return None
            numbers[marked] = np.nan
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

    def _parse_by_cell(self, text: str, first_line: int) -> Piece:
        layout, selection = self.layout, self.selection
        columns, spare = selection.numeric, sorted(layout.blank - {*selection.used})
        numbers: list[float] = []
        texts: dict[int, list[str]] = {column: [] for column in self._verbatim}
        empty_rows = 0
        for line, cells in _checked_records(self.path, layout, text, first_line, spare):
            if not cells:
                # It is dropped but counted, so that later rows keep their numbers.
                empty_rows += 1
                numbers.extend([math.nan] * len(columns))
                for kept in texts.values():
                    kept.append("")
                continue
            try:
                numbers.extend([self._value(cells[column], line, column) for column in columns])
            except InputError as error:
                if label := next(filter(_SUMMARY.fullmatch, cells), None):
                    hint = f". The row is labelled {quoted(label)}: if it sums up others, delete it"
                    error.args, error.command_text = (f"{error}{hint}",), error.command_text + hint
                raise
            for column, kept in texts.items():
                kept.append(cells[column])
        matrix = np.array(numbers, np.float64).reshape(-1, len(columns))
        piece = self._piece(matrix, {k: pa.chunked_array([kept], pa.string()) for k, kept in texts.items()})
        return piece._replace(empty_rows=empty_rows)

    def _value(self, cell: str, line: int, column: int) -> float:
        missing, weights = self.selection.missing, self.selection.weights
        value = plain.number(cell, self.decimal, self.grouped)
        marked = cell in missing.words or (value is not None and missing.is_marker(value))
        if value is None and column in self.layout.truths:
            value = plain.truth(cell)
        if value is not None and math.isfinite(value) and not marked and (value >= 0 or column != weights):
            return value
        place, advice = f"{self.path}, line {line:,}, {self.selection.label(column)}", {}
        infinite = re.fullmatch(r"[+-]?inf(inity)?", cell.lower())
        if marked or plain.is_missing(cell) or (infinite and float(cell) in missing.numbers):
            if self.selection.skip_incomplete:
                return math.nan
            problem, advice = f"the cell is {f'{cell!r}, a missing value' if cell else 'empty'}", SKIP_ADVICE
        elif value is not None and math.isfinite(value):
            problem, advice = f"{quoted(cell)} is a negative weight", MARKER_ADVICE
        elif value is not None or infinite:
            problem, advice = f"{quoted(cell)} is not finite", MARKER_ADVICE
        elif plain.is_number(cell):
            problem, advice = f"{quoted(cell)} does not fit the decimal mark {self.decimal!r}", plain.DECIMAL_ADVICE
        else:
            raise not_a_number(place, cell, column in self.layout.numeric)
        raise InputError(f"{place}: {problem}", **advice)
