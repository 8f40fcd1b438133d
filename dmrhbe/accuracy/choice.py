"""`method="auto"`: the cheapest family that keeps the promise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dmrhbe.accuracy.calibration import FIRST_EFFORT, calibrate
from dmrhbe.accuracy.caps import CapsTestbed, calibrate_caps, draft_caps
from dmrhbe.accuracy.plan import GUARDS, TRIVIAL, Job, Plan, Trial
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.caps import Caps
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
GAIN = 0.75  # of the best plan's cost, that another must undercut


def worth_planning(job: Job, first: Family) -> bool:
    """Whether the probes and the first tables are a small stake beside the exact sum."""
    stake = 1.25 * job.probes * job.exact.cost + job.tables_cost(first)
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
        draft = draft_caps(job, caps, testbed, GAIN * best.cost)
        scattered = job.n * np.median(truth.spread) > CLUSTERS
        if scattered and (plan := calibrate_caps(job, draft, testbed, CLEAR_WIN * best.cost)):
            return plan
        if draft.plan.cost < GAIN * best.cost:
            families = [f for f in families if f.group == 1 or _glance(job, f, testbed) < 2 * draft.plan.cost]
    for number, family in enumerate(families):
        entry = job.tables_cost(family) + len(truth) * best.cost / 4
        if isinstance(family, Uniform):
            # It has no guard against large misses and needs exact sums of its own, so it must win clearly.
            hopeful = uniform + len(truth) * job.exact.cost / job.m < (0.7 if best.exact else 0.35) * best.cost
        else:
            hopeful = number == 0 or (entry < stake and _worth_a_try(job, best, entry))
        if hopeful:
            stake -= entry
            limit = min(GAIN * best.cost, draft.plan.cost if draft else math.inf)
            best = calibrate(job, family, testbed, limit) or best
    if caps and not draft and _worth_a_try(job, best, look):
        draft = draft_caps(job, caps, testbed, GAIN * best.cost)
    return (draft and calibrate_caps(job, draft, testbed, GAIN * best.cost)) or best


def _glance(job: Job, family: Family, testbed: CapsTestbed) -> float:
    """About what a query costs in a family with bounds, from a few groups."""
    (trial,) = testbed.group_trials(GLANCED, [Trial(Plan(family, FIRST_EFFORT, guard=GUARDS[1]))])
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
