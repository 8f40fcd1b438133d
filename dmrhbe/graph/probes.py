"""Some of a call's queries, summed exactly, and trial estimates of them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dmrhbe.accuracy.plan import Plan
from dmrhbe.accuracy.readout import Fields, Readout, Truth, joined
from dmrhbe.graph.fanout import Fanout
from dmrhbe.graph.queries import Block, Queries, Recipe
from dmrhbe.graph.runner import Handle, Job
from dmrhbe.graph.shards import ShardSet
from dmrhbe.hashing.chance import derive
from dmrhbe.hashing.exact import Exact
from dmrhbe.hashing.family import Request
from dmrhbe.hashing.sums import Sums

SPLIT = 2  # jobs that share a trial


class Probes:
    """An `accuracy.plan.Testbed`. `spare` numbers other queries, from which `deepen` may add the sparsest."""

    def __init__(
        self,
        shards: ShardSet,
        queries: Queries,
        request: Request,
        readout: Readout,
        numbers: np.ndarray,
        spare: np.ndarray,
    ) -> None:
        self.shards, self.queries, self.request, self.readout = shards, queries, request, readout
        self.block, self.count, self.spare, self.evaluations = queries.pick(numbers), len(numbers), spare, 0

    def rows(self) -> np.ndarray:
        runner = self.shards.runner
        return runner.gather([runner.submit(_rows, self.block)])[0]

    def exact_job(self) -> Job:
        """It returns their `Truth`."""
        return self._exact(self.block, np.arange(self.count))

    @cached_property
    def truth(self) -> Truth:
        return self._run([self.exact_job()])[0]

    def trial(self, plan: Plan, which: np.ndarray, attempt: int) -> Fields:
        return self._estimate(self.block, plan, which, attempt)

    def deepen(self, plan: Plan, share: float) -> Truth:
        spare, self.spare = self.spare, self.spare[:0]
        if len(spare):
            block, runner = self.queries.pick(spare), self.shards.runner
            logs = self._estimate(block, plan, np.arange(len(spare)), 1000)["log_value"]
            sparsest = np.argsort(logs.reshape(len(spare), -1).max(axis=1), kind="stable")[: int(share * len(spare))]
            self.truth = self.truth.followed_by(self._run([self._exact(block, sparsest)])[0])
            self.block = runner.submit(_extended, self.block, block, sparsest)
        return self.truth

    def _exact(self, block: Handle, which: np.ndarray) -> Job:
        self.evaluations += len(which) * sum(self.shards.sizes)
        fanout = Fanout(self.shards, self.shards.tables(Exact()), 1)
        return fanout.job(_recipe(block, which), self.request, partial(_truth, self.readout))

    def _estimate(self, block: Handle, plan: Plan, which: np.ndarray, attempt: int) -> Fields:
        fanout, jobs = Fanout(self.shards, self.shards.tables(plan.family), SPLIT), []
        request = plan.applied(self.request, self.shards.mass.log_total - self.readout.log_stretch)
        for number, some in enumerate(np.array_split(which, min(len(which), SPLIT))):
            seeded = replace(request, seed=derive(request.seed, 1, attempt, number))
            jobs.append(fanout.job(_recipe(block, some), seeded, partial(_fields, self.readout)))
        fields = joined(self._run(jobs))
        self.evaluations += int(fields["evaluations"].sum())
        return fields

    def _run(self, jobs: list[Job]) -> list[Any]:
        results: list[Any] = [None] * len(jobs)
        self.shards.runner.run(jobs, results.__setitem__)
        return results


def _recipe(block: Handle, which: np.ndarray) -> Recipe:
    return Recipe(_part, lambda home: (block, which))


def _part(block: Block, which: np.ndarray) -> Block:
    return block[which]


def _extended(block: Block, other: Block, which: np.ndarray) -> Block:
    return Block.join([block, other[which]])


def _rows(block: Block) -> np.ndarray:
    return block.rows


def _truth(readout: Readout, block: Block, sums: Sums) -> Truth:
    return readout.truth(sums, block.log_weight)


def _fields(readout: Readout, block: Block, sums: Sums) -> Fields:
    return readout.fields(sums, block.log_weight)
