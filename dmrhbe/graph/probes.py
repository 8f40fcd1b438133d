"""Some of a call's queries, summed exactly, and trial estimates of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dmrhbe.accuracy.plan import Plan
from dmrhbe.accuracy.readout import Fields, Readout, Truth, joined
from dmrhbe.graph.fanout import Fanout
from dmrhbe.graph.queries import Block, Queries, Recipe
from dmrhbe.graph.runner import Job
from dmrhbe.graph.shards import ShardSet
from dmrhbe.hashing.chance import derive
from dmrhbe.hashing.exact import Exact
from dmrhbe.hashing.family import Request
from dmrhbe.hashing.sums import Sums

SPLIT = 2  # jobs that share a trial


class Probes:
    def __init__(
        self, shards: ShardSet, queries: Queries, numbers: np.ndarray, request: Request, readout: Readout
    ) -> None:
        self.shards, self.request, self.readout = shards, request, readout
        self.block, self.count, self.evaluations = queries.pick(numbers), len(numbers), 0

    def rows(self) -> np.ndarray:
        runner = self.shards.runner
        return runner.gather([runner.submit(_rows, self.block)])[0]

    def exact_job(self) -> Job:
        """It returns their `Truth`."""
        self.evaluations += self.count * sum(self.shards.sizes)
        fanout = Fanout(self.shards, self.shards.tables(Exact()), 1)
        return fanout.job(self._recipe(np.arange(self.count)), self.request, partial(_truth, self.readout))

    def truth(self) -> Truth:
        return self._run([self.exact_job()])[0]

    def trial(self, truth: Truth, plan: Plan, count: int, attempt: int) -> tuple[Fields, Truth]:
        """An `accuracy.plan.Trial`, once `truth` is bound."""
        fanout, jobs = Fanout(self.shards, self.shards.tables(plan.family), SPLIT), []
        for number, which in enumerate(np.array_split(np.arange(count) % self.count, min(count, SPLIT))):
            request = replace(self.request, effort=plan.effort, seed=derive(self.request.seed, 1, attempt, number))
            jobs.append(fanout.job(self._recipe(which), request, partial(_fields, self.readout)))
        fields = joined(self._run(jobs))
        self.evaluations += int(fields["evaluations"].sum())
        return fields, truth.first(count)

    def _recipe(self, which: np.ndarray) -> Recipe:
        make: Callable[..., Block] = Block.__getitem__
        return Recipe(make, lambda home: (self.block, which))

    def _run(self, jobs: list[Job]) -> list:
        results: list = [None] * len(jobs)
        self.shards.runner.run(jobs, results.__setitem__)
        return results


def _rows(block: Block) -> np.ndarray:
    return block.rows


def _truth(readout: Readout, block: Block, sums: Sums) -> Truth:
    return readout.truth(sums, block.log_weight)


def _fields(readout: Readout, block: Block, sums: Sums) -> Fields:
    return readout.fields(sums, block.log_weight)
