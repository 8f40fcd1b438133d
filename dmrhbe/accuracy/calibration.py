"""Find the least effort at which a family keeps the promise, from trials on some of the call's queries."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dmrhbe.accuracy.plan import GUARDS, Job, Plan, Testbed, Trial
from dmrhbe.accuracy.promise import miss_rates, overshoot
from dmrhbe.methods.family import Family

ROUNDS = 6  # of trials, at most; the audit has the last word
SETTLED = (0.6, 1.3)  # errors over those allowed, from which the effort is extrapolated with no further trial

# For a family with bounds.
FIRST_EFFORT = 0.5  # E × rtol²
GROUPS = (48, 320)  # of a trial at 95% confidence: at least and at most
TRIAL_SHARE = 1 / 32  # of the call's groups, within those limits
CHEAP = (1.25, 400)  # K is cheap if it takes under this many times the evaluations of the least K, plus so many

# For the others.
FIRST_DRAWS = 7.0  # their effort
ESTIMATES = 2048  # that test one effort
THIN = 0.6  # of the misses aimed for in a tenth, as a few probes hardly show the sparsest


def calibrate(job: Job, family: Family, testbed: Testbed, limit: float = math.inf) -> Plan | None:
    """None if a query would cost over `limit`."""
    plan = (_by_pairs if family.group > 1 else _by_truth)(job, family, testbed, limit)
    return plan if plan.cost <= limit else None


def trial_groups(job: Job, family: Family) -> int:
    scale = min(max(0.05 / (1 - job.confidence), 1), 8)
    return round(scale * np.clip(TRIAL_SHARE * job.m / family.group, *GROUPS))


def _by_pairs(job: Job, family: Family, testbed: Testbed, limit: float) -> Plan:
    """K leaves no large term to chance, so two estimates of a query differ as they err, and no exact sum is needed."""
    groups, rates = trial_groups(job, family), miss_rates(job.m, job.confidence)
    plan = Plan(family, FIRST_EFFORT, guard=GUARDS[1])
    for number in range(ROUNDS):
        # The first round also prices each K, on a quarter of the groups.
        priced = [] if number else [Trial(replace(plan, guard=guard), 0.25) for guard in GUARDS[::2]]
        one, other, *prices = testbed.group_trials(groups, [Trial(plan), Trial(plan), *priced])
        ratio, cost = overshoot(one.errors(other.fields), one, rates) / math.sqrt(2) / job.rtol, job.cost(family, one)
        guard = plan.guard
        if prices:
            members = np.arange(len(one)) // family.group % 4 == 0
            work = [price.fields["evaluations"].mean() for price in prices]
            work.insert(1, one.fields["evaluations"][members].mean())
            guard, spent = _cheap_guard(np.maximum.accumulate(work))
            cost *= spent / work[1]
        # Errors fall as 1 / √E, or faster as cells fill up. Step up by the first rule, and down by less.
        factor = min(ratio**2, 8) if ratio > 1 else max(ratio**1.5, 0.3)
        settled = (
            guard >= plan.guard and ratio <= SETTLED[1] and (ratio >= SETTLED[0] or number > 0 or groups < GROUPS[1])
        )
        plan = Plan(family, plan.effort * factor, cost * max(factor, 0.5) ** 0.75, guard)
        if settled or plan.cost > 2 * limit:
            break
    return plan


def _cheap_guard(work: np.ndarray) -> tuple[float, float]:
    """The highest K that is cheap, and its evaluations, from those at each of the GUARDS."""
    allowed = min(CHEAP[0] * work[0] + CHEAP[1], work[-1])
    guard = GUARDS[-1] if allowed == work[-1] else np.exp(np.interp(allowed, work, np.log(GUARDS)))
    return float(f"{guard:.2g}"), float(allowed)


def _by_truth(job: Job, family: Family, testbed: Testbed, limit: float) -> Plan:
    rates, truth = miss_rates(job.m, job.confidence), testbed.truth
    # A small trial shows whether the family stands a chance, and about what effort it needs.
    count = len(truth) if limit == math.inf else min(len(truth), 32)
    trial, first = testbed.trial(Plan(family, FIRST_DRAWS), np.arange(count)), truth.first(count)
    factor = float(np.clip((overshoot(first.errors(trial.fields), first, rates) / job.rtol) ** 1.5, 0.25, 8))
    plan = Plan(family, FIRST_DRAWS * factor, job.cost(family, trial) * max(factor, 0.5))
    for number in range(ROUNDS):
        if plan.cost > limit:
            break
        wanted = min(ESTIMATES * np.clip(0.05 / (1 - job.confidence), 1, 8), job.m * limit / 16 / max(plan.cost, 1))
        trial = testbed.trial(plan, np.tile(np.arange(len(truth)), math.ceil(wanted / len(truth))))
        ratio = overshoot(truth.errors(trial.fields), truth, (rates[0], THIN * rates[1])) / job.rtol
        settled = (0.4 if number else 0.75) <= ratio <= 1.25
        factor = min(ratio**2, 3) if ratio > 1 else max(ratio**1.5, 0.3)
        if settled and ratio <= 1:
            # Drawing a share p of the points leaves a variance of 1 / p − 1, which is steep where p is near 1.
            drawn = min(trial.fields["evaluations"].mean() / job.n, 1)
            factor = 1 / (drawn + (1 - drawn) / max(ratio, 0.7))
        plan = Plan(family, plan.effort * factor, job.cost(family, trial) * max(factor, 0.5))
        if settled:
            break
    return plan
