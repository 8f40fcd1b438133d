"""No kind of row is lost, however rare: each method guards against a neighbour that no probe has."""

import warnings

import numpy as np
import oracle
import pytest
from near_copies import unit

import dmrhbe
from dmrhbe import kernels
from dmrhbe.methods.uniform.stages import Extent

RARE = np.arange(16)
METHODS = ["auto", "cells", "ivf", "caps", "uniform"]
ignoring_the_cost = pytest.mark.filterwarnings("ignore:method .* cannot")


def directions(n, d=96, seed=0):
    return unit(np.random.default_rng(seed).standard_normal((n, d))).astype(np.float32)


def with_rare_copies(n=12_000):
    """The first rows are pairs at cosine 0.99. No other row has a neighbour."""
    points = directions(n)
    points[:8] = unit(points[8:16] + 0.15 * directions(8, seed=1))
    return points


def assert_found(estimate, truth):
    assert np.abs(estimate.log_value[RARE] - truth).max() < np.log(2)


@ignoring_the_cost
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "kernel",
    [kernels.Gaussian(0.27), kernels.Gaussian(0.305), kernels.ExpDot(12)],
    ids=["a copy is 30 times the rest", "twice the rest", "inner product"],
)
def test_a_rare_near_copy_in_another_shard_is_found(method, kernel):
    points = with_rare_copies()
    estimate = dmrhbe.build(points, kernel, shard_rows=3000).all_pairs(True, method=method)
    assert_found(estimate, oracle.log_density(kernel, points, points[RARE], own=RARE))


@ignoring_the_cost
@pytest.mark.parametrize("method", METHODS)
def test_separate_queries_find_a_rare_neighbour_that_is_far_but_heavy(method):
    points, queries, kernel = directions(12_000), directions(6000, seed=2), kernels.Gaussian(0.4)
    queries[RARE], weights = unit(points[RARE] + 0.5 * directions(16, seed=3)), np.ones(12_000)
    weights[RARE] = 500
    estimate = dmrhbe.build(points, kernel, weights, shard_rows=4000).query(queries, method=method)
    assert_found(estimate, oracle.log_density(kernel, points, queries[RARE], weights))


@pytest.mark.parametrize("method", ["uniform", "caps"])
def test_a_named_method_warns_only_where_it_cannot_guard_by_sampling(method):
    index = dmrhbe.build(with_rare_copies(), kernels.Gaussian(0.22))
    with pytest.warns(UserWarning, match=f"method '{method}' cannot .* guard"):
        index.all_pairs(True, method=method)
    with warnings.catch_warnings(action="error"):
        assert index.with_kernel(kernels.Gaussian(1.0)).all_pairs(True, method=method).evaluations.mean() < 2000


@pytest.mark.parametrize(("method", "seed"), [("caps", 0), ("caps", 4), ("ivf", 0), ("auto", 0)])
def test_the_few_rows_with_no_copy_among_rows_with_many(method, seed):
    n, rng, kernel = 30_000, np.random.default_rng(0), kernels.Gaussian(0.24)
    sizes = np.minimum(rng.zipf(2.2, n), 300) + (rng.random(n) > 0.05)
    site = np.repeat(np.arange(n), sizes)[:n]
    points = unit(directions(n, 64, 1)[site] + rng.uniform(0.02, 0.25, (n, 1))[site] * directions(n, 64, 2))
    points, lone = points.astype(np.float32), np.flatnonzero(sizes[site] == 1)[:100]
    estimate = dmrhbe.build(points, kernel).all_pairs(True, method=method, seed=seed)
    errors = np.abs(estimate.log_value[lone] - oracle.log_density(kernel, points, points[lone], own=lone))
    assert estimate.report["method"] != "exact"
    assert errors.max() < np.log(2)
    assert np.mean(errors < 0.1) > 0.9


def far_pairs():
    """Eight pairs lie far from a cloud on which the kernel is wide. They are too few to be among the probes."""
    rng = np.random.default_rng(11)
    far = 40 * rng.normal(size=(8, 8))
    points, kernel = np.r_[far, far + 1, rng.normal(size=(40_000, 8))].astype(np.float32), kernels.Gaussian(6.0)
    return points, kernel, oracle.log_density(kernel, points, points[RARE], own=RARE)


def test_uniform_draws_sum_far_pairs_exactly_and_sample_the_rest():
    points, kernel, truth = far_pairs()
    estimate = dmrhbe.build(points, kernel).all_pairs(True, rows=range(6000))
    assert (estimate.report["method"], estimate.report["plan"]["attempts"]) == ("uniform", 1)
    np.testing.assert_allclose(estimate.log_value[RARE], truth, atol=0.01)
    assert np.median(estimate.evaluations) < 2000


@pytest.fixture
def unguarded(monkeypatch):
    """Only without their guard do uniform draws give the audit a large miss to find."""
    monkeypatch.setattr(Extent, "log_largest_terms", lambda *_: -np.inf)


def test_auto_turns_from_uniform_draws_to_cells_after_a_large_miss(unguarded):
    points, kernel, truth = far_pairs()
    estimate = dmrhbe.build(points, kernel).all_pairs(True, rows=range(6000))
    assert (estimate.report["method"], estimate.report["plan"]["attempts"]) == ("cells", 2)
    assert_found(estimate, truth)


@ignoring_the_cost
def test_the_fifth_attempt_is_exact(unguarded):
    points, kernel, truth = far_pairs()
    estimate = dmrhbe.build(points, kernel).all_pairs(True, rows=range(6000), method="uniform")
    assert (estimate.report["method"], estimate.report["plan"]["attempts"]) == ("exact", 5)
    np.testing.assert_allclose(estimate.log_value[RARE], truth, atol=0.01)
