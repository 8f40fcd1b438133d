"""The choice of a method, on made-up errors and costs."""

from dataclasses import replace

import pytest
from made_up import MadeUp

from dmrhbe.accuracy.promise import Shortfall
from dmrhbe.methods import choice
from dmrhbe.methods.cells.plan import CELLS, CellsPlan
from dmrhbe.methods.protocol import Job
from dmrhbe.methods.uniform.plan import UNIFORM, UniformPlan

N = 10**6
JOB = Job(20_000, N, 8, 0.1, 0.95)
TOO_MANY, LARGE = Shortfall(1.3, False), Shortfall(0.0, True)


def costing(spread=1e-2, dimension=3, **evaluations):
    """Every plan is accurate enough. "bounded" names the worst case's."""

    def work(plan):
        return evaluations["bounded" if plan.guarantee == "worst_case" else plan.method.name]

    return MadeUp(lambda plan: 0.03, work, spread, dimension)


@pytest.mark.parametrize(
    ("trials", "winner", "tried"),
    [
        (costing(cells=2000), "cells", {"cells"}),
        (costing(cells=N), "exact", {"cells"}),
        (costing(1.5 / N, uniform=600), "uniform", {"uniform"}),
        (costing(1.5 / N, uniform=N, cells=2000), "cells", {"uniform", "cells"}),
        (costing(1.5 / N, uniform=N, cells=N), "exact", {"uniform", "cells"}),
    ],
    ids=["tight boxes", "loose boxes", "a wide kernel", "a dear guard and tight boxes", "nothing pays"],
)
def test_the_cheapest_wins_and_a_hopeless_method_is_not_tried(trials, winner, tried):
    assert choice.cheapest_plan(JOB, trials, choice.METHODS.values()).method.name == winner
    assert {plan.method.name for plan in trials.tried} == tried


@pytest.mark.parametrize(
    ("trials", "winner", "tried"),
    [
        (costing(1e-3, dimension=60, ivf=9000), "ivf", {"ivf"}),
        (costing(1e-3, dimension=3, cells=2000), "cells", {"cells"}),
        (costing(1e-3, dimension=3, cells=N / 4, ivf=9000), "ivf", {"cells", "ivf"}),
        (costing(1e-3, dimension=60, ivf=N), "dense", {"ivf"}),
    ],
    ids=["many dimensions", "few of them", "few, but loose boxes", "nothing pays"],
)
def test_in_many_columns_the_dimension_says_which_cells_are_tried(trials, winner, tried):
    job = Job(N, N, 200, 0.1, 0.95, all_pairs=True)
    assert choice.cheapest_plan(job, trials, choice.METHODS.values()).method.name == winner
    assert {plan.method.name for plan in trials.tried} == tried


def test_the_worst_cases_plan_is_taken_where_a_strict_audit_would_cost_more():
    strict = Job(20_000, N, 8, 0.01, 0.95)
    assert choice.uncalibrated_plan(strict, costing(bounded=3000)).guarantee == "worst_case"
    assert choice.uncalibrated_plan(strict, costing(bounded=100_000)) is None
    assert choice.uncalibrated_plan(JOB, costing(bounded=3000)) is None


def test_small_calls_get_the_worst_cases_plan_if_calibration_does_not_settle():
    assert choice.plan_for_small_calls(JOB, costing(cells=2000)).guarantee == "audited"
    assert choice.plan_for_small_calls(JOB, MadeUp(lambda plan: 0.066, lambda plan: 2000)).guarantee == "worst_case"
    assert choice.plan_for_small_calls(JOB, costing(cells=N)).exact


@pytest.mark.parametrize(
    ("short", "auto", "name"), [(LARGE, True, "cells"), (TOO_MANY, True, "uniform"), (LARGE, False, "uniform")]
)
def test_only_auto_leaves_uniform_draws_and_only_after_a_large_miss(short, auto, name):
    plan = UniformPlan(UNIFORM, 5.0, 1.0, cost=1e4)
    assert (
        choice.after_failed_audit(replace(JOB, named=not auto), plan, short, 1, costing(cells=2000)).method.name == name
    )


def test_too_many_misses_raise_all_rates_and_a_large_miss_raises_k():
    plan = CellsPlan(CELLS, 0.5, 2.0, cost=1e4)
    many, large = (choice.after_failed_audit(JOB, plan, short, 1, costing()) for short in (TOO_MANY, LARGE))
    assert (many.effort, many.guard) == pytest.approx((0.5 * 1.3**2, 2 * 1.3**2))
    assert (large.effort, large.guard) == pytest.approx((0.5, 20))


def test_auto_sums_exactly_once_a_raised_plan_costs_more():
    plan = CellsPlan(CELLS, 0.5, 2.0, cost=0.7 * JOB.exact_cost)
    assert choice.after_failed_audit(JOB, plan, TOO_MANY, 1, costing()).exact
    assert not choice.after_failed_audit(replace(JOB, named=True), plan, TOO_MANY, 1, costing()).exact
