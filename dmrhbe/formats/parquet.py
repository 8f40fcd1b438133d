"""A Parquet file, or a folder of them as Spark, Dask and Arrow leave one. Workers read runs of row groups."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple
from urllib.parse import unquote

import dask
import pyarrow as pa
import pyarrow.parquet as pq
from dask.utils import natural_sort_key

from dmrhbe.errors import InputError
from dmrhbe.formats.cells import Cells, gathered, piece_of, resolve
from dmrhbe.formats.columns import Piece, Request, Selection, Table, quoted
from dmrhbe.formats.extensions import as_meant, meant_schema
from dmrhbe.formats.frames import pandas_index
from dmrhbe.formats.limits import check_unpacked
from dmrhbe.formats.logged import refuse_logged_table, refuse_part_of_logged_table
from dmrhbe.formats.paths import PARQUET_ENDINGS
from dmrhbe.stores.location import REQUESTS, Location

TASK_BYTES = 64 << 20  # of points, unless one row group has more
BATCH_VALUES = 1 << 20  # decoded at a time


@dataclass(frozen=True)
class _File:
    location: Location
    keys: dict[str, str | None]  # columns that its folders' names hold, as in year=2013/

    @contextmanager
    def opened(self) -> Iterator[pq.ParquetFile]:
        location = self.location
        with location.trying("read"):
            file = pa.OSFile(location.url) if location.is_local else location.open()
        try:
            with file:
                yield pq.ParquetFile(file, pre_buffer=False, buffer_size=1 << 16, page_checksum_verification=True)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"cannot read {location} as Parquet: {str(error).splitlines()[0]}") from error

    def batches(self, names: Sequence[str], rows: int, groups: list[int] | None = None) -> Iterator[list[Cells]]:
        with self.opened() as file:
            stored = [name for name in names if name not in self.keys]
            types = {field.name: field.type for field in meant_schema(file.schema_arrow)}
            for batch in file.iter_batches(rows, groups, stored, use_threads=False):
                keys = {name: pa.repeat(pa.scalar(key, pa.string()), len(batch)) for name, key in self.keys.items()}
                yield [keys[name] if name in keys else as_meant(batch[name], types[name]) for name in names]


class _Footer(NamedTuple):
    schema: pa.Schema
    group_rows: list[int]


def read_parquet(location: Location, request: Request, memory_bytes: int) -> Table:
    """A folder's rows come in the natural order of its files' names: part.2 before part.10."""
    where, (files, footers, notes) = str(location), _opened(location)
    schema = footers[0].schema
    names = schema.names

    def peek(column: int) -> Iterator[Cells]:
        yield pa.nulls(0, schema.field(column).type)
        yield from (batch[0] for file in files for batch in file.batches([names[column]], 256))

    selection, more = resolve(names, request, where, peek, pandas_index(schema))
    read = partial(_read, [names[column] for column in selection.used], selection, where)
    pieces, start, row_bytes = [], 0, selection.width * selection.dtype.itemsize
    for file, footer in zip(files, footers, strict=True):
        largest = max(footer.group_rows, default=0) * row_bytes
        check_unpacked(f"a row group of {file.location}", largest, "write smaller row groups", math.inf)
        for groups in _runs(footer.group_rows, TASK_BYTES // row_bytes):
            rows = sum(footer.group_rows[group] for group in groups)
            pieces.append(dask.delayed(partial(read, file, groups, start, rows), name=None, pure=False)())
            start += rows
    return gathered(pieces, start, selection, where, notes + more, memory_bytes)


def parquet_columns(
    location: Location, most_rows: Callable[[int], int]
) -> tuple[pa.Schema, list[tuple[int, Callable[[], pa.Table]]], list[str]]:
    """Return the schema, runs of row groups with their sizes, and notes. `most_rows` takes the number of columns."""
    files, footers, notes = _opened(location)
    # Only some of the files may hold an index.
    names = [name for name in footers[0].schema.names if all(name in each.schema.names for each in footers)]
    schema = pa.schema(map(footers[0].schema.field, names), footers[0].schema.metadata)
    runs: list[tuple[int, Callable[[], pa.Table]]] = []
    for file, footer in zip(files, footers, strict=True):
        largest = max(footer.group_rows, default=0) * 8 * len(names)
        check_unpacked(f"a row group of {file.location}", largest, "write smaller row groups", math.inf)
        for groups in _runs(footer.group_rows, most_rows(len(names))):
            runs.append((sum(footer.group_rows[group] for group in groups), partial(_whole, file, names, groups)))
    return schema, runs, notes


def _whole(file: _File, names: list[str], groups: list[int]) -> pa.Table:
    batches = file.batches(names, max(1024, BATCH_VALUES // len(names)), groups)
    return pa.concat_tables(pa.table(batch, names) for batch in batches)


def _opened(location: Location) -> tuple[list[_File], list[_Footer], list[str]]:
    files, notes = _data_files(location)
    with ThreadPoolExecutor(REQUESTS) as pool:
        footers = list(pool.map(_footer, files))
    _check_schemas(files, footers, str(location))
    return files, footers, notes


def _data_files(folder: Location) -> tuple[list[_File], list[str]]:
    """The table's own files, and notes on others."""
    refuse_part_of_logged_table(folder)
    if folder.is_file():
        return [_File(folder, {})], []
    found = sorted(folder.walk(), key=natural_sort_key)
    refuse_logged_table(folder, found)
    named = {name for name in found if name.lower().endswith(PARQUET_ENDINGS)}
    visible = [name for name in found if not _is_hidden(name)]
    names = [name for name in visible if name in named or _is_bare_parquet(folder / name)]
    hidden = sorted(named - {*visible})
    notes = [f"left out {len(hidden):,} hidden or temporary Parquet files, such as {hidden[0]}"] if hidden else []
    if "_metadata" in found:
        _check_summary(folder, names)
    if not names:
        raise InputError(f"{folder} holds no Parquet files" if folder.exists() else f"{folder} does not exist")
    return [_File(folder / name, _keys(name)) for name in names], notes


