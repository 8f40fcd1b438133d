"""The plan of `uniform`: the least effort at which its estimates of the probes keep the promise."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dmrhbe.accuracy.promise import Shortfall, least_guard, overshoot, trial_aims, trial_scale
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.cells.plan import CELLS
from dmrhbe.methods.protocol import Job, Method, Plan, Quote, Trials, cost_of, unguardable
from dmrhbe.methods.uniform.stages import PILOT, stages

FIRST_EFFORT = 7.0  # This is the draws × rtol² of the first trial, for terms whose spread equals their mean.
FIRST_PROBES = 32  # So few show whether the method stands a chance.
TRIAL_ESTIMATES = 2048  # So many test one effort.
MAX_ROUNDS = 6  # Calibration ends after so many trials, and leaves the rest to the audit.


def unit_cost(d: int) -> float:
    return 1.2 * d + 30


@dataclass(frozen=True, eq=False)
class UniformPlan(Plan):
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
        if job.compact:  # Only boxes can tell a query with no point in reach from one whose neighbours were not drawn.
            return None
        survey = trials.survey
        under_floor = np.exp(2 * np.minimum(survey.log_norms - max(survey.log_floor, -1e300), 0))
        variance = np.quantile(np.maximum(job.n * survey.spread - 1, 0) * under_floor, 0.9)
        # Two standard errors must fit in rtol, and calibration's margins take as many draws again.
        draws = 4 * variance / job.rtol**2
        evaluations = 2 * (PILOT + draws / (1 + draws / job.n))
        return Quote(float(evaluations * unit_cost(job.d)), job.probes * job.exact_cost)

    def plan(self, job: Job, trials: Trials, limit: float) -> Plan | None:
        plan = _calibrated(job, trials, limit)
        return plan if plan.cost <= limit else None


UNIFORM = Uniform()


def _calibrated(job: Job, trials: Trials, limit: float) -> Plan:
    unit, few = unit_cost(job.d), np.arange(min(job.m, FIRST_PROBES))
    # No effort can lower what the guard costs, which may rule the method out before any probe is summed exactly.
    guarded = UniformPlan(UNIFORM, guard=least_guard(job.rtol, job.confidence))
    least = cost_of(trials.trial(guarded, few), unit)
    if least > limit:
        return replace(guarded, cost=least)

    def scaled(plan: Plan, trial: Truth, factor: float) -> Plan:
        return replace(plan, effort=plan.effort * factor, cost=max(cost_of(trial, unit) * max(factor, 0.5), least))

    # A small trial shows about what effort the method needs.
    aims, truth = trial_aims(job.m, job.confidence), trials.truth
    plan: Plan = replace(guarded, effort=FIRST_EFFORT)
    count = len(truth) if limit == math.inf else len(few)
    trial, first = trials.trial(plan, np.arange(count)), truth.first(count)
    plan = scaled(
        plan, trial, float(np.clip((overshoot(first.errors(trial.fields), first, aims) / job.rtol) ** 1.5, 0.25, 8))
    )
    for number in range(MAX_ROUNDS):
        if plan.cost > limit:
            break
        wanted = min(TRIAL_ESTIMATES * trial_scale(job.confidence), job.m * limit / 16 / max(plan.cost, 1))
        trial = trials.trial(plan, np.tile(np.arange(len(truth)), math.ceil(wanted / len(truth))))
        ratio = overshoot(truth.errors(trial.fields), truth, aims) / job.rtol
        if ratio <= 1 and cost_of(trial, unit) < 1.25 * least:  # A lower effort would save next to nothing.
            return scaled(plan, trial, 1.0)
        settled = (0.4 if number else 0.75) <= ratio <= 1.25
        factor = min(ratio**2, 3) if ratio > 1 else max(ratio**1.5, 0.3)
        if settled and ratio <= 1:
            # Drawing a share p of the points leaves a variance of 1 / p − 1, which is steep where p is near 1.
            drawn = min(trial.fields["evaluations"].mean() / job.n, 1)
            factor = 1 / (drawn + (1 - drawn) / max(ratio, 0.7))
        plan = scaled(plan, trial, factor)
        if settled:
            break
    return plan
