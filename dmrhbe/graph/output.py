"""Where the results of blocks go: to the client's arrays, to Dask arrays that stay put, or to a Zarr group."""

from __future__ import annotations

import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from dmrhbe.accuracy.promise import lowest
from dmrhbe.accuracy.readout import Fields, Readout, joined
from dmrhbe.graph.blocks import Block
from dmrhbe.graph.exchange import exchange, places_of
from dmrhbe.graph.patterns.base import Pattern
from dmrhbe.graph.queries import Given, Queries
from dmrhbe.graph.sizes import sized
from dmrhbe.stores.results import ResultStore
from dmrhbe.summation.request import Request
from dmrhbe.summation.sums import Sums


@sized
@dataclass(frozen=True, eq=False)
class Rows:
    """Some results. As a parcel, its addresses are the chunks between the `bounds`."""

    rows: np.ndarray
    fields: Fields
    bounds: np.ndarray | None = None

    def __getitem__(self, which: np.ndarray) -> Rows:
        return Rows(self.rows[which], {name: field[which] for name, field in self.fields.items()}, self.bounds)

    def at(self, rows: np.ndarray) -> Fields:
        return self[places_of(rows, self.rows)].fields

    def only(self, wanted: np.ndarray) -> Rows:
        assert self.bounds is not None
        return self[np.flatnonzero(wanted[np.searchsorted(self.bounds, self.rows, side="right") - 1])]

    @classmethod
    def join(cls, parts: list[Rows]) -> Rows:
        return cls(np.concatenate([p.rows for p in parts]), joined([p.fields for p in parts]), parts[0].bounds)


class Outcome(NamedTuple):
    """What the client learns of some blocks."""

    count: int  # type: ignore[assignment]
    evaluations: int
    sampled: bool  # Whether any estimate has an error bar.
    watched: Rows  # These are the audit's rows among them, and their lowest estimates.

    @classmethod
    def of(cls, results: Rows, audited: np.ndarray) -> Outcome:
        watched = np.isin(results.rows, audited)
        watched[lowest(results.rows, results.fields) if len(audited) else []] = True
        work, sampled = int(results.fields["evaluations"].sum()), bool(results.fields["relative_stderr"].any())
        return cls(len(results.rows), work, sampled, results[np.flatnonzero(watched)])

    @classmethod
    def join(cls, parts: list[Outcome]) -> Outcome:
        count, work, sampled, watched = zip(*parts, strict=True)
        return cls(sum(count), sum(work), any(sampled), Rows.join(list(watched)))


class Attempt(NamedTuple):
    """One try at all the queries of a call."""

    name: str  # The parts of a stored result carry it.
    pattern: Pattern
    request: Request
    readout: Readout
    watched: np.ndarray  # The client gets the results of these rows, wherever the others go.


class Output(ABC):
    def __init__(self, queries: Queries) -> None:
        self.queries, self.runner = queries, queries.shards.runner

    @abstractmethod
    def fill(self, attempt: Attempt) -> Iterator[Outcome]:
        """Answer every block, and yield the outcomes as they come. A later attempt replaces an earlier one."""

    @abstractmethod
    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        """Return the finished arrays, typed and shaped as `like`."""


class InMemory(Output):
    def fill(self, attempt: Attempt) -> Iterator[Outcome]:
        self.arrays: Fields = {}
        for found, outcome in attempt.pattern.answers(
            attempt.request, partial(_both, attempt.readout, attempt.watched)
        ):
            for name, field in found.fields.items():
                if name not in self.arrays:
                    self.arrays[name] = np.empty((self.queries.count, *field.shape[1:]), field.dtype)
                self.arrays[name][found.rows] = field
            yield outcome

    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        return self.arrays


class OnWorkers(Output):
    """No task is pinned, as these results outlive the call, and Dask must be able to make them again."""

    queries: Given

    def fill(self, attempt: Attempt) -> Iterator[Outcome]:
        submit, bounds, pattern = self.runner.submit, np.array(self.queries.bounds), attempt.pattern
        finish = partial(_rows, attempt.readout)
        self.parcels = [
            (submit(_parcel, handle, bounds, home=worker), worker)
            for handle, worker in pattern.submit(dict(enumerate(pattern.recipes())), attempt.request, finish, False)
        ]
        outcomes = [submit(Outcome.of, handle, attempt.watched, home=worker) for handle, worker in self.parcels]
        return (outcome for _, outcome in self.runner.as_completed(lambda: outcomes, pinned=False))

    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        runner, spans = self.runner, list(itertools.pairwise(self.queries.bounds))
        homes = runner.spread(len(spans))
        inboxes = exchange(runner.submit, self.parcels, homes)
        made = [runner.submit(_chunk, inboxes[home], *span, home=home) for span, home in zip(spans, homes, strict=True)]
        chunks = [(runner.delayed(chunk), stop - start) for chunk, (start, stop) in zip(made, spans, strict=True)]
        return {
            name: da.concatenate(
                [
                    da.from_delayed(dask.delayed(operator.getitem)(c, name), (rows, *field.shape[1:]), field.dtype)
                    for c, rows in chunks
                ]
            )
            for name, field in like.items()
        }


class InStore(Output):
    def __init__(self, queries: Queries, store: ResultStore) -> None:
        super().__init__(queries)
        self.store = store

    def fill(self, attempt: Attempt) -> Iterator[Outcome]:
        runner, store = self.runner, self.store
        self.names = sorted(name for name in store.finished_parts() if name.rpartition("-")[0] == attempt.name)
        finished = {int(name.rpartition("-")[2]) for name in self.names}
        yield from runner.gather([runner.submit(_recall, store, name, attempt.watched) for name in self.names])
        write = partial(_write, attempt.readout, attempt.watched, store, attempt.name)
        for name, outcome in attempt.pattern.answers(attempt.request, write, finished):
            self.names.append(name)
            yield outcome

    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        runner, store, names = self.runner, self.store, tuple(self.names)
        checksums = runner.gather([runner.submit(store.assemble, *span, names) for span in store.prepare(like)])
        return store.finish(report, checksums)


def _rows(readout: Readout, number: int, block: Block, sums: Sums) -> Rows:
    block, sums = block.completed(sums)
    return Rows(block.rows, readout.fields(sums, block.log_weight))


def _both(readout: Readout, audited: np.ndarray, number: int, block: Block, sums: Sums) -> tuple[Rows, Outcome]:
    results = _rows(readout, number, block, sums)
    return results, Outcome.of(results, audited)


def _parcel(parts: list[Rows], bounds: np.ndarray) -> Rows:
    results = Rows.join(parts)
    return Rows(results.rows, results.fields, bounds)


def _chunk(inbox: list[Rows], start: int, stop: int) -> Fields:
    results = Rows.join([part[np.flatnonzero((part.rows >= start) & (part.rows < stop))] for part in inbox])
    return results[np.argsort(results.rows)].fields


def _write(
    readout: Readout, audited: np.ndarray, store: ResultStore, attempt: str, number: int, block: Block, sums: Sums
) -> tuple[str, Outcome]:
    results, outcome = _both(readout, audited, number, block, sums)
    store.write_part(name := f"{attempt}-{number}", results.rows, results.fields)
    return name, outcome


def _recall(store: ResultStore, name: str, audited: np.ndarray) -> Outcome:
    return Outcome.of(Rows(*store.read_part(name)), audited)
