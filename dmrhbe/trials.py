"""Some of a call's queries: summed exactly for the audit, and estimated on trial for the plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.readout import Readout, Truth
from dmrhbe.graph.blocks import Block, Recipe, Spread
from dmrhbe.graph.patterns.base import Pattern
from dmrhbe.graph.queries import Queries
from dmrhbe.methods.exact.plan import EXACT, ExactPlan
from dmrhbe.methods.protocol import CODED_COST, Plan, Trial
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.chance import derive
from dmrhbe.summation.directions import Directions
from dmrhbe.summation.precision import CODED, Precision, may_be_coded
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import Sums


class Checked(NamedTuple):
    rows: np.ndarray
    truth: Truth


class _Work(NamedTuple):
    pattern: Pattern
    recipe: Recipe
    request: Request


class CallTrials:
    """The `Trials` of one call. One sample of its queries audits the plan, and another, the probes, may choose it."""

    def __init__(self, queries: Queries, count: int, request: Request, readout: Readout) -> None:
        self.queries, self.request, self.readout, self.evaluations = queries, request, readout, 0
        rng = np.random.default_rng(derive(request.seed, 0))
        numbers = rng.choice(queries.count, min(queries.count, 2 * count), replace=False)
        self._auditors, self._chosen = numbers[:count], numbers[-count:]
        self._trials, self._stages = 0, dict[tuple[object, ...], Pattern]()
        self._samples: dict[tuple[int, int], Handle[Block]] = {}

    def shorten_audit(self, count: int) -> None:
        self._auditors = self._auditors[:count]

    @cached_property
    def audited(self) -> Checked:
        return self._exact(self._auditors_block)

    @property
    def survey(self) -> Truth:
        return self.audited.truth

    @cached_property
    def probes(self) -> Handle[Block]:
        return self.queries.pick(self._chosen)

    @cached_property
    def truth(self) -> Truth:
        return self._exact(self.probes).truth

    @property
    def log_units(self) -> np.ndarray:
        return np.maximum(self.truth.log_norms, self.truth.log_floor) - self.readout.log_stretch

    @property
    def directions(self) -> Directions:
        return self._geometry[0]

    @property
    def column_cost(self) -> float:
        return 1 - (1 - CODED_COST) * self._geometry[1] if may_be_coded(self.request.summand) else 1.0

    @cached_property
    def _geometry(self) -> tuple[Directions, float]:
        runner, request = self.queries.shards.runner, Plan(EXACT, coded=True).applied(self.request)
        return runner.gather([runner.submit(_geometry, self._auditors_block, request)])[0]

    @cached_property
    def _auditors_block(self) -> Handle[Block]:
        return self.queries.pick(self._auditors)

    def stages(self, plan: Plan, attempt: int = 1) -> Pattern:
        """Return a plan's pattern of tasks. The latest is kept, so the first attempt uses the tables of its trials."""
        if (key := (plan.method, plan.layout, attempt)) not in self._stages:
            self._stages.clear()  # The workers free the former tables before they make new ones.
            self._stages[key] = plan.method.stages(
                plan, self.queries, self.request, derive(self.request.seed, 3, attempt)
            )
        return self._stages[key]

    def exactly(self, numbers: np.ndarray) -> Checked:
        return self._exact(self.queries.pick(numbers))

    def trial(self, plan: Plan, which: np.ndarray) -> Truth:
        blocks = np.array_split(which, min(len(which), self.stages(plan).trial_blocks))
        return Truth.join(self._estimates([(plan, _recipe(self.probes, each)) for each in blocks]))

    def sample_trials(self, queries: int, trials: Sequence[Trial]) -> list[Truth]:
        tables, seed = self.stages(trials[0].plan).tables, derive(self.request.seed, 4)
        if (key := (queries, group := tables.steps.group)) not in self._samples:
            self._samples[key] = self.queries.sample(tables, queries, seed)
        block = self._samples[key]
        return self._estimates([(plan, _recipe(block, Spread(share, group))) for plan, share in trials])

    def _exact(self, block: Handle[Block]) -> Checked:
        pattern = EXACT.stages(ExactPlan(EXACT), self.queries, self.request, 0)
        (checked,) = self._run([_Work(pattern, Recipe(Block.join, lambda worker: [[block]]), self.request)])
        return checked

    def _estimates(self, trials: list[tuple[Plan, Recipe]]) -> list[Truth]:
        self._trials += 1
        request = replace(self.request, seed=derive(self.request.seed, 1, self._trials))
        work = [_Work(self.stages(plan), recipe, plan.applied(request)) for plan, recipe in trials]
        return [each.truth for each in self._run(work)]

    def _run(self, work: list[_Work]) -> list[Checked]:
        finish = partial(_checked, self.readout)

        def stage() -> list[Handle[list[Checked]]]:
            return [
                each.pattern.submit_trial(i, len(work), each.recipe, each.request, finish)
                for i, each in enumerate(work)
            ]

        results = [checked for (checked,) in self.queries.shards.runner.collect(stage)]
        self.evaluations += sum(int(each.truth.fields["evaluations"].sum()) for each in results)
        return results


def _geometry(block: Block, request: Request) -> tuple[Directions, float]:
    """Return how some queries spread, and the share of them that codes would serve if they were the points too."""
    points, own = block.batch.points, block.batch.position
    precision = Precision(Shard(points, block.rows), request.summand, points, own, request.tolerance, request.coding)
    return Directions.of(points, request.summand.scale), float(np.mean(precision.modes == CODED))


def _recipe(block: Handle[Block], which: np.ndarray | Spread) -> Recipe:
    return Recipe(_part, lambda worker: [block, which])


def _part(block: Block, which: np.ndarray | Spread) -> Block:
    return block[which(len(block)) if callable(which) else which]


def _checked(readout: Readout, number: int, block: Block, sums: Sums) -> Checked:
    return Checked(block.rows, readout.truth(sums, block.log_weight))
