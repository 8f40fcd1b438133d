"""Results as a Dask frame that can be assigned to the frame that they came from.

Dask joins two frames partition by partition only if one is mapped from the other. So the results are a map over the
caller's frame. Dask may cut that frame anew in every graph, and after a merge it reorders the rows too. So a partition
finds its results by the fingerprints of its rows, and never by its number.
"""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.columns import Selection, Table
from dmrhbe.formats.fingerprints import Digest, fingerprints
from dmrhbe.formats.frames import points_of
from dmrhbe.formats.labels import Held, Labels, Lost, Results, as_columns, refuse_clashes
from dmrhbe.formats.ordering import REMEDY, refuse_unstable_sort
from dmrhbe.runtime.clients import reading_on, runner_for
from dmrhbe.runtime.runner import Runner

PROBED_CHANGES = 16  # A run of rows is first compared at so many of the places where a row differs from the last.


@dataclass(frozen=True, eq=False)
class _Reader:
    """How the rows of a partition are told apart."""

    selection: Selection
    coordinates: list[Any]  # These are the labels of the columns that `selection` uses.
    texts: list[Any]  # Kept columns of text, and of whole numbers, tell apart rows of equal coordinates.
    integers: list[Any]

    @classmethod
    def of(cls, frame: Any, selection: Selection) -> _Reader:
        labels, types = list(frame.columns), list(frame.dtypes)
        texts = [labels[column] for column in selection.found if isinstance(types[column], pd.StringDtype)]
        integers = [labels[column] for column in selection.found if pd.api.types.is_integer_dtype(types[column])]
        return cls(selection, [labels[column] for column in selection.used], texts, integers)

    def points(self, part: pd.DataFrame) -> np.ndarray:
        try:
            return points_of(part[self.coordinates], self.selection)
        except InputError as error:
            raise _changed() from error

    def marks(self, part: pd.DataFrame, points: np.ndarray, words: int) -> np.ndarray:
        marks = fingerprints(points, words)
        # A merge turns the integers of only those partitions into floats in which it leaves a gap.
        ids = [part[label].to_numpy(np.float64, na_value=np.nan) for label in self.integers]
        for column in ids + [part[label].to_numpy(object, na_value="") for label in self.texts]:
            marks = marks * np.uint64(3) + pd.util.hash_array(column, categorize=False)[:, None]
        return marks


class _Answers(NamedTuple):
    """All that a partition needs to find its results."""

    marks: np.ndarray
    order: np.ndarray | None  # If the rows have no fixed order, the marks are sorted, and these are their rows.
    results: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class DaskLabels(Labels):
    """The labels stay in the caller's frame, of which this process holds nothing if its rows have a fixed order."""

    table: Any = None
    reader: _Reader = field(kw_only=True)
    digest: Digest = field(kw_only=True)
    client: Any = None
    held: Held | None = None  # A frame without a fixed order was computed once. These are its labels and marks.
    marks: np.ndarray | None = None
    own_rows: bool = False

    @classmethod
    def of(cls, frame: Any, table: Table, client: Any, once: pd.DataFrame | None) -> DaskLabels:
        """`table` was read from the frame, or from `once` if that is the frame as it was computed."""
        assert table.selection is not None and table.digest is not None
        # A copy shares the tasks, but not the columns that the caller sets later.
        frame = frame.to_frame() if frame.ndim == 1 else frame.copy()
        reader, names = _Reader.of(frame, table.selection), tuple(frame.columns[list(table.selection.found)])
        labels = cls(names, frame, reader=reader, digest=table.digest, client=client)
        if once is None:
            return labels
        once = once.to_frame() if once.ndim == 1 else once
        return replace(labels, held=Held(names, once[list(names)].copy()), marks=reader.marks(once, table.points, 2))

    def __reduce__(self) -> tuple[Any, ...]:
        return Lost, (self.names, "a pickle does not hold the Dask frame that the rows came from")

    def of_own_rows(self) -> Labels:
        return replace(self, own_rows=True)

    def at_few(self, rows: np.ndarray) -> Labels:
        return self.read_rows(rows) if self.names or self.held else self.at(rows)

    def read_rows(self, rows: np.ndarray) -> Held:
        if self.held is not None:
            return self.held.read_rows(rows)
        runner, parts, (wanted, order) = self._runner(), self._parts(), np.unique(rows, return_inverse=True)
        digests = runner.compute([dask.delayed(partial(_digest, self.reader))(part) for part in parts])
        if Digest.joined(digests) != self.digest:
            raise _changed()
        tasks, start = [], 0
        for part, digest in zip(parts, digests, strict=True):
            first, last = np.searchsorted(wanted, [start, start + digest.rows])
            if last > first:
                tasks.append(dask.delayed(partial(_rows, list(self.names), wanted[first:last] - start))(part))
            start += digest.rows
        return Held(self.names, pd.concat(runner.compute(tasks)).iloc[order])

    def frame(self, results: Results) -> Any:
        empty = {name: np.empty((0, *array.shape[1:]), array.dtype) for name, array in results.items()}
        refuse_clashes(self.names, as_columns(empty))
        runner, columns = self._runner(), list(as_columns(empty))
        with reading_on(runner):
            refuse_unstable_sort(self.table)
        # Each array is an argument of its own, since Dask lets go of the futures in a dictionary.
        arrays = [_on_workers(runner, array) for array in results.values()]
        answers = dask.delayed(partial(_answers, list(results)))(*self._marks(runner), *arrays)
        # Dask's optimiser takes a map to need only the columns that it returns. If those were not all that it is given,
        # the optimiser could run a merge twice, with other columns, and pair the rows of two orders.
        given, spare = self._given(), [f"{name}-{uuid.uuid4().hex}" for name in columns]
        meta = _widened(given._meta, spare, empty)
        look_up = partial(_looked_up, self.reader, spare, self.own_rows)
        wide = given.map_partitions(look_up, answers, meta=meta, enforce_metadata=False)
        narrow = partial(_narrowed, [*self.names, *spare], [*self.names, *columns])
        return wide.map_partitions(narrow, meta=narrow(meta), enforce_metadata=False)

    def _runner(self) -> Runner:
        return runner_for(self.client if self.client and self.client.status == "running" else None)

    def _given(self) -> Any:
        """The columns that the results need. After a shuffle all are taken, so that none is left to optimise away."""
        wanted = {*self.reader.coordinates, *self.names}
        return self.table if self.held else self.table[[label for label in self.table.columns if label in wanted]]

    def _parts(self) -> list[Delayed]:
        return list(self._given().to_delayed())

    def _marks(self, runner: Runner) -> tuple[Delayed, Delayed | None]:
        if self.marks is not None:
            order = np.argsort(self.marks[:, 0], kind="stable")
            return _on_workers(runner, self.marks[order]), _on_workers(runner, order)
        pieces = [dask.delayed(partial(_marked, self.reader))(part) for part in self._parts()]
        return _on_workers(runner, dask.delayed(partial(_joined_marks, self.digest))(pieces)), None


