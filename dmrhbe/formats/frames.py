"""Read pandas and Dask data frames, whose columns already have types."""

from collections.abc import Collection
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa

from dmrhbe.errors import InputError
from dmrhbe.formats.columns import (
    SKIP_ADVICE,
    Piece,
    Request,
    Selection,
    Table,
    check_width,
    clean_name,
    is_index_name,
    quoted,
    select,
)


def read_frame(frame: Any, request: Request, where: str, memory_bytes: int) -> Table:
    """A pandas frame, or a Dask frame: that stays lazy if its numbers take more than `memory_bytes`."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    check_width(len(frame.columns), where)
    labels = list(frame.columns)
    spare: Collection[int] = [column for column, label in enumerate(labels) if is_index_name(str(label))]
    notes = ["left out the unnamed index column"] if spare and request.columns is request.match is None else []
    if frame.index.name is not None and frame.index.name not in labels and frame.index.name == request.id:
        frame = frame.assign(**{str(request.id): frame.index})
        labels.append(request.id)
    # A frame made from an array has no names, only the places 0, 1, ...
    names = None if labels == list(range(len(labels))) else [clean_name(label) for label in labels]
    selection = select(names, len(labels), request, where, spare)
    dtype = _dtype([frame.dtypes.iloc[column] for column in selection.points])
    if isinstance(frame, pd.DataFrame):
        piece = _piece(frame, selection, dtype, where, 0)
        return selection.table(where, piece.points, [piece], notes)

    # From here on only the columns in use are read.
    used = sorted({*selection.numeric, *([] if selection.id is None else [selection.id])})
    parts = frame[[labels[column] for column in used]].to_delayed()
    lengths = dask.compute(*(dask.delayed(len)(part) for part in parts))
    starts = np.cumsum([0, *lengths]).tolist()
    lazy = [
        dask.delayed(_piece)(part, selection, dtype, where, start, used)
        for part, start in zip(parts, starts[:-1], strict=True)
    ]
    if starts[-1] * len(selection.points) * dtype.itemsize <= memory_bytes or not starts[-1]:
        pieces = dask.compute(*lazy)
        return selection.table(where, np.concatenate([piece.points for piece in pieces]), pieces, notes)
    pieces = dask.compute(*map(dask.delayed(_without_points), lazy))
    shapes = [(int(piece.complete.sum()), len(selection.points)) for piece in pieces]
    chunks = [
        da.from_delayed(piece.points, shape, dtype) for piece, shape in zip(lazy, shapes, strict=True) if shape[0]
    ]
    return selection.table(where, da.concatenate(chunks) if chunks else None, pieces, notes)


def _without_points(piece: Piece) -> Piece:
    return piece._replace(points=None)


def _dtype(dtypes: list[Any]) -> np.dtype:
    """float32 where it holds every column exactly."""
    plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    narrow = all(isinstance(dtype, np.dtype) and np.can_cast(dtype, np.float32) for dtype in plain)
    return np.dtype(np.float32 if narrow else np.float64)


def _piece(
    frame: pd.DataFrame, selection: Selection, dtype: np.dtype, where: str, start: int, used: list[int] | None = None
) -> Piece:
    """`used` lists the table's columns that `frame` still has."""
    place = {column: at for at, column in enumerate(used or range(frame.shape[1]))}
    numbers = np.empty((len(frame), len(selection.numeric)), dtype if selection.weights is None else np.float64)
    for at, column in enumerate(selection.numeric):
        label = selection.label(column)
        values = numbers[:, at] = _numbers(frame.iloc[:, place[column]], where, label, start)
        problems = {"the value is not finite": np.isinf(values)}
        if not selection.skip_incomplete:
            problems[f"the cell is empty (NaN); {SKIP_ADVICE}"] = np.isnan(values)
        if column == selection.weights:
            problems["the weight is negative"] = values < 0
        for problem, found in problems.items():
            if found.any():
                raise InputError(f"{where}, row {start + int(found.argmax())}, {label}: {problem}")
    piece = selection.piece(numbers, None if selection.id is None else _ids(frame.iloc[:, place[selection.id]]))
    return piece._replace(points=np.asarray(piece.points, dtype))


def _numbers(cells: pd.Series, where: str, label: str, start: int) -> np.ndarray:
    advice = "choose columns with --columns, or carry this one with --id"
    if cells.dtype.kind in "mMc":
        raise InputError(f"{where}, {label} holds {cells.dtype}, not real numbers; convert it, {advice}")
    if cells.dtype.kind not in "biuf":
        text = cells.astype(object)
        cells = pd.to_numeric(text.map(str, na_action="ignore"), errors="coerce")
        if (wrong := (cells.isna() & text.notna() & (text.map(str) != "")).to_numpy()).any():
            row = int(wrong.argmax())
            cell = quoted(str(text.iloc[row]))
            raise InputError(f"{where}, row {start + row}, {label}: {cell} is not a number; {advice}")
    return cells.to_numpy(np.float64, na_value=np.nan)


def _ids(cells: pd.Series) -> pa.Array:
    if cells.dtype.kind not in "biufmM":
        return pa.array(cells.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True)
    ids = pa.array(cells)
    return ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
