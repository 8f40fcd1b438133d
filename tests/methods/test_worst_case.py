"""`guarantee="worst_case"`, through an index."""

import numpy as np
import oracle
import pytest

import dmrhbe
from dmrhbe import kernels
from dmrhbe.methods.median_of_means.stages import MedianSteps
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch

N, KERNEL = 60_000, kernels.Gaussian(0.5)
LOOSE = {"guarantee": "worst_case", "rtol": 0.5, "confidence": 0.8}


@pytest.fixture(scope="module")
def points():
    """On a sphere, a fifth of them in 40 stacks of duplicates."""
    rows = np.random.default_rng(0).standard_normal((N, 16))
    rows[: N // 5] = np.tile(rows[:40], (N // 200, 1))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize("method", ["caps", "uniform"])
@pytest.mark.parametrize("shard_rows", [N, N // 2])
def test_each_query_keeps_the_promise(points, method, shard_rows):
    index, queries = dmrhbe.build(points, KERNEL, shard_rows=shard_rows), np.r_[points[:20], points[-20:]]
    estimates = [index.query(queries, method=method, seed=seed, **LOOSE) for seed in range(5)]
    errors = np.abs(np.array([each.value for each in estimates]) / oracle.density(KERNEL, points, queries) - 1)
    assert np.all(np.mean(errors <= 0.5, axis=0) >= 0.8)
    assert all(np.all(each.relative_stderr > 0) and each.report["method"] == method for each in estimates)


@pytest.fixture(scope="module")
def many():
    rows = np.random.default_rng(1).standard_normal((200_000, 32), dtype=np.float32)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def test_caps_need_fewer_evaluations_than_uniform_sampling_at_a_low_density(many):
    kernel, queries = kernels.Gaussian(0.32), many[:200]
    index = dmrhbe.build(many, kernel, shard_rows=len(many))
    caps, uniform = (index.query(queries, method=method, **LOOSE) for method in ("caps", "uniform"))
    assert caps.evaluations.mean() < 0.7 * uniform.evaluations.mean()
    assert caps.value[:20] == pytest.approx(oracle.density(kernel, many, queries[:20]), rel=0.5)


def test_a_density_under_the_floor_is_reported_so_and_cheaply(points):
    queries = np.r_[points[:3], 2.2 * points[:3]]
    index, truth = dmrhbe.build(points, KERNEL), oracle.density(KERNEL, points, queries)
    estimate = index.query(queries, method="caps", floor=5e-3, **LOOSE)
    assert estimate.below_floor.tolist() == (truth < 5e-3).tolist() == [False] * 3 + [True] * 3
    assert estimate.evaluations[3:].max() < N / 2


def test_auto_sums_exactly_where_boxes_bound_nothing(many):
    estimate = dmrhbe.build(many[:30_000], KERNEL).query(many[:3000], rtol=0.02, guarantee="worst_case")
    assert estimate.report["method"] == "exact"


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.1), kernels.Epanechnikov(0.3)])
def test_auto_takes_cells_with_no_floor_and_every_outlier_keeps_the_promise(kernel):
    points = np.random.default_rng(2).standard_t(3, (60_000, 3)).astype(np.float32)
    estimate = dmrhbe.build(points, kernel, shard_rows=15_000).all_pairs(True, guarantee="worst_case")
    assert estimate.report["method"] == "cells"
    assert 800 < estimate.report["plan"]["K"] < 1000
    assert estimate.evaluations.mean() < len(points) / 10
    rows = np.r_[:200, np.argsort(estimate.log_value)[:100]]
    np.testing.assert_allclose(
        estimate.log_value[rows], oracle.log_density(kernel, points, points[rows], own=rows), atol=0.1
    )


def test_a_median_of_means_that_gives_up_on_every_query_is_reported_as_exact(points):
    estimate = dmrhbe.build(points[-3000:], kernels.Gaussian(0.05)).query(3 * points[:5], method="uniform", **LOOSE)
    assert estimate.report["method"] == "exact"


def test_gradients_and_leave_one_out(points):
    kernel = kernels.ExpDot(2)
    estimate = dmrhbe.build(points, kernel).gradient(points[:10], method="caps", **LOOSE)
    truth, norms = oracle.gradient(kernel, points, points[:10])
    assert np.all((np.linalg.norm(estimate.value - truth, axis=1) <= 0.5 * norms) & (estimate.relative_stderr > 0))

    some, own = points[-3000:], np.arange(3000)
    estimate = dmrhbe.build(some, kernel).all_pairs(leave_one_out=True, method="caps", **LOOSE)
    assert estimate.value == pytest.approx(oracle.density(kernel, some, some, own=own), rel=0.5)


def test_shards_divide_the_failure_probability_and_the_floor():
    request = Request(None, rtol=0.1, log_floor=3.0, tolerance=0.0, effort=0.0, seed=0)
    visits, _ = MedianSteps("caps", 0.9).plan_visits([10, 30, 60], Batch.of(np.zeros((1, 2))), [], [], request)
    rtol, log_floor, failure = np.array([visit.notes[0] for visit in visits]).T
    assert failure.sum() == pytest.approx(0.1)
    # The worst split of a sum equal to the floor: all of it in one shard, and every shard off by its floor too.
    assert rtol.max() * (2**3 + np.exp2(log_floor).sum()) <= 0.1 * 2**3 + 1e-12


def test_a_method_without_a_bound_is_refused():
    with pytest.raises(dmrhbe.InputError, match="no worst-case bound"):
        dmrhbe.build(np.eye(3), kernels.Tophat(1)).query(np.eye(3), method="uniform", guarantee="worst_case")
