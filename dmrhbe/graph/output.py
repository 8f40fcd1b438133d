"""Where the results of blocks go: to the client's arrays, to Dask arrays that stay put, or to a Zarr group."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dmrhbe.accuracy.readout import Fields, Readout
from dmrhbe.graph.queries import Block
from dmrhbe.graph.runner import Handle, Job, Runner, Steps
from dmrhbe.methods.sums import Sums
from dmrhbe.stores.results import ResultStore


class Outcome(NamedTuple):
    """Of one block."""

    count: int  # type: ignore[assignment]
    evaluations: int
    audited: tuple[np.ndarray, Fields]  # its rows that the audit wants, and their fields
    everything: tuple[np.ndarray, Fields] | None


# Makes the job that answers a block, from what the worker and then the client should do with its sums.
Answer = Callable[..., Job]


class Output(ABC):
    def __init__(self, runner: Runner, readout: Readout, count: int) -> None:
        self.runner, self.readout, self.count = runner, readout, count

    @abstractmethod
    def jobs(self, attempt: str, answers: Sequence[Answer], audited: np.ndarray) -> list[Job]:
        """One a block, each of which returns an `Outcome`. A later attempt replaces an earlier one."""

    def receive(self, outcome: Outcome) -> None:  # noqa: B027
        """Called as each job ends."""

    @abstractmethod
    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        """The finished arrays, typed and shaped as `like`."""


class InMemory(Output):
    def jobs(self, attempt: str, answers: Sequence[Answer], audited: np.ndarray) -> list[Job]:
        self.arrays: Fields = {}
        return [answer(partial(_read_out, self.readout, audited)) for answer in answers]

    def receive(self, outcome: Outcome) -> None:
        assert outcome.everything is not None
        rows, fields = outcome.everything
        for name, field in fields.items():
            if name not in self.arrays:
                self.arrays[name] = np.empty((self.count, *field.shape[1:]), field.dtype)
            self.arrays[name][rows] = field

    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        return self.arrays


class OnWorkers(Output):
    """For blocks that are runs of rows, in order."""

    def jobs(self, attempt: str, answers: Sequence[Answer], audited: np.ndarray) -> list[Job]:
        self.kept: dict[int, tuple[Handle, int]] = {}

        def keep(number: int, handle: Handle, worker: int) -> Steps:
            outcome = yield self.runner.submit(_summary, handle, home=worker)
            self.kept[number] = handle, outcome.count
            return outcome

        finish = partial(_read_out, self.readout, audited)
        return [answer(finish, partial(keep, number)) for number, answer in enumerate(answers)]

    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        blocks = [(self.runner.delayed(handle)[-1][1], count) for _, (handle, count) in sorted(self.kept.items())]
        return {
            name: da.concatenate(
                [
                    da.from_delayed(operator.getitem(b, name), (count, *field.shape[1:]), field.dtype)
                    for b, count in blocks
                ]
            )
            for name, field in like.items()
        }


class InStore(Output):
    def __init__(self, runner: Runner, readout: Readout, count: int, store: ResultStore) -> None:
        super().__init__(runner, readout, count)
        self.store = store

    def jobs(self, attempt: str, answers: Sequence[Answer], audited: np.ndarray) -> list[Job]:
        self.names, finished = [f"{attempt}-{number}" for number in range(len(answers))], self.store.finished_parts()
        return [
            self._task(_recall, self.store, name, audited)
            if name in finished
            else answer(partial(_write, self.readout, audited, self.store, name))
            for name, answer in zip(self.names, answers, strict=True)
        ]

    def fields(self, like: Fields, report: dict[str, Any]) -> dict[str, Any]:
        ranges = self.store.prepare(like)
        self.runner.run([self._task(self.store.assemble, *span, self.names) for span in ranges], lambda *_: None)
        return self.store.finish(report)

    def _task(self, function: Callable[..., Any], *args: Any) -> Job:
        def steps(worker: int) -> Steps:
            return (yield self.runner.submit(function, *args, home=worker))

        return Job(steps)


def _outcome(rows: np.ndarray, fields: Fields, audited: np.ndarray) -> Outcome:
    which = np.flatnonzero(np.isin(rows, audited)) if len(audited) else audited
    some = {name: field[which] for name, field in fields.items()}
    return Outcome(len(rows), int(fields["evaluations"].sum()), (rows[which], some), (rows, fields))


def _read_out(readout: Readout, audited: np.ndarray, block: Block, sums: Sums) -> Outcome:
    return _outcome(block.rows, readout.fields(sums, block.log_weight), audited)


def _summary(outcome: Outcome) -> Outcome:
    return outcome._replace(everything=None)


def _write(readout: Readout, audited: np.ndarray, store: ResultStore, name: str, block: Block, sums: Sums) -> Outcome:
    fields = readout.fields(sums, block.log_weight)
    store.write_part(name, block.rows, fields)
    return _summary(_outcome(block.rows, fields, audited))


def _recall(store: ResultStore, name: str, audited: np.ndarray) -> Outcome:
    return _summary(_outcome(*store.read_part(name), audited))
