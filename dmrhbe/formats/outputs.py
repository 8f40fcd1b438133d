"""Write columns as CSV, TSV, Parquet or Zarr, a block at a time. The output appears only when it is whole."""

from __future__ import annotations

import csv
import io
import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
import zarr
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.location import Location, PathLike
from dmrhbe.stores.publishing import check_free, staging
from dmrhbe.stores.results import DIMENSIONS, refuse_taken

BLOCK_ROWS = 1 << 20  # written at a time, which bounds the memory
ENDINGS = (".csv", ".tsv", ".parquet", ".zarr")


@dataclass(frozen=True)
class Output:
    """A place that has been checked, before any work is spent on what goes there."""

    location: Location
    overwrite: bool

    @classmethod
    def at(cls, path: PathLike, overwrite: bool = False) -> Output:
        output = cls(Location.of(path), overwrite)
        if output.ending not in ENDINGS:
            raise InputError(f"the output's name must end in one of {', '.join(ENDINGS)}; got {output.location}")
        check_free(output.location, overwrite)
        if output.location.is_local and not os.path.isdir(folder := output.location.parent.url):
            raise InputError(f"cannot write {output.location}: there is no folder {folder}")
        output.location.check_writable()
        return output

    @property
    def ending(self) -> str:
        return os.path.splitext(self.location.url)[1].lower()

    def check_names(self, names: Iterable[str]) -> None:
        """In a Zarr group a column's name is a folder's."""
        if self.ending != ".zarr":
            return
        for name in (names := list(names)):
            if name.startswith((".", "__", "zarr.json")) or {*"/\\"} & {*name}:
                raise InputError(f"a column cannot be called {name!r} in a Zarr output: rename it")
        refuse_taken(self.location, names)

    def write(self, blocks: Iterable[pa.Table], rows: int, report: dict[str, Any]) -> None:
        """`blocks` hold `rows` rows in all. A Zarr group also keeps the `report`."""
        with self.location.trying("write"), staging(self.location, self.overwrite) as staged:
            schema, blocks = _with_schema(blocks)
            if self.ending == ".zarr":
                _write_zarr(staged.path, schema, blocks, rows)
                staged.publish_group(schema.names, rows, report)
                return
            with open(staged.path, "wb") as file:
                _write_file(file, self.ending, schema, blocks)
                file.flush()
                os.fsync(file.fileno())
            staged.publish_file()


def print_csv(blocks: Iterable[pa.Table]) -> None:
    """To standard output, as UTF-8 whatever the terminal's encoding."""
    try:
        _write_file(sys.stdout.buffer, ".csv", *_with_schema(blocks))
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python flushes once more as it exits, and would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise
        raise StoreError(f"cannot write to standard output: {error.strerror or error}") from error


def _with_schema(blocks: Iterable[pa.Table]) -> tuple[pa.Schema, Iterator[pa.Table]]:
    remaining = iter(blocks)
    first = next(remaining)
    return first.schema, chain([first], remaining)


def _write_file(file: BinaryIO, ending: str, schema: pa.Schema, blocks: Iterator[pa.Table]) -> None:
    if ending == ".parquet":
        with pyarrow.parquet.ParquetWriter(file, schema) as writer:
            for block in blocks:
                writer.write_table(block)
        return
    delimiter = "\t" if ending == ".tsv" else ","
    header = io.StringIO()
    csv.writer(header, delimiter=delimiter, lineterminator="\n").writerow(_inert(pa.array(schema.names)).to_pylist())
    file.write(header.getvalue().encode())
    for block in blocks:
        columns = [_inert(column) if pa.types.is_string(column.type) else column for column in block.columns]
        options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter)
        pyarrow.csv.write_csv(pa.table(columns, schema.names), file, options)


def _inert(text: Any) -> Any:
    """An apostrophe before whatever a spreadsheet would run as a formula. A signed number is harmless."""
    formula = pc.match_substring_regex(text, r"^(\s*[=+\-@＝＋－＠]|[\t\r])")
    number = pc.match_substring_regex(text, r"^[+-](\d+([.,]\d*)?|\.\d+)([eE][+-]?\d+)?$")
    return pc.if_else(pc.and_not(formula, number), pc.binary_join_element_wise("'", text, ""), text)


def _write_zarr(path: str, schema: pa.Schema, blocks: Iterator[pa.Table], rows: int) -> None:
    arrays: list[zarr.Array] = []
    start = 0
    for block in blocks:
        columns = [_zarr_values(column) for column in block.columns]
        arrays = arrays or [
            zarr.create_array(
                LocalStore(os.path.join(path, name)),
                shape=(rows,),
                chunks=(min(rows, BLOCK_ROWS),),
                dtype=str if values.dtype == object else values.dtype,
                fill_value=np.nan if values.dtype.kind == "f" else None,
                compressors=Crc32cCodec(),
                config={"write_empty_chunks": True},
                dimension_names=DIMENSIONS[:1],
                zarr_format=3,
            )
            for name, values in zip(schema.names, columns, strict=True)
        ]
        for array, values in zip(arrays, columns, strict=True):
            array[start : start + len(block)] = values
        start += len(block)


def _zarr_values(column: pa.ChunkedArray) -> np.ndarray:
    kind = column.type
    if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)):
        column = column.cast(pa.string()).fill_null("")
    return column.to_numpy()
