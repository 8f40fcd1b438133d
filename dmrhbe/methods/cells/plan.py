"""The plans of `cells`: the rates K and E, from trials of some query groups or from a bound."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dmrhbe.accuracy.promise import ROUNDING, Shortfall, freedman_guard
from dmrhbe.methods.calibration import TRIAL_QUERIES, CalibratedPlan, calibrated, highest_guard, priced
from dmrhbe.methods.cells.stages import stages
from dmrhbe.methods.protocol import (
    KERNEL_COST,
    MAX_COST_SHARE,
    SCATTERED_COST,
    SEARCHED_SHARE,
    Job,
    Method,
    Quote,
    Trials,
    fills_many_dimensions,
)
from dmrhbe.summation.tree import GROUP

FIRST_RATES = 0.5, 2.0  # These are E × rtol², and K over its least, in the first trial.
BAR_SHARES = (0.25, 0.7)  # The least error bar lies between these shares of rtol.
LEAST_REUSED_EFFORT = 1.2  # A reused plan is not audited, so it takes twice its effort, and at least this.
TYPICAL_EVALUATIONS = 1000  # A query takes about so many where boxes are tight.
BUILD_TERMS = 100  # Sketching a point and sorting it into the tree takes as long as so many terms,
BUILD_COLUMNS = 150  # if each had so many more columns.


def unit_cost(d: int) -> float:
    return SCATTERED_COST * (d + KERNEL_COST)


def tables_cost(job: Job) -> float:
    return job.n * BUILD_TERMS * (job.d + BUILD_COLUMNS)


@dataclass(frozen=True, eq=False)
class CellsPlan(CalibratedPlan):
    @property
    def layout(self) -> bool:
        return self.guarantee == "certain"

    def query_cost(self, job: Job, evaluations: float) -> float:
        return evaluations * unit_cost(job.d)

    def scaled(self, job: Job, factor: float) -> CellsPlan:
        return super().scaled(job, factor).capped(job)

    def least_stderr(self, rtol: float) -> float:
        """The draws' variance cannot show a term that none of them met, so no error bar is under one draw's worth.

        Where a draw is worth more than most of `rtol`, the trials found that few terms are left to chance.
        """
        return float(np.clip(rtol / self.effort, *BAR_SHARES)) * rtol if self.effort else 0.0

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> CellsPlan:
        return cast(CellsPlan, super().raised(job, shortfall, trials)).capped(job)

    def reusable(self, job: Job) -> CellsPlan | None:
        if not self.settled:
            return None
        effort = max(2 * self.effort, LEAST_REUSED_EFFORT)
        guard = max(self.guard, highest_guard(job))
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

    def quote(self, job: Job, trials: Trials) -> Quote | None:
        # Where boxes bound little, even a trial is dear. Only a compact kernel has no other method there.
        if not job.compact and fills_many_dimensions(job, trials):
            return None
        return Quote(min(TYPICAL_EVALUATIONS, SEARCHED_SHARE * job.n) * unit_cost(job.d), tables_cost(job))

    def plan(self, job: Job, trials: Trials, limit: float) -> CellsPlan | None:
        if job.guarantee == "worst_case":
            return bounded_plan(job)
        return calibrated(job, CellsPlan(self, *FIRST_RATES, coded=True), trials, limit)


CELLS = Cells()


def bounded_plan(job: Job) -> CellsPlan:
    """Return the plan that keeps the promise for each query on any data. Its cost is not known."""
    guard = freedman_guard(job.rtol * (1 - ROUNDING), 1 - job.confidence, job.vector)
    return CellsPlan(CELLS, guard=guard, guarantee="worst_case")


def bounded_if_it_pays(job: Job, trials: Trials, queries: int = TRIAL_QUERIES[0]) -> CellsPlan | None:
    """Return that plan with its cost, unless a trial shows that it saves too little of the exact sum."""
    if (plan := bounded_plan(job)).guard > job.n:
        return None
    plan = priced(job, plan, trials, queries)
    return plan if plan.cost < MAX_COST_SHARE * job.exact_cost else None


def certain_plan(n: int, rtol: float) -> CellsPlan:
    """Nothing is drawn at random. A cell is summed whole, unless each of its terms is under rtol / n of the sum."""
    return CellsPlan(CELLS, guard=n / rtol, guarantee="certain")
