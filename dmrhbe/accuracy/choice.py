"""`method="auto"`: the cheapest family that keeps the promise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from dmrhbe.accuracy.calibration import calibrate
from dmrhbe.accuracy.caps import CapsTestbed, calibrate_caps
from dmrhbe.accuracy.plan import TRIVIAL, Job, Plan
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.caps import Caps
from dmrhbe.methods.family import Family
from dmrhbe.methods.uniform import Uniform

GAMBLE = 0.25  # of the exact sum's cost, that may be spent to learn whether sampling is cheaper
FRUGAL = 8000  # evaluations a query, or 2% of the points, under which no other tables are tried
RIVAL = 8  # a family is tried if its tables and trials cost under 1 / RIVAL of the best plan so far
BLIND = 20  # dimensions that the points fill, from which a tree's few cuts leave boxes that bound nothing
FEW_TERMS = 500  # that carry a sum, as (Σw)² / Σw², or 0.1% of the points if that is more
SPECTRUM = 4  # exact sums of a probe, that it costs to learn its spectrum
CLEAR_WIN = 0.5  # of the exact sum's cost, under which caps are then taken with no trial of cells


def worth_planning(job: Job, first: Family) -> bool:
    """Whether the probes and the first tables are a small stake beside the exact sum."""
    stake = 1.25 * job.probes * job.exact.cost + job.tables_cost(first)
    return job.m * job.exact.cost > max(TRIVIAL, stake / GAMBLE)


def calibrated(job: Job, family: Family, testbed: CapsTestbed, limit: float = math.inf) -> Plan | None:
    """None if a query would cost over `limit`."""
    if isinstance(family, Caps):
        return calibrate_caps(job, family, testbed, limit)
    return calibrate(job, family, testbed, limit)


def choose(job: Job, families: Sequence[Family], testbed: CapsTestbed) -> Plan:
    truth = testbed.survey
    best, stake = job.exact, (GAMBLE * job.m - len(truth)) * job.exact.cost
    uniform, caps = _uniform_cost(job, truth), [family for family in families if isinstance(family, Caps)]
    families = [family for family in families if family not in caps]
    # Uniform sampling's cost follows from the exact sums. Where it undercuts any tables, none are built.
    if uniform * job.m < min((job.tables_cost(f) for f in families if not isinstance(f, Uniform)), default=0):
        families = sorted(families, key=lambda family: not isinstance(family, Uniform))
    elif caps and _neighbours_hide(job, testbed):
        # Here even a trial of cells costs about the exact sum of its queries, so caps go first.
        plan = calibrated(job, caps.pop(), testbed, CLEAR_WIN * best.cost)
        if plan:
            return plan
    for number, family in enumerate([*families, *caps]):
        entry = job.tables_cost(family) + len(truth) * best.cost / 4
        if isinstance(family, Uniform):
            # It has no guard against large misses and needs exact sums of its own, so it must win clearly.
            hopeful = uniform + len(truth) * job.exact.cost / job.m < (0.7 if best.exact else 0.35) * best.cost
        else:
            entry += isinstance(family, Caps) * SPECTRUM * len(truth) * job.exact.cost
            costly = best.cost > max(FRUGAL, job.n / 50) * best.family.unit_cost(job.d)
            hopeful = number == 0 or (costly and entry < min(stake, job.m * best.cost / RIVAL))
        if hopeful:
            stake -= entry
            best = calibrated(job, family, testbed, limit=0.75 * best.cost) or best
    return best


def _neighbours_hide(job: Job, testbed: CapsTestbed) -> bool:
    """Whether a few points carry a typical sum, in so many dimensions that boxes bound nothing.

    The audit's sums show the first for nothing, and the second takes the cosines of a few pairs of probes.
    """
    truth = testbed.survey
    few = np.median(truth.spread) > 1 / max(FEW_TERMS, job.n / 1000)
    worth = SPECTRUM * len(truth) * RIVAL < job.m
    return bool(job.d >= BLIND and few and worth and testbed.directions.dimension >= BLIND)


def _uniform_cost(job: Job, truth: Truth) -> float:
    under_floor = np.exp(2 * np.minimum(truth.log_norms - max(truth.log_floor, -1e300), 0))
    variance = np.maximum(job.n * truth.spread - 1, 0) * under_floor
    samples = np.quantile(variance, 0.9) * 4 / job.rtol**2
    return float((256 + samples / (1 + samples / job.n)) * Uniform().unit_cost(job.d))
