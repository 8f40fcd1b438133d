"""Find the least effort at which a family keeps the promise, from trials on some of the call's queries."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.plan import CellsPlan, Job, Plan, Testbed, Trial
from dmrhbe.accuracy.promise import miss_rates, overshoot
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.family import Family

ROUNDS = 6  # of trials, at most; the audit has the last word
SETTLED = (0.6, 1.4)  # errors over those allowed, from which the effort is extrapolated with no further trial
MAX_TRIAL_SCALE = 8  # A high confidence makes the trials at most so many times larger.
THIN = 0.6  # of the misses aimed for in a tenth, as a few probes hardly show the sparsest

# For a family with bounds.
FIRST_EFFORT, LEAST_EFFORT = 0.5, 0.1  # E × rtol². Under the least, boxes cost more than draws.
GROUPS = (48, 320)  # of a trial at 95% confidence: at least and at most
FIRST_GROUPS = 40  # of the first trial
GROWTH = 0.6  # a query's cost grows as this power of its rates, as cells fill up
TRIAL_SHARE = 1 / 32  # of the call's groups, within those limits
# A higher K is taken where it adds at most this share, plus so many multiply-adds, to a query's cost at the least K.
CHEAP = (0.05, 12_000)

# For the others.
FIRST_DRAWS = 7.0  # their effort
ESTIMATES = 2048  # that test one effort
FIRST_PROBES = 32  # So few show whether the family stands a chance.


def calibrate(job: Job, family: Family, testbed: Testbed, limit: float = math.inf) -> Plan | None:
    """None if a query would cost over `limit`."""
    plan = (_by_pairs if family.group > 1 else _by_truth)(job, family, testbed, limit)
    return plan if plan.cost <= limit else None


def trial_groups(job: Job, family: Family) -> int:
    return round(_trial_scale(job) * np.clip(TRIAL_SHARE * job.m / family.group, *GROUPS))


def _aims(job: Job) -> tuple[float, float]:
    overall, in_tenth = miss_rates(job.m, job.confidence)
    # At a high confidence a trial sees fewer of the misses that it aims for, so it leaves a wider margin.
    margin = min(math.sqrt(_trial_scale(job) * (1 - job.confidence) / 0.05), 1)
    return margin * overall, margin * THIN * in_tenth


def _trial_scale(job: Job) -> float:
    """Return how many times larger than at the default confidence a trial is."""
    return min(max(0.05 / (1 - job.confidence), 1), MAX_TRIAL_SCALE)


def _by_pairs(job: Job, family: Family, testbed: Testbed, limit: float) -> Plan:
    """K leaves no large term to chance, so two estimates of a query differ as they err, and no exact sum is needed."""
    groups, rates, (least, full) = trial_groups(job, family), _aims(job), job.guards
    plan, needed = CellsPlan(family, FIRST_EFFORT, guard=least).capped(job), least
    for number in range(ROUNDS):
        # The first round may be far too dear, so it is small. It also prices the full K.
        plans = [plan, plan] if number else [plan, plan, replace(plan, guard=full)]
        share = 1.0 if number else FIRST_GROUPS / groups
        one, other, *guarded = testbed.group_trials(groups, [Trial(each, share) for each in plans])
        if guarded:
            prices = _Prices.of(job, family, one, guarded[0])
        if plan.guarantee == "worst_case":
            return replace(plan, cost=job.cost(family, one))
        middle = replace(one, log_norms=np.logaddexp(one.log_norms, other.log_norms) - math.log(2))
        ratio = overshoot(middle.errors(other.fields), middle, rates) / math.sqrt(2) / job.rtol
        # Errors fall faster than 1 / √effort, as cells fill up. The hardest queries gain more from K than from E.
        factor = float(np.clip(ratio**1.4, max(0.3, LEAST_EFFORT / plan.effort), 8))
        needed = max(needed, min(plan.guard * factor, max(full, plan.guard))) if factor > 1 else needed
        guard = max(needed, prices.cheap_guard(plan.effort * min(factor, 1)))
        guard = max(float(f"{guard:.2g}"), least)
        effort = plan.effort * min(factor, max(1.0, factor * (plan.guard / guard) ** 0.75))
        cost = job.cost(family, one) * prices.at(guard, effort) / prices.at(plan.guard, plan.effort)
        settled = number > 0 and (SETTLED[0] <= ratio <= SETTLED[1] or (ratio <= 1 and guard >= plan.guard))
        plan = CellsPlan(family, effort, cost, guard, settled=settled).capped(job)
        if settled or plan.cost > 2 * limit:
            break
    return plan


class _Prices(NamedTuple):
    """A query's cost as a power of K, through its costs at the least and the full K and the first effort."""

    job: Job
    least: float
    full: float

    @classmethod
    def of(cls, job: Job, family: Family, *trials: Truth) -> _Prices:
        costs = np.maximum.accumulate([max(job.cost(family, trial), 1) for trial in trials])
        # Cost levels off at the exact sum, so divide by 1 − cost / exact before extrapolating.
        return cls(job, *costs / (1 - np.minimum(costs / (job.n * family.unit_cost(job.d)), 0.9)))

    def at(self, guard: float, effort: float) -> float:
        """Scaling K and E together scales every rate."""
        scale, (least, full) = effort / FIRST_EFFORT, self.job.guards
        position = max(math.log(guard / scale / least), 0) / math.log(full / least)
        return float(self.least * (self.full / self.least) ** position * scale**GROWTH)

    def cheap_guard(self, effort: float) -> float:
        """Return the highest K, up to the full one, that adds little to the cost at this effort."""
        guards = np.geomspace(*self.job.guards, 11)
        costs = np.array([self.at(guard, effort) for guard in guards])
        return float(guards[costs - costs[0] <= (CHEAP[0] * costs[0] + CHEAP[1]) * self.job.strictness].max())


def _by_truth(job: Job, family: Family, testbed: Testbed, limit: float) -> Plan:
    # No effort can lower what the guard costs, which may rule the family out before any probe is summed exactly.
    guarded, few = Plan(family, guard=job.guards[0]), np.arange(min(job.m, FIRST_PROBES))
    least = job.cost(family, testbed.trial(guarded, few))
    if least > limit:
        return replace(guarded, cost=least)

    def scaled(plan: Plan, trial: Truth, factor: float) -> Plan:
        return replace(plan, effort=plan.effort * factor, cost=max(job.cost(family, trial) * max(factor, 0.5), least))

    # A small trial shows whether the family stands a chance, and about what effort it needs.
    rates, truth, plan = _aims(job), testbed.truth, replace(guarded, effort=FIRST_DRAWS)
    count = len(truth) if limit == math.inf else len(few)
    trial, first = testbed.trial(plan, np.arange(count)), truth.first(count)
    factor = float(np.clip((overshoot(first.errors(trial.fields), first, rates) / job.rtol) ** 1.5, 0.25, 8))
    plan = scaled(plan, trial, factor)
    for number in range(ROUNDS):
        if plan.cost > limit:
            break
        wanted = min(ESTIMATES * _trial_scale(job), job.m * limit / 16 / max(plan.cost, 1))
        trial = testbed.trial(plan, np.tile(np.arange(len(truth)), math.ceil(wanted / len(truth))))
        ratio = overshoot(truth.errors(trial.fields), truth, rates) / job.rtol
        if ratio <= 1 and job.cost(family, trial) < 1.25 * least:  # A lower effort would save next to nothing.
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
