"""Anything that holds rows, seen as one kind of thing: a matrix whose pieces workers fetch for themselves."""

from __future__ import annotations

import itertools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import zarr
from dask.delayed import Delayed, delayed

from dmrhbe.errors import InputError
from dmrhbe.formats.containers import column_labels, plain_array, refuse_masked, working_type
from dmrhbe.formats.markers import Markers
from dmrhbe.formats.npy import NpyReader, read_npz
from dmrhbe.formats.paths import Place, identify
from dmrhbe.formats.tables import TABLE_FORMATS, is_table, read_table
from dmrhbe.formats.zarr_arrays import ZarrReader, is_portable, only_array, writes_a_zip
from dmrhbe.runtime.clients import computed
from dmrhbe.runtime.runner import Part
from dmrhbe.stores.arrays import StoredArray
from dmrhbe.stores.location import Location
from dmrhbe.stores.records import peek_record
from dmrhbe.stores.shards import open_shards

if TYPE_CHECKING:
    from dmrhbe.formats.columns import Table

MARKED_ROW_ADVICE = {
    "python": "fill it in or drop the row",
    "command": "fill it in, or drop such rows with --skip-incomplete",
}
PARTITION_ADVICE = dict.fromkeys(
    MARKED_ROW_ADVICE, "a partitioned store keeps all its rows, so partition the original ones again without it"
)


