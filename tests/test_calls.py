"""The promise, end to end."""

import numpy as np
import oracle
import pytest

import dmrhbe
from dmrhbe import kernels
from dmrhbe.methods import calibration
from dmrhbe.methods.cells import plan


def clusters(n, d=6, seed=0):
    """Of many sizes and widths, so that densities span orders of magnitude."""
    layout, rng = np.random.default_rng(99), np.random.default_rng(seed)
    centres, widths = 2 * layout.normal(size=(40, d)), np.exp(layout.uniform(-1.5, 0, 40))
    which = np.minimum(rng.geometric(0.1, n), 40) - 1
    return (centres[which] + widths[which, None] * rng.normal(size=(n, d))).astype(np.float32)


def assert_promise(errors, truth, rtol, confidence=0.95):
    missed = (errors > rtol)[np.argsort(truth)]
    assert missed.mean() <= 1 - confidence
    assert max(tenth.mean() for tenth in np.array_split(missed, 10)) <= 2 * (1 - confidence)


def check(index, queries, rtol=0.1, floor=0.0, confidence=0.95, method="cells", seed=0):
    estimate = index.query(queries, rtol, confidence, floor, method, seed=seed)
    truth = index.query(queries, rtol=0).value
    errors = np.abs(estimate.value - truth) / np.maximum(truth, max(floor, 1e-300))
    assert_promise(errors, truth, rtol, confidence)
    return estimate, errors


@pytest.fixture(scope="module")
def index():
    return dmrhbe.build(clusters(40_000), kernels.Gaussian(0.4), shard_rows=10_000)


@pytest.mark.parametrize(("rtol", "floor", "confidence"), [(0.1, 0, 0.95), (0.02, 1e-4, 0.95), (0.1, 1e-5, 0.99)])
def test_the_promise_is_kept_without_waste(index, rtol, floor, confidence):
    estimate, errors = check(index, clusters(3000, seed=1), rtol, floor, confidence)
    assert np.quantile(errors, confidence) > rtol / 10  # A high K, where that is cheap, lowers the errors too.
    assert estimate.evaluations.mean() < 10_000
    audit = estimate.report["audit"]
    assert audit["within_tolerance"] >= confidence
    assert np.isclose(audit["errors"][:50], errors[:, None], atol=rtol / 20).any(axis=0).all()


def test_a_high_confidence_finds_the_outliers_that_tight_clusters_hide(index):
    for seed in range(1, 7):
        check(index, clusters(3000, seed=1), floor=1e-5, confidence=0.99, seed=seed)


def test_a_plan_that_draws_most_points_is_not_cut_back_too_far():
    index = dmrhbe.build(np.random.default_rng(0).normal(size=(700, 3)), kernels.Exponential([1, 2, 3]), shard_rows=200)
    plans = [index.all_pairs(rtol=0.02, method="cells", seed=seed).report["plan"] for seed in range(10)]
    assert sum(each["attempts"] > 1 for each in plans) <= 2


def lone_neighbours(rng):
    """Pairs beside a dense cluster: each one's sum is its partner."""
    sites = rng.normal(size=(300, 5))
    sites *= rng.uniform(3, 4.5, (300, 1)) / np.linalg.norm(sites, axis=1, keepdims=True)
    return np.r_[sites, sites + 0.12 * rng.normal(size=sites.shape), 0.6 * rng.normal(size=(20_000, 5))], None


def duplicates(rng):
    """Stacks of all heights on a lattice, and stray rows among them."""
    return np.r_[rng.standard_t(2, (600, 4)), np.round(rng.standard_t(2, (20_000, 4)) / 2)], None


def heavy_weight(rng):
    """One point, far from most, outweighs all the others by far."""
    points, weights = rng.normal(size=(20_000, 2)) / 2, np.ones(20_000)
    points[-1], weights[-1] = (1.0, 1.0), 1e12
    return points, weights


