"""The points and queries that a caller in Python passes: their chosen columns as a source, and their labels."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.fingerprints import Digest
from dmrhbe.formats.labels import Held, HeldInPolars, Labels, Unread
from dmrhbe.formats.paths import identify
from dmrhbe.formats.sources import Source, open_source, table_source
from dmrhbe.formats.stacked import stacked
from dmrhbe.formats.tables import is_table, read_table
from dmrhbe.stores.location import Location

if TYPE_CHECKING:
    from dmrhbe.formats.columns import Table

HELD_FILE_BYTES = 64 << 20  # The kept columns of files that take more than this are read only when they are asked for.
MIN_FILE_BYTES = 64 << 10  # However many files share the client's memory, each may keep this much in it.


class Choice(NamedTuple):
    """Which columns of an input are wanted."""

    name: str  # Messages call the input so.
    columns: Any = None
    keep: Any = None
    missing: Any = None
    match: Sequence[str] | None = None  # These are the points' columns, if the input is a call's queries.

    @property
    def of_queries(self) -> bool:
        return self.name == "queries"


class Input(NamedTuple):
    source: Source
    labels: Labels


def open_input(data: Any, rows: Any, choice: Choice, client: Any = None) -> Input:
    """`rows` is what `in_fixed_order` made of the caller's `data`. Queries may lack the kept columns."""
    choice = choice._replace(columns=_listed(choice.columns, "columns"), keep=_listed(choice.keep, "keep") or [])
    if _is_path(data) or (isinstance(data, list | tuple) and any(map(_is_path, data[:1]))):
        return _from_files(data, choice)
    if isinstance(rows, Source) or not is_table(rows):
        return Input(_from_array(rows, choice), Labels())
    return _from_frame(data, rows, choice, client)


def _from_array(data: Any, choice: Choice) -> Source:
    source = open_source(data, name=choice.name, match=choice.match, missing=choice.missing)
    if choice.keep and not choice.of_queries:
        raise InputError(f"keep names columns of a table, but the {choice.name} are an array")
    if choice.columns is not None and source.columns is None:
        raise InputError(f"columns names columns, but those of the {choice.name} have no names: slice the array")
    return source.select(choice.columns)


def _from_frame(data: Any, rows: Any, choice: Choice, client: Any) -> Input:
    import pandas as pd

    polars = sys.modules.get("polars")
    in_polars = polars is not None and isinstance(rows, polars.DataFrame | polars.LazyFrame | polars.Series)
    in_pandas, in_dask = isinstance(rows, pd.DataFrame | pd.Series), hasattr(data, "to_dask_array")
    if in_polars and hasattr(rows, "collect"):  # A lazy frame may give another order each time.
        rows = rows.collect()
    readable, choice = _with_text_labels(rows, choice) if in_pandas or in_dask else (rows, choice)
    # These libraries keep their own columns, since Arrow would change some of the types.
    table = _read(readable, choice, carried=not (in_polars or in_pandas or in_dask), digested=in_dask)
    source = table_source(table, readable, choice.name, stacklevel=5)
    assert table.selection is not None
    places = list(table.selection.found)
    if in_dask:
        from dmrhbe.formats.dask_labels import DaskLabels

        return Input(source, DaskLabels.of(data, table, client, None if rows is data else rows))
    if in_pandas:
        kept = rows.iloc[:, places].copy() if places and rows.ndim == 2 else pd.DataFrame(index=rows.index.copy())
        return Input(source, Held(tuple(kept.columns), kept))
    if in_polars:
        kept = rows.to_frame() if hasattr(rows, "to_frame") else rows
        kept = kept.select([kept.to_series(place) for place in places])
        return Input(source, HeldInPolars(tuple(kept.columns), kept))
    return Input(source, _carried([table]) if places else Labels())


def _from_files(data: Any, choice: Choice) -> Input:
    paths = [data] if _is_path(data) else _checked_paths(data, choice.name)
    tabular = list(map(is_table, paths))
    if not any(tabular):
        arrays = [_from_array(path, choice) for path in paths]
        return Input(arrays[0] if _is_path(data) else stacked(arrays, paths), Labels())
    if not all(tabular):
        table, array = paths[tabular.index(True)], paths[tabular.index(False)]
        raise InputError(f"the files of a list must be all tables or all arrays, not {table} and {array}")
    large = bool(choice.keep) and _are_large(paths)
    tables = _read_files(paths, choice, carried=not large, digested=large)
    sources: list[Source] = []
    for path, table in tables:
        # The first file has said which of the columns look like ids.
        sources.append(table_source(replace(table, identifiers=()) if sources else table, path, choice.name, 5))
    source = sources[0] if len(sources) == 1 else stacked(sources, [path for path, _ in tables])
    if not (names := _common_names([table for _, table in tables])):
        return Input(source, Labels())
    if not large:
        return Input(source, _carried([table for _, table in tables]))
    digests = [table.digest for _, table in tables]
    absolute = [Location.of(path).url for path, _ in tables]
    return Input(source, Unread(names, reader=partial(_read_again, absolute, choice, digests)))


