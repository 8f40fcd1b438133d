"""Typed columns as numbers. Every kind of frame, and Parquet, comes here as Arrow columns."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed

from dmrhbe.errors import InputError
from dmrhbe.formats import text
from dmrhbe.formats.columns import (
    COLUMN_ADVICE,
    MARKER_ADVICE,
    SKIP_ADVICE,
    Piece,
    Request,
    Selection,
    Table,
    check_width,
    clean_name,
    is_index_name,
    not_a_number,
    quoted,
    select,
)
from dmrhbe.formats.extensions import PERIOD, extension_name, periods_as_text, storage_of
from dmrhbe.formats.markers import Markers
from dmrhbe.runtime.clients import computed

_NEARBY_ROWS = 100  # A column is text if it has no number before a bad cell, nor in this many rows after it.

Cells: TypeAlias = pa.Array | pa.ChunkedArray
# Runs of one column, for as long as they are asked for. The first may be empty, and show only the type.
Peek = Callable[[int], Iterator[Cells]]


def resolve(
    labels: Sequence[Any], request: Request, where: str, peek: Peek, index: Collection[str] = ()
) -> tuple[Selection, list[str]]:
    """The columns in use, with the lengths of those that hold vectors and the points' type; and notes."""
    check_width(len(labels), where)
    names = [clean_name(label) for label in labels]
    spare = [column for column, name in enumerate(names) if is_index_name(name) or name in index]
    notes = []
    if spare and request.columns is request.match is None and request.id not in index:
        notes.append(f"left out the index column {quoted(names[spare[0]])}")

    # A frame made from an array has only places for names: 0, 1, ... in pandas, column_0, ... in polars.
    places = list(range(len(labels)))
    if request.match is None:
        nameless = list(labels) == places
    else:
        nameless = [name.removeprefix("column_") for name in names] == [*map(str, places)]
        nameless &= not {*request.match} <= {*names}
    selection = select(
        None if nameless else names, len(labels), request, where, spare, lambda column: _is_text(_first(peek(column)))
    )

    lengths, narrow = {}, True
    single = {selection.weights, None if request.last is None else selection.points[-1]}
    for column in selection.numeric:
        cells = _first(peek(column))
        if _is_list(cells.type):
            lengths[column] = len(cells.drop_null()[0]) if len(cells) > cells.null_count else 0
            if not lengths[column] or column in single:
                problem = "vectors, not one number a row" if lengths[column] else "an empty vector, or none"
                raise InputError(f"{where}, {selection.label(column)} holds {problem}")
        kind = cells.type.value_type if column in lengths else cells.type
        narrow &= column == selection.weights or _fits_float32(kind)
    selection = replace(selection, lengths=lengths, dtype=np.dtype(np.float32 if narrow else np.float64))
    check_width(selection.width, where)
    return selection, notes


def piece_of(
    columns: Mapping[int, Cells], selection: Selection, where: str, start: int, lines: Sequence[int] | None = None
) -> Piece:
    """From the `used` columns of the rows that begin at row `start`. Rows of a text file are named by their `lines`."""

    def place(row: int, column: int) -> str:
        return f"{where}, {f'line {lines[row]:,}' if lines else f'row {start + row}'}, {selection.label(column)}"

    count, weighted = len(columns[selection.points[0]]), selection.weights is not None
    numbers = np.empty((count, selection.width + weighted), np.float64 if weighted else selection.dtype)
    owners: list[int] = []
    for column in selection.numeric:
        cells, length = decoded(columns[column]), selection.lengths.get(column)
        try:
            values = (
                as_numbers(cells, selection.missing)[:, None]
                if length is None
                else _vectors(cells, length, selection.missing)
            )
        except _NotANumber as error:
            raise not_a_number(place(error.row, column), error.cell, error.among_numbers) from None
        except _BadCell as error:
            at = f"{where}, {selection.label(column)}" if error.row is None else place(error.row, column)
            raise InputError(at + error.problem, **COLUMN_ADVICE) from None
        numbers[:, len(owners) : len(owners) + (length or 1)] = values
        owners += [column] * (length or 1)

    wrong = np.isinf(numbers) if selection.skip_incomplete else ~np.isfinite(numbers)
    if weighted:
        wrong[:, -1] |= numbers[:, -1] < 0
    if wrong.any():
        row, position = divmod(int(wrong.argmax()), wrong.shape[1])
        value, column = numbers[row, position], owners[position]
        if not np.isnan(value):
            problem = "value is not finite" if np.isinf(value) else "weight is negative"
            raise InputError(f"{place(row, column)}: the {problem}", **MARKER_ADVICE)
        cell = decoded(columns[column])[row].as_py()
        cell = cell[position - owners.index(column)] if isinstance(cell, list) else cell
        found = "empty (NaN)" if cell in (None, "") or cell != cell else f"{quoted(str(cell))}, a missing value"
        raise InputError(f"{place(row, column)}: the cell is {found}", **SKIP_ADVICE)
    return selection.piece(numbers, {column: printable(columns[column]) for column in selection.carried})