@pytest.mark.parametrize("shard_rows", [None, 3000])
@pytest.mark.parametrize("data", [lone_neighbours, duplicates, heavy_weight])
def test_a_miss_is_small_and_within_its_error_bar(data, shard_rows):
    (points, weights), kernel = data(np.random.default_rng(8)), kernels.Gaussian(0.15)
    index = dmrhbe.build(points, kernel, weights, shard_rows=shard_rows)
    estimate, truth = index.all_pairs(True, method="cells"), index.all_pairs(True, rows=range(3000), rtol=0).log_value
    np.testing.assert_allclose(
        truth[:50], oracle.log_density(kernel, points, points[:50], weights, range(50)), rtol=1e-9
    )
    errors = np.abs(estimate.log_value[:3000] - truth)
    assert errors.max() < np.log(2)
    assert np.mean(errors > 4 * estimate.relative_stderr[:3000] + 0.05) <= 0.003
    lowest = estimate.report["audit"]["lowest"]
    assert lowest["rows"] == np.argsort(estimate.log_value, kind="stable")[:32].tolist()
    assert max(lowest["errors"]) < 0.5


@pytest.mark.parametrize("count", [5, 3000])
@pytest.mark.parametrize("method", ["exact", "cells", "uniform"])
def test_chosen_rows_come_in_the_order_asked(method, count):
    points, kernel, rng = clusters(6000), kernels.Gaussian(1.0), np.random.default_rng(12)
    weights, rows = rng.exponential(size=6000), np.append(rng.integers(6000, size=count), [17, 17])
    estimate = dmrhbe.build(points, kernel, weights, shard_rows=2000).all_pairs(
        True, rows=rows, rtol=0.02, method=method
    )
    assert len(estimate) == count + 2
    truth = oracle.density(kernel, points, points[rows[-200:]], weights, rows[-200:])
    np.testing.assert_allclose(estimate.value[-200:], truth, rtol=0.08)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [([40_000], "out of range"), ([-1], "out of range"), ([], "at least one"), ([0.5], "whole"), ([True], "mask")],
)
def test_bad_rows_are_refused(index, rows, cause):
    with pytest.raises(dmrhbe.InputError, match=cause):
        index.all_pairs(rows=rows)


def test_a_mistyped_option_is_named_with_the_likely_one(index):
    with pytest.raises(TypeError, match=r"all_pairs\(\) has no option 'rtoll': did you mean 'rtol'"):
        index.all_pairs(rtoll=0.1)


def test_a_large_batch_is_regrouped_and_comes_back_in_order(index):
    check(index, clusters(20_000, seed=1))


def test_a_floor_saves_work(index):
    queries = clusters(1000, seed=1) * 1.2
    work = [index.query(queries, floor=floor, method="cells").evaluations.mean() for floor in (0, 1e-3)]
    assert work[1] < 0.7 * work[0]


def test_queries_from_another_distribution(index):
    check(index, np.random.default_rng(2).uniform(-4, 4, (2000, 6)))


@pytest.mark.parametrize("arrange", [lambda x: x[np.argsort(x[:, 0])], lambda x: x[np.arange(len(x)) ** 2 % 997 // 3]])
def test_sorted_rows_and_heavy_duplicates(arrange):
    check(dmrhbe.build(arrange(clusters(20_000)), kernels.Gaussian(0.4), shard_rows=2500), clusters(2000, seed=1))


@pytest.mark.parametrize("method", ["cells", "uniform"])
@pytest.mark.parametrize(
    "kernel", [kernels.Exponential(0.3), kernels.StudentT(0.2, 2), kernels.Epanechnikov(1.5), kernels.ExpDot(0.3)]
)
def test_other_kernels(kernel, method):
    points, weights = clusters(10_000), np.random.default_rng(3).exponential(size=10_000)
    check(dmrhbe.build(points, kernel, weights, shard_rows=4000), clusters(1500, seed=1), method=method)


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.5), kernels.Epanechnikov(2.0), kernels.Logistic(0.5)])
@pytest.mark.filterwarnings("ignore:the signed terms")
def test_vector_sums(kernel):
    points, queries, rng = clusters(8000), clusters(600, seed=1), np.random.default_rng(4)
    values = rng.normal(size=(8000, 3)) * rng.lognormal(size=(8000, 1))
    index = dmrhbe.build(points, kernel, shard_rows=3000)
    for estimate, (truth, norms) in [
        (index.query(queries, values=values, method="cells"), oracle.value_mean(kernel, points, queries, values)),
        (index.gradient(queries, method="cells"), oracle.gradient(kernel, points, queries)),
    ]:
        assert_promise(np.linalg.norm(estimate.value - truth, axis=1) / (norms + 1e-300), norms, 0.1)
        assert estimate.report["method"] == "cells"


