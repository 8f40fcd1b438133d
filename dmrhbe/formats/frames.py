"""Data frames: pandas' and Dask's, and through narwhals or Arrow's stream interface those of other libraries."""

import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

import dask
import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from dmrhbe.errors import InputError
from dmrhbe.formats.cells import Cells, gathered, piece_of, resolve
from dmrhbe.formats.columns import Piece, Request, Selection, Table
from dmrhbe.formats.extensions import as_meant, meant_schema
from dmrhbe.runtime.clients import computed

WHERE = "the data frame"
_HEAD_ROWS = 100  # enough, as a rule, to show what a column holds


def read_frame(frame: Any, request: Request, memory_bytes: int) -> Table:
    """A Dask frame stays lazy if its numbers take more than `memory_bytes`. Other lazy frames are collected."""
    lazy = (module := sys.modules.get("dask.dataframe")) and isinstance(frame, module.DataFrame | module.Series)
    if not (lazy or isinstance(frame, pd.DataFrame | pd.Series)):
        return _from_arrow(as_table(frame), request)
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.index.name is not None and frame.index.name not in frame.columns and frame.index.name == request.id:
        frame = frame.assign(**{str(request.id): frame.index})
    return _from_dask(frame, request, memory_bytes) if lazy else _from_pandas(frame, request)


def _from_pandas(frame: pd.DataFrame, request: Request) -> Table:
    series = cache(lambda column: frame.iloc[:, column])
    whole = cache(lambda column: as_arrow(series(column)))

    def peek(column: int) -> Iterator[Cells]:
        # A column of Python objects is slow to convert, and may not be used.
        if len(frame) > _HEAD_ROWS:
            yield as_arrow(series(column).iloc[:_HEAD_ROWS])
        yield whole(column)

    selection, notes = resolve(list(frame.columns), request, WHERE, peek)
    piece = piece_of({column: whole(column) for column in selection.used}, selection, WHERE, 0)
    return selection.table(WHERE, piece.points, [piece], notes)


def _from_dask(frame: Any, request: Request, memory_bytes: int) -> Table:
    labels, types = list(frame.columns), list(frame.dtypes)

    def peek(column: int) -> Iterator[Cells]:
        yield as_arrow(pd.Series([], dtype=types[column]))
        for part in frame[labels[column]].to_delayed():
            yield as_arrow(computed([part])[0])

    selection, notes = resolve(labels, request, WHERE, peek)
    parts = frame[[labels[column] for column in selection.used]].to_delayed()
    starts = np.cumsum([0, *computed(map(dask.delayed(len), parts))]).tolist()
    # Dask would take a dataclass apart, and look for tasks in it.
    whole = dask.delayed(selection, traverse=False)
    pieces = [dask.delayed(_piece)(part, whole, start) for part, start in zip(parts, starts[:-1], strict=True)]
    return gathered(pieces, starts[-1], selection, WHERE, notes, memory_bytes)


def _from_arrow(table: pa.Table, request: Request) -> Table:
    # A lone array has no name, as a pandas Series may have none.
    labels = [0] if table.column_names == [""] else table.column_names
    index, columns = pandas_index(table.schema), list(map(as_meant, table.columns, meant_schema(table.schema).types))
    selection, notes = resolve(labels, request, WHERE, lambda column: iter([columns[column]]), index)
    piece = piece_of({column: columns[column] for column in selection.used}, selection, WHERE, 0)
    return selection.table(WHERE, piece.points, [piece], notes)


def pandas_index(schema: pa.Schema) -> list[str]:
    """The columns that were the index of the frame from which a table was made."""
    return [name for name in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]


def as_table(frame: Any) -> pa.Table:
    if isinstance(frame, pa.Array | pa.ChunkedArray):
        return pa.table({"": frame})
    known = nw.from_native(frame, pass_through=True, allow_series=True)
    if isinstance(known, nw.LazyFrame):
        known = known.collect()
    elif isinstance(known, nw.Series):
        known = known.to_frame()
    try:
        return known.to_arrow() if isinstance(known, nw.DataFrame) else pa.table(frame)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"cannot read the {type(frame).__name__} as a table: {error}") from error


def points_of(used: pd.DataFrame, selection: Selection) -> np.ndarray:
    """The points in one partition of a Dask frame, from the columns that the selection uses."""
    points = _piece(used, selection, 0).points if len(used) else None
    return np.empty((0, selection.width), selection.dtype) if points is None else points


def _piece(used: pd.DataFrame, selection: Selection, start: int) -> Piece:
    columns = {column: as_arrow(cells) for column, (_, cells) in zip(selection.used, used.items(), strict=True)}
    return piece_of(columns, selection, WHERE, start)


def as_arrow(cells: pd.Series) -> Cells:
    if isinstance(cells.dtype, pd.SparseDtype):
        cells = cells.sparse.to_dense()
    kind = cells.dtype
    if isinstance(kind, np.dtype) and kind.kind in "iuf":  # Arrow has no big-endian numbers and no long doubles
        return pa.array(np.asarray(cells, f"{kind.kind}{min(kind.itemsize, 8)}"), from_pandas=True)
    if kind == np.dtype(object) and any(isinstance(cell, np.ma.MaskedArray) for cell in cells):
        cells = cells.map(lambda cell: np.ma.filled(np.ma.asarray(cell, float), np.nan), na_action="ignore")
    try:
        return pa.array(cells, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # mixed types
        return pa.array(cells.astype(object).map(str, na_action="ignore"), pa.large_string(), from_pandas=True)
