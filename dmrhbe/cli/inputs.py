"""Open the files that a command names, as its table options say."""

from __future__ import annotations

import csv
import os
import re
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dmrhbe.cli.status import STANDARD_OUTPUT, note
from dmrhbe.errors import InputError
from dmrhbe.formats.columns import Request, Table
from dmrhbe.formats.incomplete import complete_rows, marker_notes, refusing_gaps
from dmrhbe.formats.markers import Markers
from dmrhbe.formats.paths import has_ending
from dmrhbe.formats.sources import Part, Source, open_source, open_vector, open_with_gaps
from dmrhbe.formats.tables import is_table, read_table
from dmrhbe.stores.location import Location


@dataclass(frozen=True)
class Rows:
    source: Source
    weights: Source | None = None
    carried: Mapping[str, pa.ChunkedArray] = field(default_factory=dict)  # by --id and --keep
    table: Table | None = None
    scales: Source | None = None

    def input_rows(self, rows: np.ndarray) -> np.ndarray:
        """The places of these rows in the input, which may have had incomplete ones among them."""
        return rows if self.table is None or self.table.rows is None else self.table.rows[rows]


def open_points(options: Namespace) -> Rows:
    path, given = options.points, {name: getattr(options, name) for name in ("weights", "scales")}
    files = {name: text for name, text in given.items() if text is not None and names_a_file(text)}
    columns = {name: text for name, text in given.items() if text is not None and name not in files}
    # With --queries, --id and --keep speak of those, though the points' table often has the columns too.
    carry = getattr(options, "queries", None) is None
    if is_table(path):
        roles = {
            "columns": listed_names(options.columns),
            "weights": columns.get("weights"),
            "last": columns.get("scales"),
        }
        rows = _from_table(path, "points", options, carry=carry, **roles)
    elif columns:
        name, column = columns.popitem()
        raise InputError(f"{path} has no column {column!r} of {name}; a file of them is .npy, .zarr or a table")
    else:
        rows = _from_array(path, "points", options, listed_names(options.columns), carry)
    if "weights" in files and rows.source.row_numbers is not None:
        raise InputError(f"{path} is partitioned, and keeps its own weights: give --weights to dmrhbe partition")
    vectors: dict[str, Any] = {name: _one_a_point(file, name, rows, options) for name, file in files.items()}
    return replace(rows, **vectors)


def names_a_file(text: str) -> bool:
    """Rather than a column. A bare word is a column even if a file of that name happens to lie here."""
    return has_ending(text) or (bool(text) and is_table(text) and (bool({*"./"} & {*text}) or os.path.isdir(text)))


def open_queries(options: Namespace, names: tuple[str, ...] | None, width: int) -> Rows:
    """Columns match the points' by name where both have names, and else by place."""
    columns = None if names else listed_names(options.columns)
    if is_table(options.queries):
        rows = _from_table(options.queries, "queries", options, match=names, columns=columns)
    else:
        rows = _from_array(options.queries, "queries", options, columns, carry=True, match=names)
    if rows.source.shape[1] != width:
        raise InputError(f"{options.queries} has {rows.source.shape[1]} columns, but the points have {width}")
    return rows


def _one_a_point(path: str, name: str, points: Rows, options: Namespace) -> Source:
    """A file that has a row for each point, or for each row of the points' table before some were dropped."""
    whole = _without_table_advice(name, partial(open_source, path, name=name, missing=options.missing))

    def fetch(start: int, stop: int) -> Part:
        # A table is checked when it is opened, and an array wherever its parts are read.
        part = _without_table_advice(name, partial(whole.part, start, stop))
        return part if isinstance(part, np.ndarray | Delayed) else partial(_without_table_advice, name, part)

    vector: Any = replace(whole, fetch=fetch, picked=None)
    table = points.table
    if table is not None and table.rows is not None and vector.shape[0] == table.count:
        vector = open_vector(vector, name=name, rows=table.count).read()[table.rows]
    return open_vector(vector, name=name, rows=points.source.shape[0])


def _without_table_advice(name: str, read: Callable[[], Any]) -> Any:
    """Read a file of weights or scales. The readers' errors advise table options, which would not help here."""
    try:
        return read()
    except InputError as error:
        advice = f"; mend the file: one of {name} must be complete, and no table option but --missing applies to it"
        error.command_text = re.sub(r"; [^;]*--(?!missing)[a-z].*", advice, error.command_text)
        raise


