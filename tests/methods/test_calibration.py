"""Calibration on made-up errors."""

from dataclasses import replace

import numpy as np
import pytest
from made_up import MadeUp
from scipy.special import ndtr

from dmrhbe.accuracy.promise import Shortfall
from dmrhbe.methods.cells.plan import CELLS, CellsPlan, bounded_plan
from dmrhbe.methods.ivf.plan import IVF
from dmrhbe.methods.protocol import Job
from dmrhbe.methods.uniform.plan import UNIFORM


def calibrate(job, method, trials, limit=np.inf):
    return method.plan(job, trials, limit)


def job_of(rtol=0.1, confidence=0.95, queries=40_000):
    return Job(queries, 10**8, 8, rtol, confidence)


@pytest.mark.parametrize("method", [CELLS, IVF, UNIFORM], ids=["cells", "ivf", "uniform"])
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
@pytest.mark.parametrize("method", [CELLS, IVF], ids=["cells", "ivf"])
def test_k_follows_the_promise_and_the_effort_and_is_higher_where_that_is_cheap(method, rtol, confidence, least):
    easy, hard = (
        calibrate(
            job_of(rtol, confidence), method, MadeUp(deviation, lambda plan: 1e6 * (plan.effort + plan.guard / least))
        ).guard
        for deviation in (lambda plan: rtol / 50, lambda plan: rtol / np.sqrt(plan.effort))
    )
    assert easy == pytest.approx(least, rel=0.02)
    assert hard > 3 * least
    free = calibrate(job_of(rtol, confidence), method, MadeUp(lambda plan: rtol / 50, lambda plan: 500))
    assert free.guard == pytest.approx(10 * least, rel=0.01)


def test_ivf_keeps_k_high_where_a_few_terms_carry_some_sums_even_if_that_is_dear():
    few, many = (
        calibrate(job_of(), IVF, MadeUp(lambda plan: 0.002, lambda plan: 1e5 * plan.guard, spread)).guard
        for spread in (np.where(np.arange(256) % 6, 1 / 3000, 1 / 30), 1 / 3000)
    )
    assert (few, many) == pytest.approx((10, 1), rel=0.02)


def test_ivf_raises_k_alone_if_its_estimates_agree_but_have_lost_the_same_neighbours():
    def trials(loss):
        return MadeUp(lambda plan: 0.002, lambda plan: 1e5 * (plan.guard + plan.effort), loss=loss)

    sound, losing = (calibrate(job_of(), IVF, trials(loss)) for loss in (None, lambda plan: 0.6 / plan.guard))
    assert sound.guard == pytest.approx(1, rel=0.02)
    assert 5 < losing.guard < 20
    assert losing.effort < 1


def test_the_effort_falls_only_for_as_long_as_that_saves_work():
    guarded, free = (
        calibrate(job_of(), IVF, MadeUp(lambda plan: 0.002, lambda plan, fixed=fixed: fixed + 1e5 * plan.effort))
        for fixed in (1e6, 0)
    )
    assert guarded.settled
    assert guarded.effort > 0.5 > 5 * free.effort


@pytest.mark.parametrize("cliff", [9, 12, 20, 40])
def test_errors_that_vanish_at_some_effort_do_not_lead_back_to_one_that_failed(cliff):
    trials = MadeUp(lambda plan: 0.08 * (plan.effort < cliff), lambda plan: 1e8 * min(plan.effort / cliff, 1))
    assert calibrate(job_of(), UNIFORM, trials).effort >= cliff


def test_a_plan_over_the_limit_is_none():
    trials = MadeUp(lambda plan: 0.03, lambda plan: 1e6)
    assert calibrate(job_of(), CELLS, trials, 1e5) is None
    assert len(trials.tried) == 4  # One small round and a glance at the guard were enough.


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
    assert replace(unsettled, effort=1, guard=10).raised(job, Shortfall(1.2, False), trials).reusable(job) is None


@pytest.mark.parametrize("short", [Shortfall(3.0, False), Shortfall(0.0, True), Shortfall(1.1, True)])
def test_failed_audits_never_raise_a_rate_above_the_worst_cases(short):
    job = job_of(0.01)
    plan = CellsPlan(CELLS, 0.5, 10.0, cost=100.0)
    for _ in range(12):
        former, plan = plan, plan.raised(job, short, None)
        assert former.guard <= plan.guard <= bounded_plan(job).guard
        assert plan.effort / job.rtol**2 <= bounded_plan(job).guard * (1 + 1e-12)
    assert plan.guarantee == "worst_case"