def _changed() -> StoreError:
    return StoreError(
        "the Dask frame does not give the rows that it gave when dmrhbe read it, so the results cannot be matched with "
        f"them: {REMEDY}"
    )


def _ambiguous() -> InputError:
    return InputError(
        "some rows of the Dask frame have equal coordinates, and results that leave out their own weights or values, "
        "so nothing says which result is whose: name a column of ids, as text or whole numbers, in keep="
    )


def _on_workers(runner: Runner, array: Any) -> Delayed:
    """The whole array as one result, so that graphs need neither carry it nor make it again."""
    if isinstance(array, da.Array):
        array = dask.delayed(np.asarray)(array)
    elif not isinstance(array, np.ndarray | Delayed):
        array = dask.delayed(partial(np.asarray, array))()
    if isinstance(array, Delayed) and runner.client is None:
        (array,) = runner.compute([array])
    return runner.delayed(runner.part(array))


def _answers(names: list[str], marks: np.ndarray, order: np.ndarray | None, *arrays: np.ndarray) -> _Answers:
    return _Answers(marks, order, dict(zip(names, arrays, strict=True)))


def _digest(reader: _Reader, part: pd.DataFrame) -> Digest:
    return Digest.of(reader.points(part))


def _rows(names: list[Any], rows: np.ndarray, part: pd.DataFrame) -> pd.DataFrame:
    return part[names].iloc[rows]


def _marked(reader: _Reader, part: pd.DataFrame) -> tuple[Digest, np.ndarray]:
    points = reader.points(part)
    return Digest.of(points), reader.marks(part, points, 1)


def _joined_marks(first_read: Digest, pieces: list[tuple[Digest, np.ndarray]]) -> np.ndarray:
    if Digest.joined(digest for digest, _ in pieces) != first_read:
        raise _changed()
    return np.concatenate([marks for _, marks in pieces])


def _looked_up(reader: _Reader, spare: list[str], own_rows: bool, part: pd.DataFrame, answers: _Answers) -> Any:
    rows = np.arange(0)
    if len(part):
        marks = reader.marks(part, reader.points(part), answers.marks.shape[1])
        if answers.order is None:
            rows = _run_of(marks[:, 0], answers.marks[:, 0], own_rows)
        else:
            rows = answers.order[_places_of(marks, answers.marks, own_rows)]
    return _widened(part, spare, {name: array[rows] for name, array in answers.results.items()})


def _run_of(marks: np.ndarray, every: np.ndarray, own_rows: bool) -> np.ndarray:
    """Return the rows of the first run that has these marks. With `own_rows`, it must be the only one."""
    starts = list(itertools.islice(_starts(marks, every), 1 + own_rows))
    if len(starts) != 1:
        raise _ambiguous() if starts else _changed()
    return np.arange(starts[0], starts[0] + len(marks))


def _starts(marks: np.ndarray, every: np.ndarray) -> Iterator[int]:
    starts = np.flatnonzero(every[: max(len(every) - len(marks) + 1, 0)] == marks[0])
    changes = np.flatnonzero(marks[1:] != marks[:-1])[:PROBED_CHANGES]
    for offset in (len(marks) - 1, *changes, *(changes + 1)):
        starts = starts[every[starts + offset] == marks[offset]]
    return (int(start) for start in starts if np.array_equal(every[start : start + len(marks)], marks))


def _places_of(marks: np.ndarray, ordered: np.ndarray, own_rows: bool) -> np.ndarray:
    """Return the place of the first row that has each mark. With `own_rows`, it must be the only one."""
    keys = np.ascontiguousarray(ordered[:, 0])
    places = np.searchsorted(keys, marks[:, 0]) % len(keys)
    if not np.array_equal(ordered[places], marks):
        raise _changed()
    if own_rows and (np.searchsorted(keys, marks[:, 0], side="right") > places + 1).any():
        raise _ambiguous()
    return places


def _widened(part: pd.DataFrame, spare: list[str], results: Results) -> pd.DataFrame:
    return Held((), part).beside(dict(zip(spare, as_columns(results).values(), strict=True)))


def _narrowed(taken: list[Any], names: list[Any], part: pd.DataFrame) -> pd.DataFrame:
    return part[taken].set_axis(names, axis=1)
