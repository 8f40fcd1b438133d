"""A table as it is, of numbers, text and gaps, in parts that workers fetch for themselves as Arrow tables."""

from __future__ import annotations

import itertools
import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dmrhbe.errors import InputError
from dmrhbe.formats.columns import MEMORY_BYTES, Finder, check_width, clean_name, is_index_name, quoted
from dmrhbe.formats.delimited import text_columns
from dmrhbe.formats.dialect import TextOptions
from dmrhbe.formats.excel import sheet_text
from dmrhbe.formats.extensions import as_meant, meant_schema
from dmrhbe.formats.frames import WHERE, as_arrow, as_table, pandas_index
from dmrhbe.formats.json_lines import is_json, json_columns
from dmrhbe.formats.markers import Markers
from dmrhbe.formats.ordering import disorder
from dmrhbe.formats.parquet import parquet_columns
from dmrhbe.formats.paths import Place, identify
from dmrhbe.formats.scanning import Text, read_text
from dmrhbe.formats.sources import Source, open_source, open_with_gaps
from dmrhbe.formats.spelling import Spelling
from dmrhbe.formats.tables import TABLE_FORMATS, is_table
from dmrhbe.formats.text import TextFile
from dmrhbe.runtime.clients import computed
from dmrhbe.runtime.runner import itself

PART_ROWS = 1 << 17  # A part has about so many rows,
PART_CELLS = 1 << 22  # and at most about so many cells.
TEXT_BYTES = 4 << 20  # A part of a text file has so many bytes.
UNORDERED = (
    "its rows have no fixed order, as after a merge, a shuffle or an unseeded draw in Dask, so it was persisted; "
    "positions count in that order, which Dask will not repeat. To match them with your rows, persist it yourself"
)


class Part(NamedTuple):
    size: int
    read: Callable[[], pa.Table] | Delayed  # Its columns are named as the table's are.


@dataclass(frozen=True, eq=False)
class MixedTable:
    where: str
    names: tuple[str, ...]
    parts: list[Part]
    named: bool = True  # If false, the names are only places, as for an array.
    index: frozenset[str] = frozenset()  # These columns were the index of a frame.
    spelling: Spelling = Spelling()
    notes: tuple[str, ...] = ()  # These say what was assumed or left out.
    warnings: tuple[str, ...] = ()  # A caller in Python must see these too.
    labels: tuple[Any, ...] = ()  # A frame or an array in memory has these for its columns, of any type.

    @cached_property
    def starts(self) -> np.ndarray:
        """The first row of each part, and then the number of rows."""
        return np.cumsum([0, *(part.size for part in self.parts)])

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    def find(self, wanted: Sequence[Any], by_place: bool = True) -> list[str]:
        """Return the names of these columns, which may be spelt in another case, or given by their places from 1."""
        finder = Finder(self.names, len(self.names), self.where)
        return [self.names[finder.find(name, by_place)] for name in ([wanted] if isinstance(wanted, str) else wanted)]


def open_mixed(
    data: Any, missing: Any = None, options: TextOptions | None = None, encoding: str | None = None
) -> MixedTable:
    """Open a frame, an array, a path or a list of paths. What lies in memory is copied."""
    markers, options = Markers.of(missing), options or TextOptions()
    if isinstance(data, list | tuple) and data and all(isinstance(each, str | os.PathLike) for each in data):
        return _concatenated([open_mixed(each, markers, options, encoding) for each in data])
    if isinstance(data, str | os.PathLike):
        table = _from_path(identify(data), data, markers, options, encoding)
    else:
        table = _from_frame(data) if is_table(data) else _from_array(data)
    parts = [part for part in table.parts if part.size]
    return replace(table, parts=parts, spelling=replace(table.spelling, markers=markers))


def is_dask_frame(data: Any) -> bool:
    return bool((module := sys.modules.get("dask.dataframe")) and isinstance(data, module.DataFrame | module.Series))


def column_names(labels: Sequence[Any], where: str) -> tuple[str, ...]:
    """A column with no name is called by its place from 1."""
    check_width(len(labels), where)
    names = tuple(clean_name(label) or f"column_{place}" for place, label in enumerate(labels, 1))
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"{where} has {count} columns named {quoted(name)}; rename all but one")
    return names


def pandas_part(frame: pd.DataFrame, names: Sequence[str]) -> pa.Table:
    """Arrow would share the frame's memory, which the caller may change."""
    return pa.table([as_arrow(cells.copy()) for _, cells in frame.items()], list(names))