def test_all_pairs_keeps_it_although_neighbours_share_draws(index):
    estimate, truth = index.all_pairs(True, method="cells"), index.all_pairs(True, method="exact").value
    assert_promise(np.abs(estimate.value / truth - 1), truth, 0.1)
    sampled = estimate.relative_stderr > estimate.relative_stderr.min()  # The others have the least error bar.
    z = np.abs(estimate.value - truth)[sampled] / (estimate.relative_stderr * estimate.value)[sampled]
    assert 0.3 < np.median(z) < 0.9  # 0.67 for a normal error and a true standard error


@pytest.mark.parametrize("leave_one_out", [False, True])
def test_weighted_all_pairs_keep_it_and_leave_a_plan_for_small_calls(leave_one_out):
    points, weights = clusters(140_000), np.random.default_rng(9).exponential(size=140_000)
    kernel, rows = kernels.Gaussian(0.5), np.arange(0, 140_000, 35)
    index = dmrhbe.build(points, kernel, weights, shard_rows=50_000)
    estimate, truth = index.all_pairs(leave_one_out), index.query(points[rows], rtol=0).value
    if leave_one_out:
        truth = (truth * weights.sum() - weights[rows]) / (weights.sum() - weights[rows])
    some = rows[:100]
    slow = oracle.density(kernel, points, points[some], weights, some if leave_one_out else None)
    np.testing.assert_allclose(truth[:100], slow, rtol=1e-4)
    assert estimate.report["plan"]["crew"] == 16
    assert_promise(np.abs(estimate.value[rows] / truth - 1), truth, 0.1)
    assert index.query(points[:500]).report["plan"]["origin"] == "reused"


def test_gradients_at_every_point_keep_it():
    points, kernel, rows = clusters(140_000), kernels.Gaussian(0.6), np.arange(0, 140_000, 350)
    estimate = dmrhbe.build(points, kernel, shard_rows=70_000).gradient(leave_one_out=True)
    truth, norms = oracle.gradient(kernel, points, points[rows], own=rows)
    assert estimate.report["plan"]["crew"] == 16
    assert_promise(np.linalg.norm(estimate.value[rows] - truth, axis=1) / norms, norms, 0.1)


@pytest.mark.parametrize("rtol", [0.1, 0.4])
def test_the_error_bar_is_under_rtol_where_almost_no_effort_is_needed(rtol, monkeypatch):
    monkeypatch.setattr(calibration, "TRIVIAL_COST", 0)  # So small a job would not be worth a lower effort.
    points = clusters(1500).repeat(8, axis=0)
    estimate = dmrhbe.build(points, kernels.Gaussian(0.001)).all_pairs(True, rtol=rtol, method="cells")
    assert estimate.report["plan"]["effort"] < 0.2
    assert np.median(estimate.relative_stderr) < rtol


def test_the_guard_is_high_where_boxes_are_tight_and_low_where_they_are_loose():
    rng = np.random.default_rng(10)
    answers = rng.normal(size=(30_000, 4)) @ rng.normal(size=(4, 40)) + 2 * rng.normal(size=(30_000, 40)) > 1
    tight, loose = (
        dmrhbe.build(points, kernels.Gaussian(h)).all_pairs(True, method="cells").report["plan"]["K"]
        for points, h in [(clusters(30_000, d=2), 0.1), (answers.astype(np.float32), 0.9)]
    )
    assert tight == 10
    assert 1 <= loose < 5


@pytest.mark.parametrize("method", ["cells", "uniform"])
def test_the_mean_over_seeds_is_the_truth(method):
    points, queries, kernel = clusters(6000), clusters(300, seed=1), kernels.Gaussian(1.0)
    weights = np.random.default_rng(5).lognormal(size=6000)
    index, truth = (
        dmrhbe.build(points, kernel, weights, shard_rows=2500),
        oracle.density(kernel, points, queries, weights),
    )
    means = np.array([(index.query(queries, 0.4, 0.8, method=method, seed=s).value / truth).mean() for s in range(30)])
    stderr = means.std(ddof=1) / np.sqrt(len(means))
    assert 0 < stderr < 0.004  # so a weight that is wrong by 2% fails
    assert abs(means.mean() - 1) < 4 * stderr


