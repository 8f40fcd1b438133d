"""Find the least effort at which a guarded method keeps the promise.

The guard leaves no large term to chance. So two estimates of a query differ as much as they err, and no exact sum is
needed. A method that can lose many terms at once is also compared with a reference, which draws far more.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from dmrhbe.accuracy.promise import Shortfall, least_guard, miss_rates, overshoot, trial_aims, trial_scale
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.protocol import (
    GUARD_FACTOR,
    MAX_COST_SHARE,
    MAX_ROUNDS,
    MAX_STEP,
    MIN_STEP,
    TRIVIAL_COST,
    Job,
    Plan,
    Trial,
    Trials,
)

TRIAL_SHARE = 1 / 32  # A trial takes this share of the call's queries,
TRIAL_QUERIES = (768, 5120)  # but at least and at most so many.
GLANCE_QUERIES = 128  # So few show about what a plan costs.
# A higher K is cheap if it adds at most this share to a query, plus so many multiply-adds for each unit of its least.
CHEAP_SHARE, CHEAP_COST = 0.05, 5000


@dataclass(frozen=True, eq=False)
class CalibratedPlan(Plan):
    # The effort that is needed grows as this power of the errors. It is under 2, as cells fill up when rates rise.
    error_power: ClassVar[float] = 1.4
    lowest_guard: float = 0.0  # K does not fall under this.
    settled: bool = True  # Whether calibration ended because its errors were near those that it aimed for.

    def query_cost(self, job: Job, evaluations: float) -> float:
        raise NotImplementedError

    def scaled(self, job: Job, factor: float) -> Self:
        """K moves with the effort, since the hardest queries gain more from it."""
        guard = max(self.guard * factor, self.lowest_guard)
        return replace(self, effort=self.effort * factor, guard=guard)

    def guarded(self, job: Job, guard: float) -> Self:
        """Return the plan with a K that stays at least this high."""
        return replace(self, lowest_guard=max(guard, self.lowest_guard)).scaled(job, 1)

    def reference(self, job: Job) -> Self | None:
        """Return a plan that stands in for the exact sum, if two estimates may agree and yet both be too low."""
        return None

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> Plan | None:
        plan = super().raised(job, shortfall, trials)
        if plan is None or not self.effort:
            return plan
        return replace(plan, guard=max(plan.guard, self.scaled(job, plan.effort / self.effort).guard))


P = TypeVar("P", bound=CalibratedPlan)


def priced(job: Job, plan: P, trials: Trials, queries: int = GLANCE_QUERIES) -> P:
    (trial,) = trials.sample_trials(queries, [Trial(plan)])
    return replace(plan, cost=plan.query_cost(job, trial.mean_evaluations))


def highest_guard(job: Job) -> float:
    """Return the highest K that calibration tries for its own sake, apart from the effort."""
    return GUARD_FACTOR * least_guard(job.rtol, job.confidence)


def trial_queries(job: Job) -> int:
    return round(trial_scale(job.confidence) * np.clip(TRIAL_SHARE * job.m, *TRIAL_QUERIES))


def trials_cost(job: Job, query_cost: float) -> float:
    """Return the least that calibration costs, which is one round."""
    return 2 * trial_queries(job) * query_cost


class _Round(NamedTuple):
    """The trials of one plan."""

    one: Truth
    two: Truth
    higher: Truth | None  # These are a few of the same queries at a higher K,
    reference: Truth | None  # and some by `CalibratedPlan.reference`.

    @classmethod
    def of(cls, job: Job, plan: CalibratedPlan, trials: Trials, first: bool, full: bool) -> _Round:
        queries, highest = trial_queries(job), highest_guard(job)
        small, may_rise = TRIAL_QUERIES[0] / queries, plan.lowest_guard < highest
        higher = Trial(plan.guarded(job, highest), GLANCE_QUERIES / queries) if may_rise and first else None
        reference = plan.reference(job) if may_rise and full else None
        own = Trial(plan, 1.0 if full else small)
        wanted = [own, own, higher, Trial(reference, small) if reference else None]
        found = iter(trials.sample_trials(queries, [each for each in wanted if each]))
        return cls(next(found), next(found), *(next(found) if each else None for each in wanted[2:]))


def calibrated(job: Job, first: P, trials: Trials, limit: float) -> P | None:
    """Return None if a query would cost more than `limit`."""
    least, always_full = least_guard(job.rtol, job.confidence), trial_queries(job) <= TRIAL_QUERIES[0]
    plan, full = replace(first, guard=first.guard * least).guarded(job, least), always_full
    too_low = 0.0  # This is the highest effort whose errors were too large.
    cost_before_lowering = math.inf
    for number in range(MAX_ROUNDS):
        one, two, higher, reference = _Round.of(job, plan, trials, not number, full)
        plan = replace(plan, cost=plan.query_cost(job, one.mean_evaluations))
        if plan.guarantee == "worst_case":
            break
        # No effort can lower what the guard costs.
        if not number and plan.cost > limit and priced(job, plan.scaled(job, 0), trials).cost > limit:
            return None

        ratio, drawn = _error_ratio(job, one, two), one.mean_evaluations / job.n
        too_low = max(too_low, plan.effort * (ratio > 1))
        # Errors vanish as the draws near the exact sum, so a step down goes only halfway to an effort that has failed.
        factor = max(_factor(ratio, plan.error_power, drawn), math.sqrt(too_low / plan.effort))

        # A long step down needs another trial. Near the exact sum it saves little, but further ones may save much.
        too_accurate = ratio**plan.error_power < 1 / MIN_STEP
        flat = drawn < 1 / 2 and plan.cost > MAX_COST_SHARE * cost_before_lowering
        has_room = plan.effort > MIN_STEP**2 * too_low and number < MAX_ROUNDS - 1
        lowering = too_accurate and has_room and not flat and job.m * plan.cost > TRIVIAL_COST
        settled = full and ratio**plan.error_power <= MIN_STEP and not lowering
        factor = 1.0 if settled and too_accurate else factor

        guard = _cheap_guard(job, plan, one, higher, factor) if higher and (settled or drawn < 1 / 2) else 0.0
        if guard > plan.guard * max(factor, 1) and not settled:  # The higher K may be all that the errors need.
            factor, too_low = min(factor, 1), 0.0
        if reference and (lost := _loss_ratio(job, reference, one, two)) > max(ratio, 1):
            guard = max(guard, plan.guard * _factor(lost, 2, drawn))
            settled &= lost**2 <= MIN_STEP

        cost_before_lowering = plan.cost if too_accurate else math.inf
        cost = plan.query_cost(job, one.mean_evaluations * factor ** (plan.error_power / 2))
        plan = replace(plan.scaled(job, factor).guarded(job, guard), cost=cost, settled=settled)
        if settled or (cost > limit and (factor >= 1 or flat)):
            break
        full = always_full or (factor < MAX_STEP and cost <= limit)  # While the plan may be far off, trials are small.
    return plan if plan.cost <= limit else None


def _error_ratio(job: Job, one: Truth, two: Truth) -> float:
    """Return how many times too large the errors of two estimates of the same queries are."""
    middle = replace(one, log_norms=np.logaddexp(one.log_norms, two.log_norms) - math.log(2))
    return overshoot(middle.errors(two.fields), middle, trial_aims(job.m, job.confidence)) / math.sqrt(2) / job.rtol


def _loss_ratio(job: Job, reference: Truth, *estimates: Truth) -> float:
    """As `_error_ratio`, for the estimates that fall under a reference. That shows the terms which both have lost."""
    ratios = np.vstack([reference.ratios(each.first(len(reference)).fields) for each in estimates])
    return overshoot(np.maximum(1 - ratios, 0), reference, miss_rates(job.m, job.confidence)) / job.rtol


def _cheap_guard(job: Job, plan: CalibratedPlan, own: Truth, higher: Truth, factor: float) -> float:
    """Return the highest K that adds little to the plan's cost, from a trial at GUARD_FACTOR times the least.

    A higher K leaves a lighter tail of errors. Its share of the cost will grow if the effort falls by `factor`.
    """
    before, after = (plan.query_cost(job, each.first(len(higher)).mean_evaluations) for each in (own, higher))
    cheap = before * CHEAP_SHARE * min(factor, 1) ** 2 + CHEAP_COST * plan.lowest_guard
    return plan.lowest_guard * GUARD_FACTOR ** (cheap / max(after - before, cheap))


def _factor(ratio: float, power: float, drawn: float) -> float:
    """Return the factor on the effort for errors that are `ratio` times the aim, when this share was `drawn`."""
    factor = float(np.clip(ratio**power, 1 / MAX_STEP, MAX_STEP))
    # Drawing a share p of the points leaves a variance of 1 / p − 1, which is steep where p is near 1.
    drawn = min(drawn, 1 / 2)
    return factor if factor > 1 else 1 / (drawn + (1 - drawn) / factor)
