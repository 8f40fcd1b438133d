"""`method="auto"`: the cheapest family that keeps the promise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmrhbe.accuracy.calibration import FIRST_EFFORT, GROUPS, calibrate
from dmrhbe.accuracy.caps import CapsTestbed, calibrate_caps, draft_caps
from dmrhbe.accuracy.plan import MAX_COST_SHARE, PROBES, TRIVIAL, Job, Plan, Testbed, Trial
from dmrhbe.accuracy.promise import Shortfall
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.caps import Caps
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.family import Family
from dmrhbe.methods.uniform import Uniform

GAMBLE = 0.25  # of the exact sum's cost, that may be spent to learn whether sampling is cheaper
FRUGAL = 8000  # evaluations a query, or 2% of the points, under which no other tables are tried
RIVAL = 8  # a family is tried if its tables and trials cost under 1 / RIVAL of the best plan so far
BLIND = 20  # dimensions that the points fill, from which a tree's few cuts leave boxes that bound nothing
FEW_TERMS = 500  # that carry a sum, as (Σw)² / Σw², or 0.1% of the points if that is more
SPECTRUM = 3  # exact sums of a probe, that it costs to draft a plan for caps
CLEAR_WIN = 0.25  # of the exact sum's cost, under which caps are taken with no trial of cells
CLUSTERS = 1500  # of the size that carries a sum, up to which a tree may still tell them apart
GLANCED = 8  # query groups that show whether it does
MAX_SAMPLED_ATTEMPTS = 4  # After so many failed audits, the call sums exactly.


def worth_planning(job: Job, probes: int = PROBES) -> bool:
    """Whether so many probes and the tables of cells are a small stake beside the exact sum."""
    stake = 1.25 * probes * job.exact.cost + job.tables_cost(Cells())
    return job.m * job.exact.cost > max(TRIVIAL, stake / GAMBLE)


def calibrated(job: Job, family: Family, testbed: CapsTestbed) -> Plan | None:
    """For a family that the caller has named."""
    if isinstance(family, Caps):
        return calibrate_caps(job, draft_caps(job, family, testbed), testbed)
    return calibrate(job, family, testbed)


def choose(job: Job, families: Sequence[Family], testbed: CapsTestbed) -> Plan:
    truth, draft = testbed.survey, None
    best, stake = job.exact, (GAMBLE * job.m - len(truth)) * job.exact.cost
    uniform, look = _uniform_cost(job, truth), SPECTRUM * len(truth) * job.exact.cost
    caps = next((family for family in families if isinstance(family, Caps) and _few_terms(job, truth)), None)
    families = [family for family in families if not isinstance(family, Caps)]
    # Uniform sampling's cost follows from the exact sums. Where it undercuts any tables, none are built.
    if uniform * job.m < min((job.tables_cost(f) for f in families if not isinstance(f, Uniform)), default=0):
        families = sorted(families, key=lambda family: not isinstance(family, Uniform))
    elif caps and _worth_a_try(job, best, look) and testbed.directions.dimension >= BLIND:
        # Here even a trial of cells costs about the exact sum of its queries, so caps go first.
        draft = draft_caps(job, caps, testbed, MAX_COST_SHARE * best.cost)
        scattered = job.n * np.median(truth.spread) > CLUSTERS
        if scattered and (plan := calibrate_caps(job, draft, testbed, CLEAR_WIN * best.cost)):
            return plan
        if draft.plan.cost < MAX_COST_SHARE * best.cost:
            families = [f for f in families if f.group == 1 or _glance(job, f, testbed) < 2 * draft.plan.cost]
    for family in families:
        entry = job.tables_cost(family) + len(truth) * best.cost / 4
        if isinstance(family, Uniform):
            # Its guard may add to this cost, and it needs exact sums of its own, so it must win clearly.
            hopeful = uniform + len(truth) * job.exact.cost / job.m < (0.7 if best.exact else 0.35) * best.cost
        else:
            hopeful = best.exact or (entry < stake and _worth_a_try(job, best, entry))
        if hopeful:
            stake -= entry
            limit = min(MAX_COST_SHARE * best.cost, draft.plan.cost if draft else math.inf)
            best = calibrate(job, family, testbed, limit) or best
    if caps and not draft and _worth_a_try(job, best, look):
        draft = draft_caps(job, caps, testbed, MAX_COST_SHARE * best.cost)
    return (draft and calibrate_caps(job, draft, testbed, MAX_COST_SHARE * best.cost)) or best


def bounded_or_exact(job: Job, testbed: Testbed, groups: int = GROUPS[0]) -> Plan:
    """Return the worst case's plan, unless a trial shows that it saves too little of the exact sum."""
    if job.bounded.guard > job.n:
        return job.exact
    (trial,) = testbed.group_trials(groups, [Trial(job.bounded)])
    cost = job.cost(job.bounded.family, trial)
    return replace(job.bounded, cost=cost) if cost < MAX_COST_SHARE * job.exact.cost else job.exact


def without_calibration(job: Job, testbed: Testbed) -> Plan | None:
    """Return the worst case's plan, or the exact sum, where that costs less than a strict promise's audit."""
    if job.strictness == 1:
        return None
    plan = bounded_or_exact(job, testbed, GLANCED)
    return (
        plan if job.m * plan.cost < 1.25 * job.probes * job.exact.cost or not worth_planning(job, job.probes) else None
    )


def for_small_calls(job: Job, testbed: Testbed) -> Plan:
    """Return a plan that unaudited calls can reuse. The worst case's stands in for one that does not settle."""
    plan = calibrate(job, Cells(), testbed, job.exact.cost / 4)
    return job.exact if plan is None else plan if plan.reusable(job) else bounded_or_exact(job, testbed)


def after_failed_audit(job: Job, plan: Plan, short: Shortfall, attempts: int, auto: bool, testbed: CapsTestbed) -> Plan:
    if attempts >= MAX_SAMPLED_ATTEMPTS:
        return job.exact
    # A large miss shows terms of very different sizes, which boxes tell apart and uniform draws do not.
    if auto and short.large and isinstance(plan.family, Uniform):
        return calibrate(job, Cells(), testbed, job.exact.cost) or job.exact
    plan = plan.raised(job, short)
    return job.exact if auto and (plan.cost > job.exact.cost or not testbed.fits(plan.family)) else plan


def _glance(job: Job, family: Family, testbed: CapsTestbed) -> float:
    """About what a query costs in a family with bounds, from a few groups."""
    (trial,) = testbed.group_trials(GLANCED, [Trial(Plan(family, FIRST_EFFORT, guard=job.guards[0]))])
    return job.cost(family, trial)


def _few_terms(job: Job, truth: Truth) -> bool:
    """Whether a few points carry a typical sum, in so many columns that boxes may bound nothing."""
    return bool(job.d >= BLIND and np.median(truth.spread) > 1 / max(FEW_TERMS, job.n / 1000))


def _worth_a_try(job: Job, best: Plan, entry: float) -> bool:
    """Of another family, which costs `entry` to try."""
    return best.cost > max(FRUGAL, job.n / 50) * best.family.unit_cost(job.d) and entry < job.m * best.cost / RIVAL


def _uniform_cost(job: Job, truth: Truth) -> float:
    under_floor = np.exp(2 * np.minimum(truth.log_norms - max(truth.log_floor, -1e300), 0))
    variance = np.maximum(job.n * truth.spread - 1, 0) * under_floor
    samples = np.quantile(variance, 0.9) * 4 / job.rtol**2
    return float((256 + samples / (1 + samples / job.n)) * Uniform().unit_cost(job.d))