def _is_hidden(name: str) -> bool:
    """Spark's rule, for every part of the path below the table's folder."""
    return any(part.startswith(".") or (part.startswith("_") and "=" not in part) for part in name.split("/"))


def _is_bare_parquet(file: Location) -> bool:
    """Hive and Athena give their files no ending, and pandas' manual ends them in .parquet.gzip."""
    bare = "." not in file.name or re.search(r"\.parquet\.(gz|gzip|snappy|zstd?|lz4|br)$", file.name.lower())
    return bool(file.name and bare and file.size()) and file.read(0, 4) == b"PAR1"


def _check_summary(folder: Location, names: list[str]) -> None:
    """The file _metadata lists the files of the last write."""
    with _File(folder / "_metadata", {}).opened() as summary:
        groups = map(summary.metadata.row_group, range(summary.num_row_groups))
        listed = {group.column(0).file_path for group in groups} - {""}
    if lost := sorted(listed - {*names}):
        raise InputError(f"{folder} lacks {lost[0]}, which its _metadata lists: restore it, or remove _metadata")
    for name in names if listed else ():
        if name not in listed and any(_footer(_File(folder / name, {})).group_rows):
            raise InputError(
                f"{folder} holds {name}, which its _metadata does not list: "
                "remove the file if an earlier write left it, or else remove _metadata"
            )


def _keys(name: str) -> dict[str, str | None]:
    pairs = [part.split("=", 1) for part in name.split("/")[:-1] if "=" in part]
    return {unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}


def _footer(file: _File) -> _Footer:
    with file.opened() as opened:
        schema, metadata = meant_schema(opened.schema_arrow), opened.metadata
    for name in [name for name in file.keys if name in schema.names]:
        del file.keys[name]  # polars writes it in the files as well
    for name in file.keys:
        schema = schema.append(pa.field(name, pa.string()))
    return _Footer(schema, [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)])


def _check_schemas(files: Sequence[_File], footers: Sequence[_Footer], where: str) -> None:
    first = {field.name: field.type for field in footers[0].schema}
    for file, footer in zip(files, footers, strict=True):
        types = {field.name: field.type for field in footer.schema}
        for column in sorted(first.keys() | types.keys()):
            if first.get(column) != types.get(column) and not column.startswith("__"):
                raise InputError(
                    f"{where}: column {quoted(column)} is {first.get(column, 'absent')} in {files[0].location} "
                    f"but {types.get(column, 'absent')} in {file.location}"
                )


def _runs(group_rows: Sequence[int], most: int) -> Iterator[list[int]]:
    """The row groups that have rows, in runs of at most so many."""
    run: list[int] = []
    held = 0
    for group, rows in enumerate(group_rows):
        if run and held + rows > most:
            yield run
            run, held = [], 0
        run, held = [*run, group] if rows else run, held + rows
    if run:
        yield run


def _read(
    names: list[str], selection: Selection, where: str, file: _File, groups: list[int], start: int, rows: int
) -> Piece:
    pieces, done = [], 0
    for batch in file.batches(names, max(1024, BATCH_VALUES // selection.width), groups):
        pieces.append(piece_of(dict(zip(selection.used, batch, strict=True)), selection, where, start + done))
        done += len(batch[0])
    if done != rows:
        raise InputError(f"{file.location} changed while it was in use")
    return Piece.joined(pieces)