@dataclass(frozen=True, eq=False)
class Source:
    """An (n, d) matrix of which nothing has been read yet."""

    name: str
    shape: tuple[int, int]
    dtype: np.dtype  # what `checked_rows` should convert to; parts keep their stored type
    fetch: Callable[[int, int], Part]
    edges: Sequence[int] | None = None  # row edges of the stored chunks
    columns: tuple[str, ...] | None = None
    lazy: bool = False
    flat: bool = False  # the input had one dimension
    shard_bounds: list[int] | None = None
    row_numbers: Source | None = None  # (n, 1) int64
    weights: Source | None = None  # (n, 1)
    picked: tuple[int, ...] | None = None  # stored columns, in the order wanted
    labels: tuple[str, ...] | None = None  # What messages call the columns, if they were chosen from a file's.
    original_row: Callable[[int], int] = int  # Messages number a stored row as it was before partitioning.
    in_callers_order: bool = True  # It is False for a partition of rows that had no fixed order.

    def label(self, column: int) -> str:
        """A column as a message names it: as the file does, or else by its place from 0."""
        if self.labels:
            return self.labels[column]
        return f"column {self.columns[column]!r}" if self.columns else f"column {column}"

    @property
    def all_labels(self) -> tuple[str, ...]:
        return tuple(map(self.label, range(self.shape[1])))

    def bounds(self, target_rows: int) -> list[int]:
        """Edges of pieces of about `target_rows`, from 0 to n. No piece crosses a shard's edge."""
        count, target = self.shape[0], max(1, int(target_rows))
        edges = self.shard_bounds or _merged(self.edges or [0, count], target)
        bounds = [0]
        for start, stop in itertools.pairwise(edges):
            pieces = max(1, round((stop - start) / target))
            bounds += [start + (stop - start) * k // pieces for k in range(1, pieces + 1)]
        return bounds

    def part(self, start: int, stop: int) -> Part:
        """Rows start:stop in two dimensions: an array, a picklable function that reads them, or a Dask task."""
        part = self.fetch(start, stop)
        if isinstance(part, Delayed):
            return part if self.picked is None else delayed(_matrix, pure=True)(part, self.picked)
        if isinstance(part, np.ndarray):
            return _matrix(part, self.picked)
        return partial(_read_matrix, part, self.picked)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Checked rows, in this process."""
        part = self.part(start, self.shape[0] if stop is None else stop)
        block = computed([part])[0] if isinstance(part, Delayed) else part() if callable(part) else part
        return checked_rows(block, start, self.name, self.dtype)

    def select(self, columns: Sequence[str] | None) -> Source:
        """These columns in this order. Where either side has no names, columns match by position."""
        if columns is None or self.columns is None or tuple(columns) == self.columns:
            return self
        missing = [column for column in columns if column not in self.columns]
        if missing:
            raise InputError(f"{self.name} lack the columns {missing}; they have {list(self.columns)}")
        return self.take([self.columns.index(column) for column in columns])

    def take(self, places: Sequence[int]) -> Source:
        """The columns at these places, counted from 0."""
        stored = self.picked or range(self.shape[1])
        names = self.columns and tuple(self.columns[place] for place in places)
        picked, labels = tuple(stored[place] for place in places), tuple(map(self.label, places))
        return replace(self, shape=(self.shape[0], len(picked)), columns=names, picked=picked, labels=labels)

    def checked(self, check: Callable[[np.ndarray, int], np.ndarray]) -> Source:
        """The same rows, which pass through `check` with the first one's number wherever they are read."""

        def fetch(start: int, stop: int) -> Part:
            part = self.part(start, stop)
            if isinstance(part, Delayed):
                return delayed(partial(_read_checked, check, start))(part)
            return partial(_read_checked, check, start, part) if callable(part) else check(part, start)

        return replace(self, fetch=fetch, picked=None)


def open_source(data: Any, *, name: str = "points", match: Sequence[str] | None = None, missing: Any = None) -> Source:
    """Check the shape and type. A one-dimensional array is one column. `match` picks columns that have names.

    A cell that holds one of the markers in `missing` is refused, as any missing value is.
    """
    markers = Markers.of(missing)
    place = identify(data) if isinstance(data, str | os.PathLike) else None
    tabular = place.format in TABLE_FORMATS if place else not isinstance(data, Source) and is_table(data)
    if tabular:
        return table_source(read_table(data, match=match, missing=markers), data, name, stacklevel=4)
    source = _from_path(place, name).select(match) if place else _from_array(data, name, match)
    if not markers.numbers:
        return source
    advice = MARKED_ROW_ADVICE if source.row_numbers is None else PARTITION_ADVICE
    return source.checked(partial(_refuse_markers, markers, name, source.all_labels, source.original_row, advice))


def open_with_gaps(path: str, name: str) -> Source:
    """An array's file, with NaN for the values that it marks as missing. The caller drops their rows."""
    return _from_path(identify(path), name, gaps=True)


def _from_array(data: Any, name: str, match: Sequence[str] | None) -> Source:
    if isinstance(data, Source):
        return data.select(match)
    if isinstance(data, da.Array):
        return _from_dask(data, name)
    if isinstance(data, zarr.Array | zarr.Group):
        return _from_zarr(ZarrReader.of(only_array(data, Place("zarr", Location(str(data.store_path))))), name)
    if hasattr(data, "to_dask_array"):
        return _from_dask(data.to_dask_array(lengths=True), name)
    return replace(_from_memory(plain_array(data, name), name), columns=column_labels(data)).select(match)


def stays_in_place(data: Any) -> bool:
    """Whether this only refers to its rows, so that it may be kept, and pickled, in place of a copy of them."""
    if isinstance(data, zarr.Array):
        return is_portable(data)
    return isinstance(data, str | os.PathLike | da.Array) or hasattr(data, "to_dask_array")


def open_vector(data: Any, *, name: str, rows: int, missing: Any = None) -> Source:
    """Weights or values, one row for each of `rows` points, as (n, k) float64."""
    source = open_source(data, name=name, missing=missing)
    if source.shape[0] != rows:
        raise InputError(f"{name} have {source.shape[0]:,} rows, but there are {rows:,} points")
    if source.shard_bounds is not None:
        raise InputError(f"{name} must be in the original order of the rows, not in a partitioned store")
    return replace(source, dtype=np.dtype(np.float64))


def open_weights(weights: Any, points: Source, missing: Any = None) -> Source | None:
    """The weights given, or else those that a partitioned store carries."""
    if weights is None:
        return points.weights
    if points.shard_bounds is not None:
        raise InputError("a partitioned store carries its own weights: to set them, partition the original rows")
    vector = open_vector(weights, name="weights", rows=points.shape[0], missing=missing)
    if vector.shape[1] != 1:
        raise InputError(f"weights must be one number a point, so one number a row, not {vector.shape[1]}")
    return vector


def checked_rows(block: Any, first_row: int, name: str, dtype: Any) -> np.ndarray:
    """The block as a C-contiguous matrix of `dtype` with only finite values. It is copied only if it must be."""
    refuse_masked(block, first_row, name)
    block = np.asarray(block)
    working_type(block.dtype, name)
    with np.errstate(over="ignore"):
        rows = np.ascontiguousarray(_matrix(block, None), dtype)
    step = max(1, (1 << 18) // max(1, rows.shape[1]))  # so that the flags stay in cache
    for start in range(0, len(rows) if block.dtype.kind == "f" else 0, step):
        finite = np.isfinite(rows[start : start + step])
        if not finite.all():
            row, column = np.argwhere(~finite)[0] + (start, 0)
            found = "NaN" if np.isnan(rows[row, column]) else "an infinite value"
            raise InputError(f"{name} have {found} in row {first_row + row}, column {column} (counting from 0)")
    return rows


def checked_weights(block: Any, first_row: int, row_numbers: np.ndarray) -> np.ndarray:
    """The block as a new vector of finite, non-negative numbers."""
    weights = checked_rows(block, first_row, "weights", np.float64)[:, 0].copy()
    if weights.min() < 0:
        first = int(np.argmax(weights < 0))
        raise InputError(
            f"weights must not be negative, but row {row_numbers[first]} (counting from 0) is {weights[first]}"
        )
    return weights


def _refuse_markers(
    markers: Markers,
    name: str,
    labels: Sequence[str],
    original_row: Callable[[int], int],
    advice: dict[str, str],
    rows: np.ndarray,
    start: int,
) -> np.ndarray:
    if (found := markers.among(np.asarray(rows))).any():
        row, column = np.argwhere(found)[0]
        place = f"in row {original_row(start + row)} (counting from 0), {labels[column]}"
        raise InputError(f"{name} have {rows[row, column]:g}, which is declared a missing value, {place}", **advice)
    return rows


def _from_memory(array: np.ndarray, name: str) -> Source:
    return _source(name, array.shape, array.dtype, lambda start, stop: array[start:stop])


def table_source(table: Table, data: Any, name: str, stacklevel: int) -> Source:
    """The points of the table that was read from `data`. Whatever is doubtful about it is said in warnings."""
    for message in table.warnings:
        warnings.warn(message, stacklevel=stacklevel)
    for column in table.identifiers if name == "points" else ():
        warnings.warn(
            f"the points' {column} looks like an id or a running number, and is used as a coordinate; "
            "if it is not a measurement, pass a data frame without it, or leave it out of columns= of build",
            stacklevel=stacklevel,
        )
    # Only Dask input asks for a lazy result; a large file merely streams through Dask.
    lazy, series = hasattr(data, "dask"), hasattr(type(data), "dtype") or hasattr(type(data), "type")
    source = open_source(table.points, name=name)
    return replace(source, columns=table.columns, labels=table.labels, lazy=lazy, flat=series and source.shape[1] == 1)


def _from_dask(array: da.Array, name: str) -> Source:
    for layer in array.dask.layers.values():
        # `from_zarr` and `from_array` keep what they read in a layer of its own.
        if layer.is_materialized() and len(layer) == 1 and any(map(_is_harmed_by_pickling, layer.values())):
            raise InputError(f"{name} come from a ZipStore opened for writing: close it, and open it with mode='r'")
    if any(math.isnan(size) for size in array.shape):
        array = _measured(array)
    if isinstance(array._meta, np.ma.MaskedArray) and array.ndim:
        # Joining chunks may drop a mask.
        array = array.map_blocks(partial(_unmasked, name), meta=np.asarray(array._meta))
    matrix = array[:, None] if array.ndim == 1 else array

    def fetch(start: int, stop: int) -> Delayed:
        return matrix[start:stop].rechunk(-1).to_delayed().item()

    source = _source(name, array.shape, array.dtype, fetch)
    return replace(source, edges=sorted({0, *map(int, itertools.accumulate(array.chunks[0]))}), lazy=True)


def _measured(array: da.Array) -> da.Array:
    """The same array, with the sizes of its chunks known."""
    blocks, chunks = array.to_delayed(), list(array.chunks)
    for axis in np.flatnonzero(np.isnan(array.shape)).tolist():
        edge = np.moveaxis(blocks, axis, 0).reshape(len(chunks[axis]), -1)[:, 0]
        chunks[axis] = tuple(computed(delayed(np.size)(block, axis) for block in edge))
    return da.Array(array.dask, array.name, tuple(chunks), meta=array._meta)


def _is_harmed_by_pickling(value: Any) -> bool:
    value = getattr(value, "value", value)  # out of Dask's DataNode
    return isinstance(value, zarr.Array) and writes_a_zip(value)


def _unmasked(name: str, block: np.ndarray, block_info: Any = None) -> np.ndarray:
    refuse_masked(block, block_info[0]["array-location"][0][0], name)
    return np.asarray(block)


def _from_zarr(reader: ZarrReader, name: str) -> Source:
    source = _source(name, reader.shape, reader.dtype, partial(partial, reader) if reader.portable else reader)
    return replace(source, edges=[*range(0, reader.shape[0], reader.chunk_rows), reader.shape[0]])


def _from_path(place: Place, name: str, gaps: bool = False) -> Source:
    location = place.location
    if place.format == "npy":
        reader = NpyReader.of(location)
        return _source(name, reader.shape, reader.dtype, partial(partial, reader))
    if place.format == "npz":
        return _from_memory(read_npz(place, name), name)
    if place.format == "zarr.zip" or peek_record(location) is None:
        array = ZarrReader.at(place)
        return _from_zarr(array.with_gaps() if gaps else array, name)
    record, shards = open_shards(location, "partition")
    shards = [shard for shard in shards if shard["rows"].shape[0]]  # a coarse cell may have caught no row
    points = _from_shards([shard["points"] for shard in shards], name)
    rows = _from_shards([shard["rows"] for shard in shards], "row numbers")
    return replace(
        points,
        columns=None if record["columns"] is None else tuple(record["columns"]),
        row_numbers=replace(rows, dtype=np.dtype(np.int64)),
        original_row=partial(_original_row, place),
        in_callers_order=record.get("in_callers_order", True),
        weights=_from_shards([shard["weights"] for shard in shards], "weights") if "weights" in shards[0] else None,
    )


def _original_row(partition: Place, row: int) -> int:
    """Only a message needs this, so tasks carry the store's address and not its row numbers."""
    numbers = _from_path(partition, "points").row_numbers
    return row if numbers is None else int(numbers.read(row, row + 1)[0, 0])


def _from_shards(arrays: list[StoredArray], name: str) -> Source:
    bounds = [0, *itertools.accumulate(array.shape[0] for array in arrays)]

    def fetch(start: int, stop: int) -> Part:
        touched = range(int(np.searchsorted(bounds, start, "right")) - 1, int(np.searchsorted(bounds, stop)))
        spans = [(arrays[k], max(start - bounds[k], 0), min(stop, bounds[k + 1]) - bounds[k]) for k in touched]
        return partial(_read_spans, spans)

    source = _source(name, (bounds[-1], *arrays[0].shape[1:]), np.dtype(arrays[0].dtype), fetch)
    return replace(source, shard_bounds=bounds)


def _source(name: str, shape: tuple[int, ...], dtype: np.dtype, fetch: Callable[[int, int], Part]) -> Source:
    working = working_type(dtype, name)
    if len(shape) not in (1, 2):
        raise InputError(f"{name} must have the shape (rows, columns), not {shape}")
    if 0 in shape:
        raise InputError(f"{name} are empty: the shape is {shape}")
    return Source(name, (int(shape[0]), int(math.prod(shape[1:]))), working, fetch, flat=len(shape) == 1)


def _read_spans(spans: list[tuple[StoredArray, int, int]]) -> np.ndarray:
    """Row ranges of our own arrays, one after another."""
    blocks = [array.read(start, stop) for array, start, stop in spans]
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def _merged(edges: Sequence[int], target: int) -> list[int]:
    """The chunk edges nearest to an even cut."""
    stored = np.asarray(edges)
    wanted = np.linspace(0, edges[-1], max(1, round(edges[-1] / target)) + 1)
    return np.unique(stored[np.searchsorted((stored[1:] + stored[:-1]) / 2, wanted)]).tolist()


def _matrix(block: np.ndarray, picked: tuple[int, ...] | None) -> np.ndarray:
    block = block[:, None] if block.ndim == 1 else block
    return block if picked is None else block.take(picked, axis=1)


def _read_checked(check: Callable[[np.ndarray, int], np.ndarray], start: int, part: Any) -> np.ndarray:
    return check(part() if callable(part) else part, start)


def _read_matrix(read: Callable[[], np.ndarray], picked: tuple[int, ...] | None) -> np.ndarray:
    return _matrix(read(), picked)
