"""`method="auto"`: the cheapest family that keeps the promise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dmrhbe.accuracy.calibration import calibrate
from dmrhbe.accuracy.plan import TRIVIAL, Job, Plan, Testbed
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.family import Family
from dmrhbe.methods.uniform import Uniform

GAMBLE = 0.25  # of the exact sum's cost, that may be spent to learn whether sampling is cheaper
FRUGAL = 8000  # evaluations a query, or 2% of the points, under which no other tables are tried
RIVAL = 8  # a family is tried if its tables and trials cost under 1 / RIVAL of the best plan so far


def worth_planning(job: Job, first: Family) -> bool:
    """Whether the probes and the first tables are a small stake beside the exact sum."""
    stake = 1.25 * job.probes * job.exact.cost + job.tables_cost(first)
    return job.m * job.exact.cost > max(TRIVIAL, stake / GAMBLE)


def choose(job: Job, families: Sequence[Family], testbed: Testbed) -> Plan:
    truth = testbed.survey
    best, stake = job.exact, (GAMBLE * job.m - len(truth)) * job.exact.cost
    uniform = _uniform_cost(job, truth)
    # Uniform sampling's cost follows from the exact sums. Where it undercuts any tables, none are built.
    if uniform * job.m < min((job.tables_cost(f) for f in families if not isinstance(f, Uniform)), default=0):
        families = sorted(families, key=lambda family: not isinstance(family, Uniform))
    for number, family in enumerate(families):
        entry = job.tables_cost(family) + len(truth) * best.cost / 4
        if isinstance(family, Uniform):
            # It has no guard against large misses and needs exact sums of its own, so it must win clearly.
            hopeful = uniform + len(truth) * job.exact.cost / job.m < (0.7 if best.exact else 0.35) * best.cost
        else:
            costly = best.cost > max(FRUGAL, job.n / 50) * best.family.unit_cost(job.d)
            hopeful = number == 0 or (costly and entry < min(stake, job.m * best.cost / RIVAL))
        if hopeful:
            stake -= entry
            best = calibrate(job, family, testbed, limit=0.75 * best.cost) or best
    return best


def _uniform_cost(job: Job, truth: Truth) -> float:
    under_floor = np.exp(2 * np.minimum(truth.log_norms - max(truth.log_floor, -1e300), 0))
    variance = np.maximum(job.n * truth.spread - 1, 0) * under_floor
    samples = np.quantile(variance, 0.9) * 4 / job.rtol**2
    return float((256 + samples / (1 + samples / job.n)) * Uniform().unit_cost(job.d))
