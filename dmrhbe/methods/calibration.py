"""Find the least effort at which a guarded method keeps the promise.

The guard leaves no large term to chance. So two estimates of a query differ as much as they err, and no exact sum is
needed.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar, Self, TypeVar

import numpy as np

from dmrhbe.accuracy.promise import Shortfall, least_guard, overshoot, trial_aims, trial_scale
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.protocol import MAX_STEP, Job, Plan, Trial, Trials

TRIAL_SHARE = 1 / 32  # A trial takes this share of the call's queries,
TRIAL_QUERIES = (768, 5120)  # but at least and at most so many.
GLANCE_QUERIES = 128  # So few show about what a plan costs.
GUARDS = (2, 4, 10)  # K starts at the first of these multiples of its least, or stays over a later one that is cheap.
# A higher K is cheap if it adds at most this share to a query, plus so many multiply-adds for each unit of its least.
CHEAP_SHARE, CHEAP_COST = 0.05, 8000
MAX_ROUNDS = 6  # Calibration ends after so many trials, and leaves the rest to the audit.
BAR_SHARES = (0.25, 0.7)  # The least error bar lies between these shares of rtol.
MIN_SAVING = 0.2  # If a lower effort saved less than this share of the cost, a still lower one is not tried.
SETTLED_FACTOR = 1.4  # Errors within this factor of the aim are extrapolated, with no further trial.


@dataclass(frozen=True, eq=False)
class CalibratedPlan(Plan):
    # The effort that is needed grows as this power of the errors. It is under 2 where cells fill up as rates rise.
    error_power: ClassVar[float] = 2.0
    lowest_guard: float = 0.0  # K does not fall under this.
    settled: bool = True  # Whether calibration ended because its errors were near those that it aimed for.

    def query_cost(self, job: Job, evaluations: float) -> float:
        raise NotImplementedError

    def scaled(self, job: Job, factor: float) -> Self:
        """K moves with the effort, since the hardest queries gain more from it."""
        guard = max(self.guard * factor, self.lowest_guard)
        return replace(self, effort=self.effort * factor, guard=guard)

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> Plan | None:
        plan = super().raised(job, shortfall, trials)
        if plan is None or not self.effort:
            return plan
        return replace(plan, guard=max(plan.guard, self.scaled(job, plan.effort / self.effort).guard))

    def candidates(self, job: Job) -> list[Self]:
        """Return the plan for the first trial, and then some with a higher K, which leaves a lighter tail of errors."""
        least = least_guard(job.rtol, job.confidence)
        first = replace(self, guard=GUARDS[0] * least, lowest_guard=least)
        higher = (replace(self, guard=times * least, lowest_guard=times * least) for times in GUARDS[1:])
        return [plan.scaled(job, 1) for plan in (first, *higher)]


P = TypeVar("P", bound=CalibratedPlan)


def priced(job: Job, plan: P, trials: Trials, queries: int = GLANCE_QUERIES) -> P:
    (trial,) = trials.sample_trials(queries, [Trial(plan)])
    return replace(plan, cost=plan.query_cost(job, trial.mean_evaluations))


def least_bar(rtol: float, effort: float) -> float:
    """The draws' variance cannot show a term that none of them met, so no error bar is under one draw's worth.

    Where a draw is worth more than most of `rtol`, the trials found that few terms are left to chance.
    """
    return float(np.clip(rtol / effort, *BAR_SHARES)) * rtol if effort else 0.0


def trial_queries(job: Job) -> int:
    return round(trial_scale(job.confidence) * np.clip(TRIAL_SHARE * job.m, *TRIAL_QUERIES))


def trials_cost(job: Job, query_cost: float) -> float:
    """Return the least that calibration costs, which is one round."""
    return 2 * trial_queries(job) * query_cost


def calibrated(job: Job, first: P, trials: Trials, limit: float) -> P | None:
    """Return None if a query would cost more than `limit`."""
    queries, (plan, *higher) = trial_queries(job), first.candidates(job)
    near, cost_before_lowering = False, math.inf
    for number in range(MAX_ROUNDS):
        # While the effort may be far off, and far too dear, the trials are small.
        share, others = 1.0 if near else TRIAL_QUERIES[0] / queries, [] if number else higher
        one, two, *guarded = trials.sample_trials(queries, [Trial(each, share) for each in (plan, plan, *others)])
        plan = replace(plan, cost=plan.query_cost(job, one.mean_evaluations))
        if plan.guarantee == "worst_case":
            break
        # No effort can lower what the guard costs.
        if not number and plan.cost > limit and priced(job, plan.scaled(job, 0), trials).cost > limit:
            return None

        ratio, drawn = _error_ratio(job, one, two), one.mean_evaluations / job.n
        factor = _factor(ratio, plan.error_power, drawn)
        # Near the exact sum a step saves little, although further ones may save much.
        if factor < 1 and drawn < 1 / 2 and plan.cost > (1 - MIN_SAVING) * cost_before_lowering:
            factor = 1.0
        near = factor == 1 or 1 / MAX_STEP < ratio**plan.error_power < MAX_STEP
        settled = share == 1 and (factor == 1 or 1 / SETTLED_FACTOR <= ratio <= SETTLED_FACTOR)
        cost_before_lowering = plan.cost if factor <= 1 else math.inf

        lowest = _cheap_guard(job, plan, factor, zip(others, guarded, strict=True))
        cost = plan.query_cost(job, one.mean_evaluations * factor ** (plan.error_power / 2))
        plan = replace(replace(plan, lowest_guard=lowest).scaled(job, factor), cost=cost, settled=settled)
        if settled or (factor >= 1 and cost > limit):
            break
    return plan if plan.cost <= limit else None


def _error_ratio(job: Job, one: Truth, two: Truth) -> float:
    """Return how many times too large the errors of two estimates of the same queries are."""
    middle = replace(one, log_norms=np.logaddexp(one.log_norms, two.log_norms) - math.log(2))
    return overshoot(middle.errors(two.fields), middle, trial_aims(job.m, job.confidence)) / math.sqrt(2) / job.rtol


def _cheap_guard(job: Job, plan: P, factor: float, tried: Iterable[tuple[P, Truth]]) -> float:
    """Return the highest K that adds little to the plan's cost. Its share of that will grow if the effort falls."""
    cheap = plan.cost * (1 + CHEAP_SHARE * min(factor, 1) ** 2) + CHEAP_COST * plan.lowest_guard
    guards = [each.lowest_guard for each, trial in tried if each.query_cost(job, trial.mean_evaluations) <= cheap]
    return max([plan.lowest_guard, *guards])


def _factor(ratio: float, power: float, drawn: float) -> float:
    """Return the factor on the effort for errors that are `ratio` times the aim, when this share was `drawn`."""
    factor = float(np.clip(ratio**power, 1 / MAX_STEP, MAX_STEP))
    # Drawing a share p of the points leaves a variance of 1 / p − 1, which is steep where p is near 1.
    drawn = min(drawn, 1 / 2)
    return factor if factor > 1 else 1 / (drawn + (1 - drawn) / factor)