def _part_rows(width: int) -> int:
    return max(1, min(PART_ROWS, PART_CELLS // max(width, 1)))


def _held(table: pa.Table) -> Part:
    return Part(len(table), partial(itself, table))


def _index_of(names: Sequence[str], more: Sequence[str] = ()) -> frozenset[str]:
    return frozenset(name for name in names if is_index_name(name) or name in more)


def _from_frame(frame: Any) -> MixedTable:
    if not (is_dask_frame(frame) or isinstance(frame, pd.DataFrame | pd.Series)):
        return _from_arrow(as_table(frame))
    frame = frame.to_frame() if frame.ndim == 1 else frame
    names, warned = column_names(list(frame.columns), WHERE), ()
    if is_dask_frame(frame):
        if disorder(frame):
            frame, warned = frame.persist(), (UNORDERED,)  # type: ignore[assignment]
        pieces = frame.to_delayed()
        sizes = computed(map(dask.delayed(len), pieces))
        parts = [Part(size, dask.delayed(pandas_part)(each, names)) for size, each in zip(sizes, pieces, strict=True)]
    else:
        step = _part_rows(len(names))
        parts = [_held(pandas_part(frame.iloc[at : at + step], names)) for at in range(0, len(frame), step)]
    named = list(frame.columns) != list(range(len(names)))
    return MixedTable(WHERE, names, parts, named, _index_of(names), warnings=warned, labels=tuple(frame.columns))


def _from_arrow(table: pa.Table) -> MixedTable:
    names, step = column_names(table.column_names, WHERE), _part_rows(table.num_columns)
    meant = pa.table(list(map(as_meant, table.columns, meant_schema(table.schema).types)), list(names))
    # Unlike a slice, rows that are taken are a copy, and travel to a worker without the rest.
    parts = [_held(meant.take(np.arange(at, min(at + step, len(meant))))) for at in range(0, len(meant), step)]
    return MixedTable(WHERE, names, parts, True, _index_of(names, pandas_index(table.schema)))


def _from_array(data: Any) -> MixedTable:
    if isinstance(data, list | tuple) or np.ma.is_masked(data) or getattr(data, "dtype", np.dtype(float)).kind in "OUS":
        cells = data if isinstance(data, np.ndarray) else np.array(data, object)
        if cells.ndim != 2:
            raise _not_a_matrix(cells.shape)
        frame = pd.DataFrame(cells).infer_objects()
        return replace(_from_frame(frame), where="the array")
    if (source := open_source(data, name="the rows")).flat:
        raise _not_a_matrix(source.shape[:1])
    return _from_source(source, "the array", source.columns or range(source.shape[1]))


def _not_a_matrix(shape: tuple[int, ...]) -> InputError:
    return InputError(
        f"the rows must have the shape (rows, columns), not {shape}. Reshape your data with reshape(-1, 1) if it is "
        "one column, or with reshape(1, -1) if it is one row"
    )


def _from_source(source: Source, where: str, labels: Sequence[Any] = ()) -> MixedTable:
    if source.row_numbers is not None:
        raise InputError(f"{where} is partitioned, so its rows are not in their order: give the original rows")
    names, parts = column_names(labels or source.columns or [""] * source.shape[1], where), []
    for start, stop in itertools.pairwise(source.bounds(_part_rows(len(names)))):
        rows = source.part(start, stop)
        if isinstance(rows, np.ndarray):
            parts.append(_held(_matrix_part(rows, names)))
        else:
            read = dask.delayed(_matrix_part) if isinstance(rows, Delayed) else partial(partial, _matrix_part)
            parts.append(Part(stop - start, read(rows, names)))
    return MixedTable(where, names, parts, source.columns is not None, labels=tuple(labels))


def _matrix_part(rows: Any, names: Sequence[str]) -> pa.Table:
    rows = np.ma.asarray(rows() if callable(rows) else rows)
    columns = np.ma.filled(rows.T.astype(np.float32 if rows.dtype == np.float32 else np.float64, order="C"), np.nan)
    return pa.table([pa.array(np.ascontiguousarray(column)) for column in columns], list(names))


def _from_path(place: Place, path: Any, markers: Markers, options: TextOptions, encoding: str | None) -> MixedTable:
    where = str(place.location)
    if place.format not in TABLE_FORMATS:
        return _from_source(open_with_gaps(path, "the rows"), where)
    if not place.location.exists():
        raise InputError(f"{where} does not exist")
    if place.format == "parquet":
        schema, runs, notes = parquet_columns(place.location, _part_rows)
        names = column_names(schema.names, where)
        parts = [Part(size, partial(_renamed, read, names)) for size, read in runs]
        return MixedTable(where, names, parts, True, _index_of(names, pandas_index(schema)), notes=tuple(notes))
    if place.format == "excel":
        text, options, notes = sheet_text(place, options)
        table = _from_text(text, markers, options)
        return replace(table, notes=(*notes, *table.notes), warnings=tuple(notes))
    return read_text(TextFile(place.location.url), encoding, lambda text: _from_text(text, markers, options))


def _renamed(read: Callable[[], pa.Table], names: Sequence[str]) -> pa.Table:
    return read().rename_columns(list(names))


def _from_text(text: Text, markers: Markers, options: TextOptions) -> MixedTable:
    """One pass counts the rows. The parts of a large file are dropped, and workers parse them again."""
    columns = json_columns(text) if is_json(text) else text_columns(text, options, markers)
    names = column_names(columns.names or [""] * columns.width, text.name)
    held, again, nbytes = list[Part](), [], 0
    for block, offset, line in text.blocks(TEXT_BYTES):
        table = columns.parse(block, line).rename_columns(list(names))
        span = offset, len(block.encode(text.encoding)), line
        again.append(Part(len(table), partial(_renamed, partial(text.parsed, columns.parse, *span), names)))
        nbytes += table.nbytes
        if text.file.compression:  # A compressed file cannot be entered in the middle.
            text.file.check_size(nbytes)
        held = [*held, _held(table)] if text.file.compression or nbytes <= MEMORY_BYTES / 4 else []
    index = _index_of(names, [names[column] for column in columns.index])
    spelling = Spelling(columns.decimal, columns.grouped)
    return MixedTable(text.name, names, held or again, bool(columns.names), index, spelling, columns.notes)


def _concatenated(tables: list[MixedTable]) -> MixedTable:
    first = tables[0]
    for table in tables:
        if odd := sorted({*table.names} ^ {*first.names}):
            raise InputError(f"only one of {first.where} and {table.where} has the column {quoted(odd[0])}")
        if table.spelling.decimal != first.spelling.decimal:
            raise InputError(f"{first.where} and {table.where} have different decimal marks")
    notes, warned = (tuple(text for each in tables for text in getattr(each, key)) for key in ("notes", "warnings"))
    parts, where = [part for table in tables for part in table.parts], first.where + " and others" * (len(tables) > 1)
    return replace(first, where=where, parts=parts, notes=notes, warnings=warned)
