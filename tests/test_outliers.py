import numpy as np
import oracle
import pytest
from near_copies import unit

import dmrhbe
from dmrhbe import kernels, outliers

RNG = np.random.default_rng(0)
POINTS, WEIGHTS = RNG.standard_t(3, (3000, 3)).astype(np.float32), RNG.lognormal(0, 2, 3000)


def assert_lowest(found, kernel, points, weights=None):
    truth = oracle.log_density(kernel, points, points, weights, range(len(points)))
    np.testing.assert_array_equal(found.rows, np.argsort(truth.round(9), kind="stable")[: len(found)])
    np.testing.assert_allclose(found.log_value, truth[found.rows], atol=1e-3, rtol=0)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    "kernel", [kernels.Gaussian(0.2), kernels.StudentT(0.5), kernels.Tophat(1.0), kernels.ExpDot(0.05)]
)
def test_they_are_the_oracles_lowest_in_its_order(kernel, weights):
    found = dmrhbe.build(POINTS, kernel, weights, shard_rows=700).outliers(40)
    assert len(found) == 40
    assert_lowest(found, kernel, POINTS, weights)


def test_few_rows_are_finished_where_bounds_are_good():
    found = dmrhbe.build(POINTS, kernels.Gaussian(0.2)).outliers(20)
    assert 20 <= found.report["work"]["finished"] < 300


def test_blocks_are_asked_again_where_bounds_are_poor(monkeypatch):
    monkeypatch.setattr(outliers, "CANDIDATES", 8)
    points, kernel = np.random.default_rng(1).normal(size=(2000, 12)), kernels.Gaussian(2.0)
    assert_lowest(dmrhbe.build(points, kernel, shard_rows=900).outliers(5), kernel, points)


@pytest.mark.parametrize("k", [1, 7, 600])
@pytest.mark.parametrize("copies", [3, 8], ids=["few rows", "many rows"])
def test_copies_come_by_row_and_k_may_be_every_row(k, copies):
    points, kernel = np.tile(POINTS[:200], (copies, 1)), kernels.Gaussian(0.5)
    found = dmrhbe.build(points, kernel, shard_rows=250).outliers(k)
    assert_lowest(found, kernel, points)
    assert found.report["work"]["finished"] <= 200


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.4), kernels.Tophat(1.0), kernels.ExpDot(0.05)])
@pytest.mark.parametrize("weights", [None, WEIGHTS, WEIGHTS.round()], ids=["plain", "weighted", "whole weights"])
def test_equal_rows_are_summed_once(kernel, weights):
    points = np.where(np.arange(3000)[:, None] % 20, np.float32(0) * POINTS, POINTS)  # Some of the zeros are negative.
    found = dmrhbe.build(points, kernel, weights, shard_rows=700).outliers(300)
    assert_lowest(found, kernel, points, weights)
    if weights is None or isinstance(kernel, kernels.RadialKernel):
        assert found.report["work"]["finished"] <= 151


@pytest.mark.parametrize(("n", "k"), [(500, 3), (1100, 10), (10_000, 10), (10_000, 3000), (10_000, 10_000)])
def test_rows_that_all_tie_cost_less_than_their_exact_sums(n, k):
    angles = np.linspace(0, 2 * np.pi, n, endpoint=False)
    found = dmrhbe.build(np.c_[np.cos(angles), np.sin(angles)], kernels.Gaussian(1.0)).outliers(k)
    np.testing.assert_array_equal(found.rows, np.arange(k))
    assert found.report["work"]["evaluations"] < n**2


@pytest.mark.parametrize(("k", "screened"), [(5, False), (600, False), (1500, False), (250, True), (1500, True)])
@pytest.mark.parametrize("bandwidth", [0.05, 3, 100])
def test_no_search_costs_more_than_the_exact_sum_where_boxes_bound_nothing(bandwidth, k, screened, monkeypatch):
    monkeypatch.setattr(outliers, "MIN_SCREENED_ROWS", 0 if screened else 2001)
    points, kernel = np.random.default_rng(2).normal(size=(2000, 30)), kernels.Gaussian(bandwidth)
    found = dmrhbe.build(points, kernel, WEIGHTS[:2000], shard_rows=700).outliers(k)
    assert_lowest(found, kernel, points, WEIGHTS[:2000])
    assert found.report["work"]["evaluations"] < 2000**2


@pytest.mark.parametrize(
    ("kernel", "weighted", "copies", "share"),
    [
        (kernels.Gaussian(0.2), False, 0, 0.2),
        (kernels.ExpDot(20), True, 0, 0.6),
        (kernels.Gaussian(0.2), True, 800, 0.6),
        (kernels.Gaussian(30.0), False, 0, 1),
    ],
    ids=["plain", "an inner product", "copies", "no bound helps"],
)
def test_in_many_dimensions_rows_are_ruled_out_by_their_best_cells(kernel, weighted, copies, share, monkeypatch):
    monkeypatch.setattr(outliers, "MIN_SCREENED_ROWS", 0)
    rng, weights = np.random.default_rng(3), WEIGHTS if weighted else None
    points = unit(rng.normal(size=(60, 48))[rng.integers(60, size=3000)] + rng.normal(size=(3000, 48))).astype("f4")
    points[:copies] = points[-1]
    found = dmrhbe.build(points, kernel, weights, shard_rows=1100).outliers(10)
    assert_lowest(found, kernel, points, weights)
    assert found.report["method"] == "ivf"
    assert found.report["work"]["evaluations"] < share * 3000**2


@pytest.mark.parametrize("k", [0, -1, 3001, 2.5, "3", True])
def test_a_k_that_is_not_from_1_to_n_is_refused(k):
    with pytest.raises(dmrhbe.InputError, match="k must be"):
        dmrhbe.build(POINTS, kernels.Gaussian(1.0)).outliers(k)
