"""The plan of `uniform`: the least effort at which its draws keep the promise."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dmrhbe.accuracy.promise import Shortfall, least_guard
from dmrhbe.methods.calibration import CalibratedPlan, calibrated, priced, trials_cost
from dmrhbe.methods.cells.plan import CELLS
from dmrhbe.methods.protocol import Job, Method, Plan, Quote, Trials, compact_obstacle, unguardable
from dmrhbe.methods.uniform.stages import PILOT, stages

FIRST_EFFORT = 7.0  # This is the draws × rtol² of the first trial, for terms whose spread equals their mean.


@dataclass(frozen=True, eq=False)
class UniformPlan(CalibratedPlan):
    error_power = 2.0
    coded: bool = True

    def query_cost(self, job: Job, evaluations: float) -> float:
        return evaluations * job.drawn_cost

    def scaled(self, job: Job, factor: float) -> UniformPlan:
        """K stays at its least, as it sets a rate for every point."""
        return replace(self, effort=self.effort * factor)

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> Plan | None:
        # A large miss shows terms of very different sizes, which boxes tell apart and uniform draws do not.
        if shortfall.large and not job.named:
            return CELLS.plan(job, trials, job.exact_cost)
        return super().raised(job, shortfall, trials)

    def warning(self, job: Job, evaluations: int) -> str | None:
        return unguardable(self, job, evaluations)


class Uniform(Method):
    name = "uniform"
    stages = staticmethod(stages)

    def quote(self, job: Job, trials: Trials) -> Quote | None:
        if compact_obstacle(job):
            return None
        survey = trials.survey
        under_floor = np.exp(2 * np.minimum(survey.log_norms - max(survey.log_floor, -1e300), 0))
        variance = np.quantile(np.maximum(job.n * survey.spread - 1, 0) * under_floor, job.confidence)
        draws = FIRST_EFFORT * variance / job.rtol**2
        cost = float(PILOT + draws / (1 + draws / job.n)) * job.drawn_cost
        return Quote(cost, trials_cost(job, cost))

    def plan(self, job: Job, trials: Trials, limit: float) -> Plan | None:
        # No effort can lower what the guard costs, so a glance at that may rule the method out.
        guarded = UniformPlan(self, guard=least_guard(job.rtol, job.confidence))
        if limit < math.inf and priced(job, guarded, trials).cost > limit:
            return None
        return calibrated(job, UniformPlan(self, FIRST_EFFORT, guard=1.0), trials, limit)


UNIFORM = Uniform()
