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
FIRST_EFFORT, LEAST_EFFORT = 0.5, 0.1  # E × rtol². Under the least, boxes cost more than draws.
GROUPS = (48, 320)  # of a trial at 95% confidence: at least and at most
FIRST_GROUPS = 40  # of the first trial
GROWTH = 0.6  # a query's cost grows as this power of its rates, as cells fill up
TRIAL_SHARE = 1 / 32  # of the call's groups, within those limits
# K is cheap if it adds this share, and so many multiply-adds, to a query's cost at the least K.
CHEAP = (0.1, 15_000)
# It may add no more multiply-adds than this. A K of up to 1 may use them all: under 1, a query's main term may be lost.
DEAREST = 90_000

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
    plan, needed, prices = Plan(family, FIRST_EFFORT, guard=GUARDS[1]), 0.0, np.empty(0)
    for number in range(ROUNDS):
        # The first round may be far too dear, so it is small. It also prices each K.
        share, guards = (1.0, ()) if number else (FIRST_GROUPS / groups, GUARDS[::2])
        plans = [plan, plan, *(replace(plan, guard=guard) for guard in guards)]
        one, other, *ends = testbed.group_trials(groups, [Trial(each, share) for each in plans])
        if ends:
            prices = np.maximum.accumulate([job.cost(family, trial) for trial in (ends[0], one, ends[1])])
            # Near the whole sum no K can cost much more. As odds, the prices also hold for a lower effort.
            prices /= 1 - np.minimum(prices / (job.n * family.unit_cost(job.d)), 0.9)
        middle = replace(one, log_norms=np.logaddexp(one.log_norms, other.log_norms) - math.log(2))
        ratio = overshoot(middle.errors(other.fields), middle, rates) / math.sqrt(2) / job.rtol
        # Errors fall faster than 1 / √effort, as cells fill up. The hardest queries gain more from K than from E.
        factor = float(np.clip(ratio**1.4, max(0.3, LEAST_EFFORT / plan.effort), 8))
        needed = min(plan.guard * factor, GUARDS[-1]) if factor > 1 else needed
        guard = max(needed, _cheap_guard(prices, plan.effort * min(factor, 1)))
        effort = plan.effort * min(factor, max(1.0, factor * (plan.guard / guard) ** 0.75))
        cost = job.cost(family, one) * _price(prices, guard, effort) / _price(prices, plan.guard, plan.effort)
        settled = number > 0 and (SETTLED[0] <= ratio <= SETTLED[1] or (ratio <= 1 and guard >= plan.guard))
        plan = Plan(family, effort, cost, float(f"{guard:.2g}"))
        if settled or plan.cost > 2 * limit:
            break
    return plan


def _price(prices: np.ndarray, guard: float, effort: float) -> float:
    """A query's cost, from those at the GUARDS and the first effort. Scaling K and E together scales every rate."""
    scale, logs = effort / FIRST_EFFORT, np.log(np.maximum(prices, 1))
    guards, logs = np.log([*GUARDS, 10 * GUARDS[-1]]), np.append(logs, 2 * logs[-1] - logs[-2])
    return float(np.exp(np.interp(math.log(guard / scale), guards, logs)) * scale**GROWTH)


def _cheap_guard(prices: np.ndarray, effort: float) -> float:
    """The highest K that is cheap at this effort."""
    guards = np.geomspace(GUARDS[0], GUARDS[-1], 21).round(2)
    costs = np.array([_price(prices, guard, effort) for guard in guards])
    allowed = np.where(guards <= 1, DEAREST, min(CHEAP[0] * costs[0] + CHEAP[1], DEAREST))
    return float(guards[costs - costs[0] <= allowed].max())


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
