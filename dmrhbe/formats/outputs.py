"""Write columns as CSV, TSV, Parquet or Zarr, a block at a time. The output appears only when it is whole."""

from __future__ import annotations

import csv
import io
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet
import zarr
from zarr.codecs import Crc32cCodec

from dmrhbe.errors import InputError
from dmrhbe.stores.location import Location, PathLike
from dmrhbe.stores.records import claim, write_record

BLOCK_ROWS = 1 << 20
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
        output._check_free()
        if output.location.is_local:
            folder = os.path.dirname(output.location.url)
            if not os.path.isdir(folder):
                raise InputError(f"cannot write {output.location}: there is no folder {folder}")
            with output.location.trying("write"):
                tempfile.TemporaryFile(dir=folder).close()
        return output

    @property
    def ending(self) -> str:
        return os.path.splitext(self.location.url)[1].lower()

    def write(self, blocks: Iterable[pa.Table], rows: int, report: dict[str, Any]) -> None:
        """`blocks` hold `rows` rows in all. A Zarr group also keeps the `report`."""
        beside = os.path.dirname(self.location.url) if self.location.is_local else None
        with self.location.trying("write"), tempfile.TemporaryDirectory(".partial", ".dmrhbe-", beside) as folder:
            draft, remaining = os.path.join(folder, "new"), iter(blocks)
            first = next(remaining)
            if self.ending == ".zarr":
                _write_zarr(draft, first.schema, chain([first], remaining), rows)
                write_record(Location(draft), "result", complete=True, job={"count": rows}, report=report)
            else:
                with open(draft, "wb") as file:
                    _write_file(file, self.ending, first.schema, chain([first], remaining))
                    file.flush()
                    os.fsync(file.fileno())
            self._check_free()
            if self.location.is_local:
                _move(draft, self.location.url, os.path.join(folder, "former"))
            else:
                _upload(draft, self.location)

    def _check_free(self) -> None:
        if not self.location.exists():
            return
        if self.ending == ".zarr":
            claim(self.location, "result", overwrite=True)
        elif not self.location.is_file():
            raise InputError(f"{self.location} is a folder: choose another name")
        if not self.overwrite:
            raise InputError(f"{self.location} already exists: choose another name, or pass --overwrite")


def _write_file(file: io.BufferedWriter, ending: str, schema: pa.Schema, blocks: Iterator[pa.Table]) -> None:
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
    number = pc.match_substring_regex(text, r"^[+-]\d+(\.\d+)?$")
    return pc.if_else(pc.and_not(formula, number), pc.binary_join_element_wise("'", text, ""), text)


def _write_zarr(path: str, schema: pa.Schema, blocks: Iterator[pa.Table], rows: int) -> None:
    arrays: list[zarr.Array] = []
    start = 0
    for block in blocks:
        columns = [_zarr_values(column) for column in block.columns]
        arrays = arrays or [
            zarr.create_array(
                os.path.join(path, name),
                shape=(rows,),
                chunks=(min(rows, BLOCK_ROWS),),
                dtype=str if values.dtype == object else values.dtype,
                fill_value=np.nan if values.dtype.kind == "f" else None,
                compressors=Crc32cCodec(),
                config={"write_empty_chunks": True},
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


def _move(draft: str, path: str, aside: str) -> None:
    # A folder cannot replace another in one step.
    if os.path.isdir(path):
        os.rename(path, aside)
    try:
        os.replace(draft, path)
    except BaseException:
        if os.path.exists(aside):
            shutil.move(aside, path)
        raise


def _upload(draft: str, location: Location) -> None:
    files, path = fsspec.core.url_to_fs(location.url)
    if os.path.isfile(draft):
        files.put_file(draft, path)
        return
    # An object store renames nothing, so the group's record says when it is whole.
    write_record(location, "result", complete=False)
    for name in set(location.children()) - {"zarr.json"}:
        (location / name).remove()
    found = [os.path.join(folder, name) for folder, _, names in os.walk(draft) for name in names]
    for name in sorted(found, key=lambda name: -name.count(os.sep)):
        files.put_file(name, f"{path}/{os.path.relpath(name, draft).replace(os.sep, '/')}")