def as_numbers(cells: pa.ChunkedArray, missing: Markers) -> np.ndarray:
    """NaN marks a missing value."""
    kind = cells.type
    if pa.types.is_boolean(kind):
        return (cells.cast(pa.float64()) if cells.null_count else cells).to_numpy()
    if _is_real(kind):
        return missing.blanked(cells.to_numpy())
    if pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return missing.blanked(cells.cast(pa.float64()).to_numpy())
    if not (pa.types.is_string(kind) or pa.types.is_large_string(kind)):
        name = extension_name(kind) or kind
        found = f"dates or durations ({name})" if pa.types.is_temporal(kind) or name == PERIOD else name
        raise _BadCell(None, f" holds {found}, not real numbers")
    try:
        return missing.blanked(cells.cast(pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        return _spelt([(cell or "").strip() for cell in cells.to_pylist()], missing)


def gathered(
    pieces: Sequence[Delayed], rows: int, selection: Selection, where: str, notes: Sequence[str], memory_bytes: int
) -> Table:
    """Have the workers read every piece. Points that take more than `memory_bytes` are read again when needed."""
    if rows * selection.width * selection.dtype.itemsize <= memory_bytes or not rows:
        found = computed(pieces)
        return selection.table(where, Piece.joined(found).points if rows else None, found, notes)
    found = computed(map(dask.delayed(_without_points), pieces))
    shapes = [(int(piece.complete.sum()), selection.width) for piece in found]
    chunks = [
        da.from_delayed(piece.points, shape, selection.dtype)
        for piece, shape in zip(pieces, shapes, strict=True)
        if shape[0]
    ]
    return selection.table(where, da.concatenate(chunks) if chunks else None, found, notes)


class _BadCell(Exception):
    def __init__(self, row: int | None, problem: str) -> None:
        self.row, self.problem = row, problem


class _NotANumber(Exception):
    def __init__(self, row: int, cell: str, among_numbers: bool) -> None:
        self.row, self.cell, self.among_numbers = row, cell, among_numbers


def _without_points(piece: Piece) -> Piece:
    return piece._replace(points=None)


def _first(runs: Iterator[Cells]) -> Cells:
    """The first run that shows what the column holds."""
    for cells in map(decoded, runs):
        if len(cells) > cells.null_count or not (_is_list(cells.type) or pa.types.is_null(cells.type)):
            break
    return cells


def decoded(cells: Cells) -> pa.ChunkedArray:
    """Categories as their values, tensors as their lists, and truths of a byte each as truths."""
    cells = pa.chunked_array([cells]) if isinstance(cells, pa.Array) else cells
    kind = cells.type
    if isinstance(kind, pa.FixedShapeTensorType):
        return storage_of(cells)
    if extension_name(kind) == "arrow.bool8":
        return pc.not_equal(storage_of(cells), 0)
    if pa.types.is_dictionary(kind):
        values = [decoded(chunk.dictionary).take(chunk.indices) for chunk in cells.chunks]
        return pa.chunked_array(
            [chunk for each in values for chunk in each.chunks], values[0].type if values else "null"
        )
    return cells.cast(pa.large_string()) if pa.types.is_string_view(kind) else cells


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _is_real(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def _is_text(cells: Cells) -> bool:
    kind = cells.type.value_type if _is_list(cells.type) else cells.type
    return not (_is_real(kind) or pa.types.is_decimal(kind))


def _fits_float32(kind: pa.DataType) -> bool:
    return _is_real(kind) and kind.bit_width <= (32 if pa.types.is_floating(kind) else 16)


def _spelt(cells: list[str], missing: Markers) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if missing.is_missing(cell):
            continue
        if (value := text.number(cell, ".", grouped=False)) is not None:
            values[row] = np.nan if missing.is_marker(value) else value
        elif (value := text.truth(cell)) is not None:
            values[row] = value
        else:
            raise _NotANumber(row, cell, among_numbers=any(map(text.is_number, cells[: row + _NEARBY_ROWS])))
    return values


def _vectors(cells: pa.ChunkedArray, length: int, missing: Markers) -> np.ndarray:
    if cells.null_count == len(cells):
        return np.full((len(cells), length), np.nan)
    if not _is_list(cells.type) or _is_text(cells):
        raise _BadCell(None, f" holds {cells.type}, not vectors of real numbers")
    lengths = pc.list_value_length(cells).fill_null(length).to_numpy()
    if (lengths != length).any():
        row = int(np.argmax(lengths != length))
        raise _BadCell(row, f": the vector's length is {lengths[row]}, and the first one's is {length}")
    values = as_numbers(pc.list_flatten(cells), missing).reshape(-1, length)
    if not cells.null_count:
        return values
    rows = np.full((len(cells), length), np.nan)
    rows[cells.is_valid().to_numpy()] = values
    return rows


def printable(cells: Cells) -> pa.ChunkedArray:
    """In a type that every output takes, with all text in the one type that is kept from running as a formula."""
    cells = decoded(cells)
    if extension_name(cells.type) == PERIOD:
        return periods_as_text(cells)
    if pa.types.is_large_string(cells.type) or pa.types.is_string(cells.type):
        return cells.cast(pa.string())
    if _is_real(cells.type) or pa.types.is_temporal(cells.type) or pa.types.is_decimal(cells.type):
        return cells
    return pa.chunked_array([[None if cell is None else str(cell) for cell in cells.to_pylist()]], pa.string())
