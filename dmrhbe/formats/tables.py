"""Tables as people keep them: data frames, delimited text, JSON Lines, workbooks and Parquet."""

import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.formats.markers import Markers
from dmrhbe.formats.paths import format_by_name, identify

if TYPE_CHECKING:
    from dmrhbe.formats.columns import Table

TABLE_FORMATS = ("text", "excel", "parquet")


def is_table(data: object) -> bool:
    """Whether `read_table` is the reader for this."""
    return identify(data).format in TABLE_FORMATS if isinstance(data, str | os.PathLike) else _is_frame(data)


def read_table(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    weights: str | None = None,
    id: str | None = None,
    keep: Sequence[str] = (),
    carry: bool = True,
    match: Sequence[str] | None = None,
    skip_incomplete: bool = False,
    last: str | None = None,
    missing: Any = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    memory_bytes: int | None = None,
    may_lack_kept: bool = False,
    read_kept: bool = True,
    digested: bool = False,
) -> "Table":
    """Read and check a table.

    `columns`, `weights`, `id`, `keep` and `last` name columns, or give their places from 1: see `columns.Request`.
    `match` takes the columns of those names, or all of them if the table has no header: it reads queries.
    `missing` is a marker of missing values, or several: see `markers.Markers`.
    `delimiter`, `decimal`, `encoding` and `header_line` (0 for none) settle what a text file leaves in doubt.
    The points are a Dask array if they take more than `memory_bytes`, and by default for a Dask frame.
    `may_lack_kept`, `read_kept` and `digested` are as in `columns.Request`.
    """
    # Arrow and pandas load only when there is a table to read.
    from dmrhbe.formats.columns import MEMORY_BYTES, Request
    from dmrhbe.formats.delimited import read_delimited
    from dmrhbe.formats.dialect import TextOptions
    from dmrhbe.formats.excel import read_excel
    from dmrhbe.formats.json_lines import is_json, read_json_lines
    from dmrhbe.formats.scanning import Text, read_text
    from dmrhbe.formats.text import NoTableError, TextFile

    roles = columns, weights, id, keep, carry, match, skip_incomplete, last
    request = Request(*roles, Markers.of(missing), may_lack_kept, read_kept, digested)
    if _is_frame(data):
        from dmrhbe.formats.frames import read_frame

        return read_frame(data, request, memory_bytes or 0)
    place = identify(data)
    if place.format not in TABLE_FORMATS:
        raise InputError(f"{place.location} is not a table")
    if not place.location.exists():
        raise InputError(f"{place.location} does not exist")
    limit = MEMORY_BYTES if memory_bytes is None else memory_bytes
    if place.format == "parquet":
        from dmrhbe.formats.parquet import read_parquet

        return read_parquet(place.location, request, limit)
    options = TextOptions(delimiter, decimal, header_line)
    if place.format == "excel":
        return read_excel(place, request, options)

    def read(text: Text) -> "Table":
        return read_json_lines(text, request, limit) if is_json(text) else read_delimited(text, request, options, limit)

    try:
        return read_text(TextFile(place.location.url), encoding, read)
    except NoTableError as error:
        if format_by_name(place.location.name):
            raise
        raise InputError(
            f"{error}. It was tried as text, since it is not a Zarr store and has no known ending"
        ) from None


def _is_frame(data: object) -> bool:
    if isinstance(data, np.ndarray | list | tuple | str | os.PathLike):
        return False
    for name in ("pandas", "dask.dataframe"):
        module = sys.modules.get(name)
        if module is not None and isinstance(data, module.DataFrame | module.Series):
            return True
    if hasattr(type(data), "dims"):  # xarray's Arrow stream is a long table, with the coordinates as columns
        return False
    if hasattr(type(data), "__arrow_c_stream__") or hasattr(type(data), "__arrow_c_array__"):
        return True
    import narwhals

    return narwhals.from_native(data, pass_through=True, allow_series=True) is not data
