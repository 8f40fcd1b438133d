"""Open the files that a command names, as its table options say."""

from __future__ import annotations

import csv
import sys
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import Source, open_source, open_vector
from dmrhbe.formats.tables import is_table, read_table

if TYPE_CHECKING:
    from dmrhbe.formats.columns import Table


@dataclass(frozen=True)
class Rows:
    source: Source
    weights: Source | None = None
    table: Table | None = None


def open_points(options: Namespace) -> Rows:
    path, weights = options.points, options.weights
    # With --queries the ids are theirs, though the points' table often has the column too.
    carries_ids = getattr(options, "queries", None) is None
    in_file = weights is not None and (is_table(weights) or weights.rstrip("/").lower().endswith((".npy", ".zarr")))
    if weights is not None and not in_file and not is_table(path):
        raise InputError(f"{path} has no column {weights!r} of weights; a file of them is .npy, .zarr or a table")
    if is_table(path):
        roles = {"id" if carries_ids else "ignore": options.id, "weights": None if in_file else weights}
        rows = _from_table(path, "points", options, columns=_columns(options), **roles)
    else:
        rows = _from_array(path, "points", _columns(options), options.id if carries_ids else None)
    if weights is None or rows.weights is not None:
        return rows
    if rows.source.row_numbers is not None:
        raise InputError(f"{path} is partitioned, and keeps its own weights: give --weights to dmrhbe partition")
    return replace(rows, weights=open_vector(weights, name="weights", rows=rows.source.shape[0]))


def open_queries(options: Namespace, names: tuple[str, ...] | None, width: int) -> Rows:
    """Columns match the points' by name where both have names, and else by place."""
    columns = None if names else _columns(options)
    if is_table(options.queries):
        rows = _from_table(options.queries, "queries", options, match=names, columns=columns, id=options.id)
    else:
        rows = _from_array(options.queries, "queries", columns, options.id)
        rows = replace(rows, source=rows.source.select(names))
    if rows.source.shape[1] != width:
        raise InputError(f"{options.queries} has {rows.source.shape[1]} columns, but the points have {width}")
    return rows


def _columns(options: Namespace) -> list[str] | None:
    if options.columns is None:
        return None
    # Quotes let a name hold a comma.
    return [name.strip() for name in next(csv.reader([" ".join(options.columns.splitlines())], skipinitialspace=True))]


def _from_table(path: str, name: str, options: Namespace, **roles: Any) -> Rows:
    table = read_table(
        path,
        skip_incomplete=options.skip_incomplete,
        delimiter={"tab": "\t", "\\t": "\t"}.get(options.delimiter, options.delimiter),
        decimal=options.decimal,
        encoding=options.encoding,
        header_line=options.header_line,
        **roles,
    )
    for note in table.notes:
        print(f"dmrhbe: note: {path}: {note}", file=sys.stderr)
    source = replace(open_source(table.points, name=name), columns=table.columns, lazy=False)
    return Rows(source, None if table.weights is None else open_source(table.weights, name="weights"), table)


def _from_array(path: str, name: str, columns: list[str] | None, id: str | None) -> Rows:
    source = open_source(path, name=name)
    if id is not None:
        raise InputError(f"--id needs a table, and {path} is an array; the output is in the order of its rows")
    if columns is None or source.columns is not None:
        return Rows(source.select(columns))
    places = tuple(str(place + 1) for place in range(source.shape[1]))
    if not columns or not set(columns) <= set(places):
        raise InputError(f"{path} has no column names: give --columns as places from 1 to {len(places)}")
    return Rows(replace(replace(source, columns=places).select(columns), columns=None))
