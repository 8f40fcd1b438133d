"""The plans of `cells`: the rates K and E, from trials of some query groups or from a bound."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from dmrhbe.accuracy.promise import (
    LOW_GUARD,
    MAX_LOST_SHARE,
    MIN_ROWS_TO_COUNT_LOSSES,
    ROUNDING,
    Shortfall,
    freedman_guard,
    least_guard,
    lost_neighbours,
    overshoot,
    trial_aims,
    trial_scale,
)
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.cells.stages import stages
from dmrhbe.methods.neighbours import MANY_DIMENSIONS, carrying_terms, few_in_many_columns
from dmrhbe.methods.protocol import MAX_COST_SHARE, Job, Method, Plan, Quote, Trial, Trials, cost_of
from dmrhbe.summation.tree import GROUP

FULL_GUARD = 10  # At this multiple of the least K, a term as large as the tolerance is certain to be drawn.
CHEAP_GUARD = (0.05, 12_000)  # A higher K is taken if it adds at most this share, plus so many multiply-adds, a query.
DEAR_GUARD = 90_000  # A large call takes a K under the least if that saves more than so many multiply-adds a query.
FIRST_EFFORT = 0.5  # This is E × rtol² in the first trial.
LEAST_EFFORT = 0.1  # Under this effort, boxes cost more than draws.
LEAST_REUSED_EFFORT = 1.2  # A reused plan is not audited, so it takes twice its effort, and at least this.
COST_POWER = 0.6  # A query's cost grows as this power of its rates, as cells fill up.
MAX_ROUNDS = 6  # Calibration ends after so many trials, and leaves the rest to the audit.
SETTLED_RATIOS = (0.6, 1.4)  # Errors within these multiples of the aim are extrapolated, with no further trial.
TRIAL_SHARE = 1 / 32  # A trial takes this share of the call's query groups,
TRIAL_GROUPS = (48, 320)  # but at least and at most so many.
FIRST_GROUPS = 40  # The first trial may be far too dear, so it takes only so many.
GLANCE_GROUPS = 8  # So few show about what a plan costs.
TYPICAL_EVALUATIONS = 1000  # A query takes about so many where boxes are tight.
MAX_CLUSTERS = 1500  # In many dimensions, a tree can tell at most so many tight clusters apart.


def unit_cost(d: int) -> float:
    return 1.5 * d + 20


def tables_cost(job: Job) -> float:
    return 100.0 * job.n * (job.d + 150)


@dataclass(frozen=True, eq=False)
class CellsPlan(Plan):
    settled: bool = True  # Whether calibration ended because its errors were near those that it aimed for.

    @property
    def layout(self) -> bool:
        return self.guarantee == "certain"

    def least_stderr(self, rtol: float) -> float:
        """The draws' variance cannot show a term that none of them met, so no error bar is under one draw's worth.

        Where a draw is worth more than most of `rtol`, the trials found that few terms are left to chance.
        """
        return min(max(rtol**2 / self.effort, rtol / 4), 0.7 * rtol) if self.effort else 0.0

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> CellsPlan:
        return cast(CellsPlan, super().raised(job, shortfall, trials)).capped(job)

    def reusable(self, job: Job) -> CellsPlan | None:
        if not self.settled:
            return None
        effort, guard = max(2 * self.effort, LEAST_REUSED_EFFORT), max(self.guard, _guards(job)[1])
        # The members of a small call's groups lie far apart, so each also pays for a quarter of the others' draws.
        return replace(self, effort=effort, guard=guard, cost=2 * self.cost * GROUP / 4).capped(job)

    def report(self, rtol: float) -> dict[str, Any]:
        return {"effort": self.effort, "crew": GROUP, "K": self.guard, "E": self.effort / rtol**2}

    def capped(self, job: Job) -> CellsPlan:
        """Hold K and E under the worst case's K, so that no cell is drawn at a higher rate than in the worst case.

        Effort beyond that limit goes to K. When K reaches it too, the plan is the worst case's.
        """
        bounded = bounded_plan(job)
        excess = max(self.effort / job.rtol**2 / bounded.guard, 1.0)
        if self.guard * excess >= bounded.guard:
            return replace(bounded, cost=self.cost)
        return replace(self, effort=self.effort / excess, guard=self.guard * excess)


class Cells(Method):
    name = "cells"
    stages = staticmethod(stages)

    def quote(self, job: Job, trials: Trials) -> Quote:
        evaluations = min(TYPICAL_EVALUATIONS, job.n / 20)
        if few_in_many_columns(job, trials) and trials.directions.dimension >= MANY_DIMENSIONS:
            # Boxes may bound nothing here, and a full trial would then cost the exact sums of its queries.
            if job.n / carrying_terms(trials) > MAX_CLUSTERS:
                return Quote(job.n / 3 * unit_cost(job.d), tables_cost(job))
            first = CellsPlan(self, FIRST_EFFORT, _guards(job)[0])
            return Quote(_priced(job, first, trials, GLANCE_GROUPS).cost, 0.0)
        return Quote(evaluations * unit_cost(job.d), tables_cost(job))

    def plan(self, job: Job, trials: Trials, limit: float) -> CellsPlan | None:
        if job.guarantee == "worst_case":
            return bounded_plan(job)
        plan = _calibrated(job, trials, limit)
        return plan if plan.cost <= limit else None


CELLS = Cells()


def bounded_plan(job: Job) -> CellsPlan:
    """Return the plan that keeps the promise for each query on any data. Its cost is not known."""
    guard = freedman_guard(job.rtol * (1 - ROUNDING), 1 - job.confidence, job.vector)
    return CellsPlan(CELLS, guard=guard, guarantee="worst_case")


def bounded_if_it_pays(job: Job, trials: Trials, groups: int = TRIAL_GROUPS[0]) -> CellsPlan | None:
    """Return that plan with its cost, unless a trial shows that it saves too little of the exact sum."""
    if (plan := bounded_plan(job)).guard > job.n:
        return None
    plan = _priced(job, plan, trials, groups)
    return plan if plan.cost < MAX_COST_SHARE * job.exact_cost else None


def certain_plan(n: int, rtol: float) -> CellsPlan:
    """Nothing is drawn at random. A cell is summed whole, unless each of its terms is under rtol / n of the sum."""
    return CellsPlan(CELLS, guard=n / rtol, guarantee="certain")


def _guards(job: Job) -> tuple[float, float]:
    least = least_guard(job.rtol, job.confidence)
    return least, FULL_GUARD * least


def _priced(job: Job, plan: CellsPlan, trials: Trials, groups: int) -> CellsPlan:
    (trial,) = trials.sample_trials(groups * GROUP, [Trial(plan)])
    return replace(plan, cost=cost_of(trial, unit_cost(job.d)))


def _calibrated(job: Job, trials: Trials, limit: float) -> CellsPlan:
    """K leaves no large term to chance, so two estimates of a query differ as they err, and no exact sum is needed."""
    groups = round(trial_scale(job.confidence) * np.clip(TRIAL_SHARE * job.m / GROUP, *TRIAL_GROUPS))
    aims, (least, full) = trial_aims(job.m, job.confidence), _guards(job)
    # The audit of a large call can count the rows that a lower K loses, so it may have one.
    needed = least * LOW_GUARD if job.m >= MIN_ROWS_TO_COUNT_LOSSES else least
    plan, priced = CellsPlan(CELLS, FIRST_EFFORT, least).capped(job), sorted({needed, full} - {least})
    for number in range(MAX_ROUNDS):
        # The first round also prices the other values of K.
        plans = [plan, plan] if number else [plan, plan, *(replace(plan, guard=guard) for guard in priced)]
        share = 1.0 if number else FIRST_GROUPS / groups
        one, other, *guarded = trials.sample_trials(groups * GROUP, [Trial(each, share) for each in plans])
        if guarded:
            prices = _Prices.of(job, {least: one} | dict(zip(priced, guarded, strict=True)))
        cost = cost_of(one, unit_cost(job.d))
        if plan.guarantee == "worst_case":
            return replace(plan, cost=cost)
        middle = replace(one, log_norms=np.logaddexp(one.log_norms, other.log_norms) - math.log(2))
        ratio = overshoot(middle.errors(other.fields), middle, aims) / math.sqrt(2) / job.rtol
        # Errors fall faster than 1 / √effort, as cells fill up. The hardest queries gain more from K than from E.
        factor = float(np.clip(ratio**1.4, max(0.3, LEAST_EFFORT / plan.effort), 8))
        needed = max(needed, min(plan.guard * factor, max(full, plan.guard))) if factor > 1 else needed
        if plan.guard < 1 and lost_neighbours(one.fields) > max(MAX_LOST_SHARE * len(one), 1 / LOW_GUARD):
            needed = max(needed, 1)
        guard = max(needed, float(f"{prices.cheap_guard(plan.effort * min(factor, 1)):.2g}"))
        effort = plan.effort * min(factor, max(1.0, factor * (plan.guard / guard) ** 0.75))
        cost *= prices.at(guard, effort) / prices.at(plan.guard, plan.effort)
        near = SETTLED_RATIOS[0] <= ratio <= SETTLED_RATIOS[1]
        settled = number > 0 and (near or (ratio <= 1 and guard >= plan.guard))
        plan = CellsPlan(CELLS, effort, guard, cost=cost, settled=settled).capped(job)
        if settled or plan.cost > 2 * limit:
            break
    return plan


class _Prices(NamedTuple):
    """A query's cost at any rates, from its costs at a few values of K and the first effort."""

    least: float  # This is the least K that needs no count of the losses.
    guards: np.ndarray
    costs: np.ndarray

    @classmethod
    def of(cls, job: Job, trials: dict[float, Truth]) -> _Prices:
        guards = sorted(trials)
        costs = np.maximum.accumulate([max(cost_of(trials[guard], unit_cost(job.d)), 1) for guard in guards])
        # Cost levels off at the exact sum, so divide by 1 − cost / exact before extrapolating.
        return cls(_guards(job)[0], np.array(guards), costs / (1 - np.minimum(costs / (job.n * unit_cost(job.d)), 0.9)))

    def at(self, guard: float, effort: float) -> float:
        """Cost is a power of K between those values and beyond them. Scaling K and E together scales every rate."""
        scale, guards, costs = effort / FIRST_EFFORT, np.log(self.guards), np.log(self.costs)
        beyond = max(math.log(guard / scale) - guards[-1], 0) * (costs[-1] - costs[-2]) / (guards[-1] - guards[-2])
        return float(np.exp(np.interp(math.log(guard / scale), guards, costs) + beyond) * scale**COST_POWER)

    def cheap_guard(self, effort: float) -> float:
        """Return the highest K that adds little to the cost at this effort. A stricter promise may spend more on it."""

        def highest(low: float, high: float, share: float, more: float) -> float:
            guards = np.geomspace(low, high, 11)
            costs = np.array([self.at(guard, effort) for guard in guards])
            return float(guards[costs - costs[0] <= (share * costs[0] + more) * self.least].max())

        lowered = highest(self.guards[0], self.least, 0, DEAR_GUARD)
        return lowered if lowered < 0.99 * self.least else highest(self.least, self.guards[-1], *CHEAP_GUARD)