def test_a_failed_audit_spends_more(index, monkeypatch):
    # Stands for probes that were unluckily easy.
    monkeypatch.setattr(calibration, "overshoot", lambda errors, truth, rates: 0.1 * 2**0.5)
    monkeypatch.setattr(plan, "FIRST_RATES", (0.1, 2.0))
    monkeypatch.setattr(calibration, "least_guard", lambda rtol, confidence: 0.01)
    estimate = index.query(clusters(3000, seed=1), method="cells")
    assert estimate.report["plan"]["attempts"] > 1
    assert estimate.report["audit"]["within_tolerance"] >= 0.95


@pytest.mark.parametrize(
    ("points", "bandwidth", "queries", "method"),
    [
        (clusters(100_000), 0.3, 10_000, "cells"),
        (clusters(100_000), 0.3, 200, "exact"),
        (np.random.default_rng(6).normal(size=(30_000, 60)).astype(np.float32), 12.0, 10_000, "uniform"),
        (np.random.default_rng(6).normal(size=(12_000, 60)).astype(np.float32), 0.7, 6000, "exact"),
    ],
)
def test_auto_takes_the_cheapest(points, bandwidth, queries, method):
    index = dmrhbe.build(points[queries:], kernels.Gaussian(bandwidth), shard_rows=50_000)
    assert index.query(points[:queries]).report["method"] == method


def test_small_calls_reuse_a_plan_and_keep_the_promise_on_other_queries():
    index = dmrhbe.build(clusters(250_000, d=12), kernels.Gaussian(0.6), shard_rows=125_000)
    batches = np.random.default_rng(7).uniform(-3, 3, (5, 100, 12)).astype(np.float32)
    assert index.query(batches[0]).report["method"] == "exact"
    index.query(clusters(5000, d=12, seed=1))
    for batch in batches:
        assert check(index, batch, method="auto")[0].report["plan"]["origin"] == "reused"


def test_many_small_calls_earn_a_plan():
    index = dmrhbe.build(clusters(200_000, d=12), kernels.Gaussian(0.6), shard_rows=100_000)
    origins = [index.query(clusters(400, d=12, seed=seed)).report["plan"]["origin"] for seed in range(1, 6)]
    assert origins == ["exact"] * 3 + ["reused"] * 2


@pytest.mark.parametrize("earlier", [lambda x: x + 30, lambda x: x[:1] + x / 100], ids=["far", "all alike"])
def test_a_plan_from_easy_queries_still_serves_hard_ones(earlier):
    index = dmrhbe.build(clusters(250_000, d=12), kernels.Gaussian(0.4), shard_rows=125_000)
    index.query(earlier(clusters(5000, d=12, seed=1)), floor=1e-8, method="cells")
    for seed in range(2, 7):
        estimate = check(index, 1.05 * clusters(100, d=12, seed=seed), floor=1e-8, method="auto")[0]
        assert estimate.report["plan"]["origin"] == "reused"


@pytest.fixture(scope="module")
def blobs():
    """Each sum is its own cluster, and a few percent from others that a guess would overlook."""
    rng = np.random.default_rng(0)
    points = (3 * rng.normal(size=(200, 12)))[rng.integers(200, size=100_000)] + 0.4 * rng.normal(size=(100_000, 12))
    return points.astype(np.float32)


@pytest.mark.parametrize("rtol", [0.01, 0.001])
def test_small_calls_keep_a_tight_tolerance(blobs, rtol):
    index = dmrhbe.build(blobs, kernels.Gaussian(1.0))
    for queries in np.split(blobs[:2000], 4):
        estimate = check(index, queries, rtol, method="auto")[0]
    assert estimate.report["plan"]["origin"] == "reused"


@pytest.mark.parametrize("method", ["auto", "cells"])
@pytest.mark.parametrize(("rtol", "confidence"), [(0.01, 0.95), (0.1, 0.999)])
def test_the_weaker_promise_costs_no_more_than_the_worst_case(blobs, rtol, confidence, method):
    index, queries = dmrhbe.build(blobs, kernels.Gaussian(1.0)), blobs[:8000]
    audited = check(index, queries, rtol, confidence=confidence, method=method)[0]
    bounded = index.query(queries, rtol, confidence, method=method, guarantee="worst_case")
    assert audited.report["audit"]["queries"] > 0
    assert audited.evaluations.mean() < 1.1 * bounded.evaluations.mean() < len(blobs) / 10
