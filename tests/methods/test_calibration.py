"""Calibration on made-up errors."""

import numpy as np
import pytest
from made_up import MadeUp
from scipy.special import ndtr

from dmrhbe.accuracy.promise import Shortfall
from dmrhbe.methods.cells.plan import CELLS, CellsPlan, bounded_plan
from dmrhbe.methods.protocol import Job
from dmrhbe.methods.uniform.plan import UNIFORM


def calibrate(job, method, trials, limit=np.inf):
    return method.plan(job, trials, limit)


def job_of(rtol=0.1, confidence=0.95, queries=40_000):
    return Job(queries, 10**8, 8, rtol, confidence)


@pytest.mark.parametrize("method", [CELLS, UNIFORM], ids=["cells", "uniform"])
@pytest.mark.parametrize(("rtol", "confidence"), [(0.3, 0.95), (0.1, 0.95), (0.01, 0.95), (0.1, 0.999)])
@pytest.mark.parametrize("hardness", [0.4, 0.7])
def test_the_plan_misses_less_than_is_allowed_but_not_far_less(method, rtol, confidence, hardness):
    hardness *= 1 if method is CELLS else 4
    trials = MadeUp(lambda plan: hardness * rtol / np.sqrt(plan.effort + 1e-3), lambda plan: 9 + 1000 * plan.effort)
    deviation = trials.deviation(calibrate(job_of(rtol, confidence), method, trials))
    assert 2 * ndtr(-rtol / deviation) < 1 - confidence < 2 * ndtr(-rtol / (2.2 * deviation))


@pytest.mark.parametrize(
    ("rtol", "confidence", "least"), [(0.3, 0.95, 1), (0.1, 0.95, 1), (0.001, 0.95, 100), (0.1, 0.999, 2.06)]
)
def test_k_follows_the_promise_and_is_ten_times_its_least_only_where_that_is_cheap(rtol, confidence, least):
    free, dear = (
        calibrate(job_of(rtol, confidence), CELLS, MadeUp(lambda plan: rtol / 20, work)).guard
        for work in (lambda plan: 500, lambda plan: 1e5 * plan.guard / least)
    )
    assert free == pytest.approx(10 * least, rel=0.03)
    assert 0.99 * least <= dear <= (1.5 if least < 3 else 7) * least


def test_only_a_large_call_lowers_a_dear_k_under_its_least():
    small, large = (
        calibrate(job_of(queries=queries), CELLS, MadeUp(lambda plan: 0.005, lambda plan: 1e5 * plan.guard)).guard
        for queries in (40_000, 60_000)
    )
    assert 1 / 8 <= large < 0.5 < 1 <= small


def test_a_plan_over_the_limit_is_none():
    trials = MadeUp(lambda plan: 0.03, lambda plan: 1e6)
    assert calibrate(job_of(), CELLS, trials, 1e5) is None
    assert len(trials.tried) == 3  # The first, small round was enough.


def test_a_dear_guard_rules_out_uniform_draws_at_one_trial():
    trials = MadeUp(lambda plan: 0.0, lambda plan: 1e7 * plan.guard)
    assert calibrate(job_of(), UNIFORM, trials, 1e7) is None
    assert len(trials.tried) == 1


def test_errors_that_only_bounds_can_lower_end_at_the_worst_cases_plan():
    job = job_of(0.01)
    plan = calibrate(job, CELLS, MadeUp(lambda plan: 0.1, lambda plan: 1000))
    assert (plan.guard, plan.effort, plan.guarantee) == (bounded_plan(job).guard, 0, "worst_case")


def test_a_plan_that_did_not_settle_is_not_reused():
    job = job_of()
    assert calibrate(job, CELLS, MadeUp(lambda plan: 0.01, lambda plan: 1000)).reusable(job).guard == 10
    trials = MadeUp(lambda plan: 0.066, lambda plan: 1000)  # No effort lowers these errors.
    unsettled = calibrate(job, CELLS, trials)
    assert not unsettled.settled
    assert unsettled.reusable(job) is None
    assert unsettled.raised(job, Shortfall(1.2, False), trials).reusable(job) is None


@pytest.mark.parametrize("short", [Shortfall(3.0, False), Shortfall(0.0, True), Shortfall(1.1, True)])
def test_failed_audits_never_raise_a_rate_above_the_worst_cases(short):
    job = job_of(0.01)
    plan = CellsPlan(CELLS, 0.5, 10.0, cost=100.0)
    for _ in range(12):
        former, plan = plan, plan.raised(job, short, None)
        assert former.guard <= plan.guard <= bounded_plan(job).guard
        assert plan.effort / job.rtol**2 <= bounded_plan(job).guard * (1 + 1e-12)
    assert plan.guarantee == "worst_case"
