"""Some of a call's queries, summed exactly, and trial estimates of them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dmrhbe.accuracy.plan import Plan, Planner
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
    """An `accuracy.plan.Testbed`. Of the queries that it reads, some choose the plan and others audit it."""

    def __init__(
        self, shards: ShardSet, queries: Queries, planner: Planner, request: Request, readout: Readout
    ) -> None:
        self.shards, self.request, self.readout, self.evaluations = shards, request, readout, 0
        checked, rng = min(queries.count, 2 * planner.probes), np.random.default_rng(derive(request.seed, 0))
        numbers = rng.choice(queries.count, min(queries.count, checked + planner.candidates), replace=False)
        self.block, self.count = queries.pick(numbers), math.ceil(checked / 2)
        self.chosen, self.auditors, self.spare = np.split(np.arange(len(numbers)), [self.count, checked])
        self._rows = shards.runner.submit(_rows, self.block)

    def audited_rows(self) -> np.ndarray:
        return self.shards.runner.gather([self._rows])[0][self.auditors]

    def audit_job(self) -> Job:
        """It returns the auditors' `Truth`."""
        return self._exact(self.auditors)

    @cached_property
    def truth(self) -> Truth:
        return self._run([self._exact(self.chosen)])[0]

    def trial(self, plan: Plan, which: np.ndarray, attempt: int) -> Fields:
        return self._estimate(plan, self.chosen[which], attempt + 1)

    def deepen(self, plan: Plan, share: float) -> Truth:
        spare, self.spare = self.spare, self.spare[:0]
        if len(spare):
            logs = self._estimate(plan, spare, 0)["log_value"].reshape(len(spare), -1).max(axis=1)
            sparsest = spare[np.argsort(logs, kind="stable")[: int(share * len(spare))]]
            self.truth = self.truth.followed_by(self._run([self._exact(sparsest)])[0])
            self.chosen = np.append(self.chosen, sparsest)
        return self.truth

    def _exact(self, which: np.ndarray) -> Job:
        self.evaluations += len(which) * sum(self.shards.sizes)
        fanout = Fanout(self.shards, self.shards.tables(Exact()), 1)
        return fanout.job(self._recipe(which), self.request, partial(_truth, self.readout))

    def _estimate(self, plan: Plan, which: np.ndarray, stage: int) -> Fields:
        fanout, jobs = Fanout(self.shards, self.shards.tables(plan.family), SPLIT), []
        request = plan.applied(self.request, self.shards.mass.log_total - self.readout.log_stretch)
        for number, some in enumerate(np.array_split(which, min(len(which), SPLIT))):
            seeded = replace(request, seed=derive(request.seed, 1, stage, number))
            jobs.append(fanout.job(self._recipe(some), seeded, partial(_fields, self.readout)))
        fields = joined(self._run(jobs))
        self.evaluations += int(fields["evaluations"].sum())
        return fields

    def _recipe(self, which: np.ndarray) -> Recipe:
        return Recipe(_part, lambda home: (self.block, which))

    def _run(self, jobs: list[Job]) -> list[Any]:
        results: list[Any] = [None] * len(jobs)
        self.shards.runner.run(jobs, results.__setitem__)
        return results


def _part(block: Block, which: np.ndarray) -> Block:
    return block[which]


def _rows(block: Block) -> np.ndarray:
    return block.rows


def _truth(readout: Readout, block: Block, sums: Sums) -> Truth:
    return readout.truth(sums, block.log_weight)


def _fields(readout: Readout, block: Block, sums: Sums) -> Fields:
    return readout.fields(sums, block.log_weight)
