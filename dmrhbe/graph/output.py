"""Where the results of blocks go: to the client's arrays, to Dask arrays that stay put, or to a Zarr group."""

from __future__ import annotations

import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np

from dmrhbe.accuracy.promise import lost_neighbours, lowest
from dmrhbe.accuracy.readout import Fields, Readout, joined
from dmrhbe.graph.blocks import Block
from dmrhbe.graph.exchange import exchange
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
        order = np.argsort(self.rows)
        return self[order[np.searchsorted(self.rows, rows, sorter=order)]].fields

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
    sampled: bool  # whether any estimate has an error bar
    lost: float  # This is `lost_neighbours` of them all.
    watched: Rows  # the audit's rows among them, and their lowest estimates

    @classmethod
    def of(cls, results: Rows, audited: np.ndarray) -> Outcome:
        watched = np.isin(results.rows, audited)
        watched[lowest(results.rows, results.fields) if len(audited) else []] = True
        work, sampled = int(results.fields["evaluations"].sum()), bool(results.fields["relative_stderr"].any())
        return cls(len(results.rows), work, sampled, lost_neighbours(results.fields), results[np.flatnonzero(watched)])

    @classmethod
    def join(cls, parts: list[Outcome]) -> Outcome:
        count, work, sampled, lost, watched = zip(*parts, strict=True)
        return cls(sum(count), sum(work), any(sampled), math.fsum(lost), Rows.join(list(watched)))


class Output(ABC):
    def __init__(self, queries: Queries) -> None:
        self.queries, self.runner = queries, queries.shards.runner

    def fill(
        self,
        attempt: str,
        pattern: Pattern,
        request: Request,
        readout: Readout,
        audited: np.ndarray,
        advance: Callable[[int], object],
    ) -> Outcome:
        """Answer every block, and tell `advance` of each one's size. A later attempt replaces an earlier one."""
        self.readout, self._outcomes, self._advance = readout, list[Outcome](), advance
        self._fill(attempt, pattern, request, audited)
        return Outcome.join(self._outcomes)

    @abstractmethod
    def _fill(self, attempt: str, pattern: Pattern, request: Request, audited: np.ndarray) -> None: ...

    @abstractmethod
    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        """The finished arrays, typed and shaped as `like`."""

    def _note(self, outcome: Outcome) -> None:
        self._outcomes.append(outcome)
        self._advance(outcome.count)


class InMemory(Output):
    def _fill(self, attempt: str, pattern: Pattern, request: Request, audited: np.ndarray) -> None:
        self.arrays: Fields = {}
        pattern.answer(request, partial(_both, self.readout, audited), self._receive)

    def _receive(self, result: tuple[Rows, Outcome]) -> None:
        found, outcome = result
        for name, field in found.fields.items():
            if name not in self.arrays:
                self.arrays[name] = np.empty((self.queries.count, *field.shape[1:]), field.dtype)
            self.arrays[name][found.rows] = field
        self._note(outcome)

    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        return self.arrays


class OnWorkers(Output):
    """No task is pinned, as these results outlive the call, and Dask must be able to make them again."""

    queries: Given

    def _fill(self, attempt: str, pattern: Pattern, request: Request, audited: np.ndarray) -> None:
        submit, bounds, recipes = self.runner.submit, np.array(self.queries.bounds), pattern.recipes()
        results = pattern.submit(dict(enumerate(recipes)), request, partial(_rows, self.readout), pinned=False)
        self.parcels = [(submit(_parcel, handle, bounds, home=worker), worker) for handle, worker in results]
        del recipes, results
        outcomes = [submit(Outcome.of, handle, audited, home=worker) for handle, worker in self.parcels]
        self.runner.run(lambda: outcomes, lambda _, outcome: self._note(outcome), pinned=False)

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

    def _fill(self, attempt: str, pattern: Pattern, request: Request, audited: np.ndarray) -> None:
        runner, store = self.runner, self.store
        self.names = sorted(name for name in store.finished_parts() if name.rpartition("-")[0] == attempt)
        finished = {int(name.rpartition("-")[2]) for name in self.names}
        for outcome in runner.gather([runner.submit(_recall, store, name, audited) for name in self.names]):
            self._note(outcome)
        pattern.answer(request, partial(_write, self.readout, audited, store, attempt), self._receive, finished)

    def _receive(self, result: tuple[str, Outcome]) -> None:
        name, outcome = result
        self.names.append(name)
        self._note(outcome)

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
