"""Input that is read more than once is checked against its first read, so that no result mixes old rows with new."""

from __future__ import annotations

import bisect
import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from dmrhbe.errors import StoreError
from dmrhbe.formats.sources import Part, Source, checked_rows
from dmrhbe.runtime.clients import computed
from dmrhbe.stores.arrays import checksum

RUN_VALUES = 1 << 18  # numbers under one checksum. A read is widened to whole runs.
TASK_VALUES = 4 << 20  # numbers that one task of the first read takes

Checksums = dict[int, int]  # of each run of rows, by its first row
PieceChecksums = dict[str, int]  # of the points and the weights of one piece, by name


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


def first_read(source: Source) -> Checksums:
    """One pass over the rows, by the workers."""
    d, tasks = source.shape[1], []
    for start, stop in itertools.pairwise(source.bounds(TASK_VALUES // d)):
        edges = [*range(start, stop, max(1, RUN_VALUES // d)), stop]
        tasks.append(delayed(partial(_checksums, source.name, source.dtype, edges))(source.part(start, stop)))
    return {first: number for found in computed(tasks) for first, number in found.items()}


def as_first_read(source: Source, checksums: Checksums) -> Source:
    """The same rows, whose reading fails where they differ from what `first_read` found."""
    every = [*checksums, source.shape[0]]

    def fetch(start: int, stop: int) -> Part:
        edges = every[bisect.bisect_right(every, start) - 1 : bisect.bisect_left(every, stop) + 1]
        wanted = slice(start - edges[0], stop - edges[0])
        check = partial(_checked, source.name, source.dtype, edges, [checksums[row] for row in edges[:-1]], wanted)
        part = source.part(edges[0], edges[-1])
        if isinstance(part, Delayed):
            return delayed(check)(part)
        return partial(check, part) if callable(part) else check(part)

    return replace(source, fetch=fetch, picked=None)


def _checksums(name: str, dtype: np.dtype, edges: list[int], part: Any) -> Checksums:
    rows, first = checked_rows(part() if callable(part) else part, edges[0], name, dtype), edges[0]
    return {start: checksum(rows[start - first : stop - first]) for start, stop in itertools.pairwise(edges)}


def _checked(name: str, dtype: np.dtype, edges: list[int], expected: list[int], wanted: slice, part: Any) -> np.ndarray:
    rows, first = part() if callable(part) else part, edges[0]
    with np.errstate(over="ignore"):
        rows = np.ascontiguousarray(rows, dtype)
    for (start, stop), number in zip(itertools.pairwise(edges), expected, strict=True):
        if checksum(rows[start - first : stop - first]) != number:
            raise changed(name, start, stop)
    return rows[wanted]
