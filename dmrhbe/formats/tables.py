"""Tables as people keep them: data frames, delimited text and Parquet."""

import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from dmrhbe.errors import InputError

if TYPE_CHECKING:
    from dmrhbe.formats.columns import Table

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat")
PARQUET_ENDINGS = (".parquet", ".parq", ".pq")


def is_table(data: object) -> bool:
    """Whether `read_table` is the reader for this."""
    return _kind(data) is not None


def read_table(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
    id: str | None = None,
    match: Sequence[str] | None = None,
    skip_incomplete: bool = False,
    ignore: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    memory_bytes: int | None = None,
) -> "Table":
    """Read and check a table.

    `columns`, `weights` and `id` name columns, or give their places from 1. The points are by default every other
    column. `match` takes the columns of those names, or all of them if the table has no header: it reads queries.
    `ignore` names a column to leave out if it is there.
    `delimiter`, `decimal`, `encoding` and `header_line` (0 for none) settle what a text file leaves in doubt.
    The points are a Dask array if they take more than `memory_bytes`, and by default for a Dask frame.
    """
    # Arrow and pandas load only when there is a table to read.
    from dmrhbe.formats.columns import MEMORY_BYTES, Request

    request = Request(columns, weights, id, match, skip_incomplete, ignore)
    kind = _kind(data)
    if kind is None:
        raise InputError(f"{data if isinstance(data, str | os.PathLike) else type(data).__name__} is not a table")
    if kind == "frame":
        from dmrhbe.formats.frames import read_frame

        return read_frame(data, request, "the data frame", memory_bytes or 0)
    path = _absolute(data)
    limit = MEMORY_BYTES if memory_bytes is None else memory_bytes
    if kind == "parquet":
        from dmrhbe.formats.parquet import read_parquet

        return read_parquet(path, request, limit)
    from dmrhbe.formats.delimited import read_delimited
    from dmrhbe.formats.dialect import TextOptions

    return read_delimited(path, request, TextOptions(delimiter, decimal, encoding, header_line), limit)


def _absolute(data: Any) -> str:
    """Workers reopen the file, and their working directory may differ."""
    path = os.fspath(data)
    if "://" in path:
        return path
    path = os.path.abspath(os.path.expanduser(path))
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist")
    return path


def _kind(data: object) -> str | None:
    for name in ("pandas", "dask.dataframe"):
        module = sys.modules.get(name)
        if module is not None and isinstance(data, module.DataFrame | module.Series):
            return "frame"
    if not isinstance(data, str | os.PathLike):
        return None
    path = os.fspath(data).rstrip("/\\")
    stem, ending = os.path.splitext(path.lower())
    if ending in _TEXT or (ending in (".gz", ".bz2", ".xz", ".zip") and stem.endswith(_TEXT)):
        return "text"
    if ending in PARQUET_ENDINGS or (ending not in (".zarr", ".npy") and _holds_parquet(path)):
        return "parquet"
    return None


def _holds_parquet(folder: str) -> bool:
    for _, _, files in os.walk(os.path.expanduser(folder)):
        if {"zarr.json", ".zarray", ".zgroup"} & set(files):
            return False
        if any(name.lower().endswith(PARQUET_ENDINGS) for name in files):
            return True
    return False
