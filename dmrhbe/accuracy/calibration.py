"""Find the least effort at which a family keeps the promise, from trials on some of the call's queries."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dmrhbe.accuracy.plan import GUARDS, Job, Plan, Testbed, Trial
from dmrhbe.accuracy.promise import miss_rates, overshoot
from dmrhbe.methods.family import Family

ROUNDS = 6  # of trials, at most; the audit has the last word
SETTLED = (0.6, 1.4)  # errors over those allowed, from which the effort is extrapolated with no further trial
THIN = 0.6  # of the misses aimed for in a tenth, as a few probes hardly show the sparsest

# For a family with bounds.
FIRST_EFFORT = 0.5  # E × rtol²
GROUPS = (48, 320)  # of a trial at 95% confidence: at least and at most
TRIAL_SHARE = 1 / 32  # of the call's groups, within those limits
# K is cheap if a query then costs under so many times as much as at the least K, plus so many multiply-adds.
CHEAP = (1.25, 15_000)

# For the others.
FIRST_DRAWS = 7.0  # their effort
ESTIMATES = 2048  # that test one effort


def calibrate(job: Job, family: Family, testbed: Testbed, limit: float = math.inf) -> Plan | None:
    """None if a query would cost over `limit`."""
    plan = (_by_pairs if family.group > 1 else _by_truth)(job, family, testbed, limit)
    return plan if plan.cost <= limit else None


def trial_groups(job: Job, family: Family) -> int:
    scale = min(max(0.05 / (1 - job.confidence), 1), 8)
    return round(scale * np.clip(TRIAL_SHARE * job.m / family.group, *GROUPS))


def _aims(job: Job) -> tuple[float, float]:
    overall, in_tenth = miss_rates(job.m, job.confidence)
    return overall, THIN * in_tenth


def _by_pairs(job: Job, family: Family, testbed: Testbed, limit: float) -> Plan:
    """K leaves no large term to chance, so two estimates of a query differ as they err, and no exact sum is needed."""
    groups, rates = trial_groups(job, family), _aims(job)
    plan = Plan(family, FIRST_EFFORT, guard=GUARDS[1])
    for number in range(ROUNDS):
        # The first round also prices each K, on a quarter of the groups.
        priced = [] if number else [Trial(replace(plan, guard=guard), 0.25) for guard in GUARDS[::2]]
        one, other, *prices = testbed.group_trials(groups, [Trial(plan), Trial(plan), *priced])
        middle = replace(one, log_norms=np.logaddexp(one.log_norms, other.log_norms) - math.log(2))
        ratio = overshoot(middle.errors(other.fields), middle, rates) / math.sqrt(2) / job.rtol
        guard, cost = plan.guard, job.cost(family, one)
        if prices:
            alike = one.fields["evaluations"][np.arange(len(one)) // family.group % 4 == 0].mean() * family.unit_cost(
                job.d
            )
            guard, price = _cheap_guard(
                np.maximum.accumulate([job.cost(family, prices[0]), alike, job.cost(family, prices[1])])
            )
            cost *= price / alike
        # Errors fall faster than 1 / √effort, as cells fill up. The hardest queries gain more from K than from E.
        factor = min(ratio**1.5, 8) if ratio > 1 else max(ratio, 0.3)
        effort, guard = plan.effort * factor, max(guard, min(plan.guard * factor**1.5, GUARDS[-1]) * (factor > 1))
        if guard > plan.guard:
            effort = plan.effort * min(factor, max(1.0, factor * (plan.guard / guard) ** 0.4))
        near = SETTLED[0] <= ratio <= SETTLED[1] and plan.guard / 2 < guard
        settled = near or (ratio <= 1 and guard >= plan.guard and (number > 0 or groups < GROUPS[1]))
        plan = Plan(family, effort, cost * max(factor, 0.5) ** 0.75, float(f"{guard:.2g}"))
        if settled or plan.cost > 2 * limit:
            break
    return plan


def _cheap_guard(costs: np.ndarray) -> tuple[float, float]:
    """The highest K that is cheap, and a query's cost at it, from the cost at each of the GUARDS."""
    allowed = min(CHEAP[0] * costs[0] + CHEAP[1], costs[-1])
    guard = GUARDS[-1] if allowed == costs[-1] else np.exp(np.interp(allowed, costs, np.log(GUARDS)))
    return float(guard), float(allowed)


def _by_truth(job: Job, family: Family, testbed: Testbed, limit: float) -> Plan:
    rates, truth = _aims(job), testbed.truth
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
        ratio = overshoot(truth.errors(trial.fields), truth, rates) / job.rtol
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
