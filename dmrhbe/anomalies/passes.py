"""Run a function on each part of a table, where the workers read it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import dask
import numpy as np
import pyarrow as pa
from dask.delayed import Delayed

from dmrhbe.formats.cells import Cells, decoded, printable
from dmrhbe.formats.mixed import MixedTable, Part
from dmrhbe.formats.spelling import holds_numbers
from dmrhbe.formats.unchanged import changed
from dmrhbe.runtime.runner import Handle, Runner, T


def on_part(runner: Runner, table: MixedTable, number: int, function: Callable[..., T], *args: Any) -> Handle[T]:
    """Submit function(the part as an Arrow table, *args)."""
    part, start = table.parts[number], int(table.starts[number])
    rows: Any = runner.part(part.read) if isinstance(part.read, Delayed) else part.read
    # A table in memory travels inside its tasks, since scattered data would die with its worker.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return runner.submit(_apply, function, Part(part.size, rows), start, *args)


def on_parts(runner: Runner, table: MixedTable, function: Callable[..., T], *args: Any) -> list[Handle[T]]:
    return [on_part(runner, table, number, function, *args) for number in range(len(table.parts))]


def by_part(starts: np.ndarray, rows: np.ndarray) -> dict[int, np.ndarray]:
    """Return the places of some rising rows within each part that holds any."""
    runs = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    return {number: run - starts[number] for number, run in enumerate(runs) if len(run)}


def take(runner: Runner, table: MixedTable, rows: np.ndarray, names: Sequence[str]) -> pa.Table:
    """Return these rows and columns, in this order."""
    wanted, order = np.unique(rows, return_inverse=True)
    places = by_part(table.starts, wanted)
    found = runner.gather([on_part(runner, table, i, _taken, which, tuple(names)) for i, which in places.items()])
    return pa.table({name: _joined([each[name] for each in found]) for name in names}).take(order)


def _apply(function: Callable[..., T], part: Part, start: int, *args: Any) -> T:
    table: Any = part.read if isinstance(part.read, pa.Table) else part.read()
    if len(table) != part.size:
        raise changed("the rows", start, start + part.size)
    return function(table, *args)


def _taken(table: pa.Table, places: np.ndarray, names: Sequence[str]) -> pa.Table:
    columns = (table[name] for name in names)
    # Arrow cannot take rows of a view of text. A categorical column is marked as such by being text.
    viewless = (decoded(each) if pa.types.is_string_view(each.type) else each for each in columns)
    return pa.table([_plain(each.take(places)) for each in viewless], list(names))


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """A categorical column stays one, but loses the values that these rows lack."""
    return printable(cells).cast(pa.string()).dictionary_encode() if pa.types.is_dictionary(cells.type) else cells


def _joined(runs: list[Cells]) -> pa.ChunkedArray:
    """The parts of one column may differ in type, as those of a column of Python objects do."""
    kinds = {run.type for run in runs if run.null_count < len(run)} or {runs[0].type}
    kind = kinds.pop() if len(kinds) == 1 else pa.float64() if all(map(holds_numbers, kinds)) else pa.string()

    def as_kind(run: Cells) -> list[pa.Array]:
        if run.type != kind and run.null_count == len(run):
            return [pa.nulls(len(run), kind)]
        return list((run if run.type == kind else printable(run).cast(kind, safe=False)).chunks)

    return pa.chunked_array([chunk for run in runs for chunk in as_kind(run)], kind)
