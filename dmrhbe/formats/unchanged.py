"""Input that is read more than once is checked against its first read, so that no result mixes old rows with new."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from dmrhbe.errors import StoreError
from dmrhbe.formats.containers import refuse_masked
from dmrhbe.formats.sources import Part, Source, checked_rows
from dmrhbe.runtime.clients import computed
from dmrhbe.stores.arrays import checksum

RUN_VALUES = 1 << 18  # One checksum covers a run of about this many numbers. A read is widened to whole runs.
TASK_VALUES = 4 << 20  # One task of the first read takes about this many numbers, which bounds its memory.

Checksums = dict[int, int | None]  # The key is a run's first row. A run that has not been read has None.
PieceChecksums = dict[str, int]  # The key names one array of a piece: the points or the weights.


def changed(name: str, start: int, stop: int) -> StoreError:
    return StoreError(
        f"{name} have changed since they were first read, within rows {start:,} to {stop - 1:,} (counting from 0): "
        "restore them, or build again (for an estimator, fit again)"
    )


def piece_checksums(arrays: dict[str, np.ndarray | None]) -> PieceChecksums:
    """For a piece that is always read with the same bounds, which needs no pass of its own."""
    return {name: checksum(array) for name, array in arrays.items() if array is not None}


def check_piece(found: PieceChecksums, first: PieceChecksums, start: int, stop: int) -> None:
    for name in first:
        if found[name] != first[name]:
            raise changed(name, start, stop)


def unread(source: Source) -> Checksums:
    """Checksums that `as_first_read` fills in as the rows are read, which spares threads a pass of their own."""
    step = max(1, RUN_VALUES // source.shape[1])
    return {row: None for start, stop in _task_spans(source) for row in range(start, stop, step)}


def first_read(source: Source, known: Checksums | None = None) -> Checksums:
    """Have the workers read the rows. Checksums that are `known` are completed in place."""
    checksums, tasks = known or unread(source), []
    every = [*checksums, source.shape[0]]
    for start, stop in _task_spans(source):
        edges = _edges(every, start, stop)
        if any(checksums[row] is None for row in edges[:-1]):
            tasks.append(delayed(partial(_checksums, source.name, source.dtype, edges))(source.part(start, stop)))
    for found in computed(tasks) if tasks else ():
        checksums.update(found)
    return checksums


def as_first_read(source: Source, checksums: Checksums) -> Source:
    """The same rows, whose reading fails where they differ from their first read."""
    every = [*checksums, source.shape[0]]

    def fetch(start: int, stop: int) -> Part:
        edges = _edges(every, start, stop)
        # A task for a cluster carries only its own checksums. Threads fill in the shared ones.
        own = {row: checksums[row] for row in edges[:-1]}
        wanted = slice(start - edges[0], stop - edges[0])
        check = partial(_checked, source.name, source.dtype, edges, checksums if None in own.values() else own, wanted)
        part = source.part(edges[0], edges[-1])
        if isinstance(part, Delayed):
            return delayed(check)(part)
        return partial(check, part) if callable(part) else check(part)

    return replace(source, fetch=fetch, picked=None)


def _task_spans(source: Source) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(source.bounds(TASK_VALUES // source.shape[1]))


def _edges(every: list[int], start: int, stop: int) -> list[int]:
    """The edges of the runs that hold these rows."""
    return every[bisect.bisect_right(every, start) - 1 : bisect.bisect_left(every, stop) + 1]


def _checksums(name: str, dtype: np.dtype, edges: list[int], part: Any) -> Checksums:
    rows, first = checked_rows(part() if callable(part) else part, edges[0], name, dtype), edges[0]
    return {start: checksum(rows[start - first : stop - first]) for start, stop in itertools.pairwise(edges)}


def _checked(name: str, dtype: np.dtype, edges: list[int], expected: Checksums, wanted: slice, part: Any) -> np.ndarray:
    rows, first = part() if callable(part) else part, edges[0]
    refuse_masked(rows, first, name)
    with np.errstate(over="ignore"):
        rows = np.ascontiguousarray(rows, dtype)
    for start, stop in itertools.pairwise(edges):
        found = checksum(rows[start - first : stop - first])
        if expected[start] is None:
            expected[start] = found
        elif found != expected[start]:
            raise changed(name, start, stop)
    return rows[wanted]
