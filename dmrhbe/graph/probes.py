"""Some of a call's queries, summed exactly, and trial estimates of them."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from dmrhbe.accuracy.plan import Plan, Planner
from dmrhbe.accuracy.readout import Fields, Readout, Truth, joined
from dmrhbe.graph.fanout import Fanout
from dmrhbe.graph.queries import Block, Queries, Recipe
from dmrhbe.graph.runner import Handle, Job
from dmrhbe.graph.shards import ShardSet
from dmrhbe.methods.chance import derive
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Request
from dmrhbe.methods.sums import Sums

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
        self._crews = cache(partial(queries.pick_crews, numbers))
        self._rows = shards.runner.submit(_rows, self.block)
        self._truths: list[Truth] = []
        self._unsummed = [self.chosen]  # their exact sums go with the next trial, which saves a round trip

    def audited_rows(self) -> np.ndarray:
        return self.shards.runner.gather([self._rows])[0][self.auditors]

    def audit_job(self) -> Job:
        """It returns the auditors' `Truth`."""
        return self._exact(self.auditors)

    @property
    def truth(self) -> Truth:
        self._run([])
        return reduce(Truth.followed_by, self._truths)

    def trial(self, plan: Plan, which: np.ndarray, attempt: int) -> Fields:
        return self._estimate(plan, self.chosen[which], attempt + 1)

    def deepen(self, plan: Plan, share: float) -> int:
        spare, self.spare = self.spare, self.spare[:0]
        if len(spare):
            logs = self._estimate(plan, spare, 0)["log_value"].reshape(len(spare), -1).max(axis=1)
            sparsest = spare[np.argsort(logs, kind="stable")[: int(share * len(spare))]]
            self._unsummed.append(sparsest)
            self.chosen = np.append(self.chosen, sparsest)
        return len(self.chosen)

    def _exact(self, which: np.ndarray) -> Job:
        self.evaluations += len(which) * sum(self.shards.sizes)
        fanout = Fanout(self.shards, self.shards.tables(Exact()), 1)
        return fanout.job(_recipe(self.block, which), self.request, partial(_truth, self.readout))

    def _estimate(self, plan: Plan, which: np.ndarray, stage: int) -> Fields:
        fanout, jobs = Fanout(self.shards, self.shards.tables(plan.family), SPLIT), []
        request = plan.applied(self.request, self.shards.mass.log_total - self.readout.log_stretch)
        # A probe is tried amid its crew, as it will be answered.
        crew = plan.family.crew
        block = self._crews(plan.family) if crew > 1 else self.block
        for number, some in enumerate(np.array_split(which, min(len(which), SPLIT))):
            seeded = replace(request, seed=derive(request.seed, 1, stage, number))
            jobs.append(fanout.job(_recipe(block, some, crew), seeded, partial(_fields, self.readout, crew)))
        fields = joined(self._run(jobs))
        self.evaluations += crew * int(fields["evaluations"].sum())
        return fields

    def _run(self, jobs: list[Job]) -> list[Any]:
        sums, self._unsummed = list(map(self._exact, self._unsummed)), []
        results: list[Any] = [None] * (len(sums) + len(jobs))
        self.shards.runner.run(sums + jobs, results.__setitem__)
        self._truths += results[: len(sums)]
        return results[len(sums) :]


def _recipe(block: Handle, which: np.ndarray, crew: int = 1) -> Recipe:
    return Recipe(_part, lambda home: (block, which, crew))


def _part(block: Block, which: np.ndarray, crew: int) -> Block:
    return block[(which[:, None] * crew + np.arange(crew)).ravel()]


def _rows(block: Block) -> np.ndarray:
    return block.rows


def _truth(readout: Readout, block: Block, sums: Sums) -> Truth:
    return readout.truth(sums, block.log_weight)


def _fields(readout: Readout, crew: int, block: Block, sums: Sums) -> Fields:
    return readout.fields(sums[::crew], block.log_weight[::crew])