def refuse_to_replace(out: str, inputs: Iterable[str]) -> None:
    def resolved(path: str) -> str:
        location = Location.of(path)
        return os.path.realpath(location.url) if location.is_local else location.url

    for path in inputs if out != STANDARD_OUTPUT else ():
        if f"{resolved(out)}/".startswith(f"{resolved(path)}/") or resolved(path).startswith(f"{resolved(out)}/"):
            raise InputError(f"--out {out} would change the input {path}: choose another name")


def delimiter_of(options: Namespace) -> str | None:
    return {"tab": "\t", "\\t": "\t"}.get(options.delimiter, options.delimiter)


def listed_names(listed: str | None) -> list[str] | None:
    if listed is None:
        return None
    # Quotes let a name hold a comma.
    return [name.strip() for name in next(csv.reader([" ".join(listed.splitlines())], skipinitialspace=True))]


def _from_table(path: str, name: str, options: Namespace, **roles: Any) -> Rows:
    table = read_table(
        path,
        id=options.id,
        keep=listed_names(options.keep) or (),
        skip_incomplete=options.skip_incomplete,
        missing=options.missing,
        delimiter=delimiter_of(options),
        decimal=options.decimal,
        encoding=options.encoding,
        header_line=options.header_line,
        **roles,
    )
    source = _points_of(table, path, name)
    for column in table.identifiers:
        advice = "carry it with --id, or leave" if options.command == "kde" else "leave"
        note(
            f"{path}: {column} looks like an id or a running number, and is used as a coordinate; "
            f"if it is not a measurement, {advice} it out with --columns"
        )
    weights = None if table.weights is None else open_source(table.weights, name="weights")
    scales = None
    if roles.get("last") is not None:
        *places, last = range(source.shape[1])
        source, scales = source.take(places), replace(source.take([last]), name="scales")
    both = [column for column in table.carried if column in (source.columns or ())]
    if both and name == "points" and options.columns is None:
        note(f"{path}: kept numbers remain coordinates ({', '.join(both)}); to change that, give --columns")
    return Rows(source, weights, table.carried, table, scales)


def _from_array(
    path: str, name: str, options: Namespace, columns: list[str] | None, carry: bool, match: Sequence[str] | None = None
) -> Rows:
    source = open_with_gaps(path, name) if options.skip_incomplete else open_source(path, name=name)
    if carry and options.id is not None:
        raise InputError(f"--id needs a table, and {path} is an array; the output is in the order of its rows")
    if source.columns is None:
        source = replace(source, labels=tuple(f"column {place + 1}" for place in range(source.shape[1])))
    keep = (listed_names(options.keep) or []) if carry else []
    kept = _picked(source, keep, f"{path} has no column names: give --keep") if keep else None
    chosen = source if columns is None else _picked(source, columns, f"{path} has no column names: give --columns")
    # A partitioned store has no gaps, and its rows cannot be dropped.
    if options.skip_incomplete and source.row_numbers is None:
        request = Request(columns or (), skip_incomplete=True, missing=Markers.of(options.missing))
        places = chosen.picked or range(source.shape[1])
        table = complete_rows(source, path, places, (kept and kept.picked) or (), request)
        return Rows(_points_of(table, path, name), carried=table.carried, table=table)
    carried = {}
    if kept is not None:
        values = refusing_gaps(kept).read()
        if source.row_numbers is not None:
            values = values[np.argsort(source.row_numbers.read()[:, 0])]
        names = keep if source.columns else [f"column_{place}" for place in keep]
        carried = {column: pa.chunked_array([cells]) for column, cells in zip(names, values.T, strict=True)}
    chosen = open_source(chosen, name=name, match=match, missing=options.missing)
    chosen = chosen if columns is None else refusing_gaps(chosen)
    for text in marker_notes(chosen):
        note(f"{path}: {text}")
    return Rows(chosen, carried=carried)


def _points_of(table: Table, path: str, name: str) -> Source:
    for text in table.notes:
        note(f"{path}: {text}")
    return replace(open_source(table.points, name=name), columns=table.columns, labels=table.labels, lazy=False)


def _picked(source: Source, columns: list[str], refusal: str) -> Source:
    if source.columns is not None:
        return source.select(columns)
    places = tuple(str(place + 1) for place in range(source.shape[1]))
    if not columns or not set(columns) <= set(places):
        raise InputError(f"{refusal} as places from 1 to {len(places)}, not {','.join(columns)!r}")
    return source.take([places.index(column) for column in columns])