def _read(data: Any, choice: Choice, carried: bool, digested: bool, memory_bytes: int | None = None) -> Table:
    for name in (*(choice.columns or ()), *choice.keep):
        if not isinstance(name, str):
            raise InputError(f"columns and keep take the names of columns, as text, not {name!r}")
    return read_table(
        data,
        columns=choice.columns,
        keep=choice.keep,
        match=choice.match,
        missing=choice.missing,
        memory_bytes=memory_bytes,
        may_lack_kept=choice.of_queries,
        read_kept=carried,
        digested=digested,
    )


def _read_files(paths: list[Any], choice: Choice, carried: bool, digested: bool) -> list[tuple[Any, Table]]:
    """Files without rows are passed over, unless all are so."""
    from dmrhbe.formats.columns import MEMORY_BYTES
    from dmrhbe.formats.text import NoTableError

    tables, share = [], None if len(paths) == 1 else max(MEMORY_BYTES // len(paths), MIN_FILE_BYTES)
    for number, path in enumerate(paths, 1):
        try:
            tables.append((path, _read(path, choice, carried, digested, share)))
        except NoTableError as error:
            if not str(error).endswith("has no rows") or (number == len(paths) and not tables):
                raise
    return tables


def _read_again(paths: list[str], choice: Choice, digests: list[Digest | None]) -> Held:
    tables = _read_files(paths, choice, carried=True, digested=True)
    found = {path: table.digest for path, table in tables}
    for path, digest in zip(paths, digests, strict=True):
        if found.get(path) != digest:
            raise StoreError(f"{path} has changed since it was read, so its kept columns may not be those of the rows")
    return _carried([table for _, table in tables])


def _common_names(tables: list[Table]) -> tuple[str, ...]:
    """The kept columns, as the first file spells them. Of queries, either all files have one or none does."""
    names = [table.selection.found_names if table.selection else () for table in tables]
    for other in names:
        if [name.casefold() for name in other] != [name.casefold() for name in names[0]]:
            raise InputError(f"of the kept columns, one file has {list(names[0])} and another has {list(other)}")
    return names[0]


def _carried(tables: list[Table]) -> Held:
    import pandas as pd
    import pyarrow as pa

    names, columns = _common_names(tables), {}
    for name, *pieces in zip(names, *(table.carried.values() for table in tables), strict=True):
        try:
            cells = pa.concat_tables([pa.table({name: piece}) for piece in pieces], promote_options="permissive")[name]
        except pa.ArrowException:
            kinds = " and ".join(sorted({str(piece.type) for piece in pieces}))
            raise InputError(f"the kept column {name!r} has the types {kinds} in different files") from None
        # NumPy would turn whole numbers with a gap into floats, which round a long id.
        gappy = pa.types.is_integer(cells.type) and cells.null_count
        columns[name] = cells.to_pandas(types_mapper=pd.ArrowDtype if gappy else None)
    return Held(names, pd.DataFrame(columns))


def _with_text_labels(frame: Any, choice: Choice) -> tuple[Any, Choice]:
    """In pandas the number 1 is a column's label. Readers would take it for the first place."""
    numbers = [name for name in (*(choice.columns or ()), *choice.keep) if not isinstance(name, str)]
    if not numbers or frame.ndim == 1:
        return frame, choice
    if absent := [name for name in numbers if name not in list(frame.columns)]:
        raise InputError(f"the data frame has no column {absent[0]!r}")
    columns = choice.columns and [str(name) for name in choice.columns]
    renamed = frame.rename(columns={label: str(label) for label in frame.columns})
    return renamed, choice._replace(columns=columns, keep=[str(name) for name in choice.keep])


def _listed(names: Any, option: str) -> list[Any] | None:
    if names is None or isinstance(names, str):
        return None if names is None else [names]
    if not isinstance(names, Iterable) or isinstance(names, set | frozenset):
        raise InputError(f"{option} must be a list of column names, not {names!r}")
    if not (names := list(names)) and option == "columns":
        raise InputError("columns must name at least one column")
    return names


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _checked_paths(paths: Sequence[Any], name: str) -> list[Any]:
    for path in paths:
        if not _is_path(path):
            raise InputError(
                f"{name} must be a list of paths or of real numbers, not of both {paths[0]!r} and {path!r}"
            )
        if not identify(path).location.exists():
            raise InputError(f"{name} must be real numbers or the paths of files, and {path} does not exist")
    return list(paths)


def _are_large(paths: list[Any]) -> bool:
    total = 0
    for location in (identify(path).location for path in paths):
        if location.exists():
            for file in [location] if location.is_file() else (location / name for name in location.walk()):
                if (total := total + (file.size() or 0)) > HELD_FILE_BYTES:
                    return True
    return False
