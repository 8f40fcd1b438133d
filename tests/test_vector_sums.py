"""Gradients and signed sums: their norms, their error bars, and the warning when they cancel."""

import warnings

import dask.array as da
import numpy as np
import oracle
import pytest

import dmrhbe
from dmrhbe import kernels

WIDTHS = np.array([15_000, 6, 0.5, 0.025])


def in_units(n, seed=0):
    return 2 * WIDTHS * np.random.default_rng(seed).standard_normal((n, 4))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cells"},
        {"method": "cells", "guarantee": "worst_case"},
        {"method": "uniform"},
        {"method": "caps"},
        {"method": "ivf"},
        {"method": "caps", "guarantee": "worst_case", "rtol": 0.5, "confidence": 0.8},
    ],
    ids=lambda options: " ".join(map(str, options.values())),
)
@pytest.mark.filterwarnings("ignore:the signed terms")
def test_a_gradient_and_its_error_bar_use_the_callers_norm(options):
    points, kernel, rtol = in_units(20_000), kernels.Gaussian(4 * WIDTHS), options.get("rtol", 0.1)
    estimate = dmrhbe.build(points, kernel, shard_rows=10_000).gradient(points[:200], **options)
    truth, norms = oracle.gradient(kernel, points, points[:200])
    errors, sampled = np.linalg.norm(estimate.value - truth, axis=1), estimate.stderr > 0
    assert np.mean(errors <= rtol * norms) >= 0.95
    assert sampled.mean() > 0.9
    assert np.median(estimate.stderr[sampled] / estimate.relative_stderr[sampled] / norms[sampled]) == pytest.approx(
        1, abs=0.05
    )
    assert np.mean(errors > 4 * estimate.stderr + 0.01 * norms) < 0.01


def test_a_rare_flag_in_the_column_that_counts_most_is_not_left_to_chance():
    rng, widths = np.random.default_rng(0), np.array([15_000, 2500, 500, 0.5])
    points = np.c_[2 * widths[:3] * rng.standard_normal((40_000, 3)), rng.random(40_000) < 0.002]
    kernel = kernels.Gaussian(widths)
    estimate = dmrhbe.build(points, kernel).gradient(points[:3000], guarantee="worst_case", method="cells")
    truth, norms = oracle.gradient(kernel, points, points[:200])
    assert np.all(np.linalg.norm(estimate.value[:200] - truth, axis=1) <= 0.1 * norms)


def test_columns_in_different_units_cost_little_more_than_in_the_same():
    unequal, equal = (
        dmrhbe.build(in_units(30_000) / unit, kernels.Gaussian(WIDTHS / unit)).gradient(method="cells")
        for unit in (1, WIDTHS)
    )
    assert unequal.evaluations.mean() < 2 * equal.evaluations.mean()


@pytest.mark.parametrize("kind", [kernels.Gaussian, kernels.Exponential, kernels.Epanechnikov])
@pytest.mark.parametrize("options", [{"rtol": 0}, {"method": "exact"}], ids=["float64", "float32"])
def test_a_gradients_floor_is_in_the_callers_units(kind, options):
    points, kernel = in_units(3000).astype(np.float32), kind(2 * WIDTHS)
    truth, norms = oracle.gradient(kernel, points, points[:100])
    estimate = dmrhbe.build(points, kernel).gradient(points[:100], floor=np.median(norms), **options)
    np.testing.assert_array_equal(estimate.below_floor, norms < np.median(norms))
    assert np.all(np.linalg.norm(estimate.value - truth, axis=1) <= 1e-3 * norms)


@pytest.fixture(scope="module")
def noise():
    rng = np.random.default_rng(0)
    points, values = rng.normal(size=(20_000, 5)), rng.normal(size=20_000)
    return dmrhbe.build(points, kernels.Gaussian(1.0)), points, values


@pytest.mark.parametrize("way", ["plain", "worst case", "lazy", "stored"])
def test_sums_that_cancel_warn_and_their_stderr_covers_the_error(noise, way, tmp_path):
    index, points, values = noise
    queries = da.from_array(points[:600], (300, -1)) if way == "lazy" else points[:600]
    options = {"worst case": {"guarantee": "worst_case", "rtol": 0.5}, "stored": {"out": tmp_path / "sums.zarr"}}
    with pytest.warns(UserWarning, match="cancel.*rtol=0 ") as said:
        estimate = index.query(queries, values=values, method="cells", **options.get(way, {}))
    assert said[0].filename == __file__
    truth = oracle.value_mean(index.kernel, points, points[:100], values)[0][:, 0]
    z = np.abs(np.asarray(estimate.value)[:100] - truth) / np.asarray(estimate.stderr)[:100]
    assert z.max() < 4
    assert np.median(z) > 0.2


@pytest.mark.filterwarnings("ignore:.*cancel")
@pytest.mark.parametrize("options", [{}, {"guarantee": "worst_case", "rtol": 0.5}])
def test_the_stderr_of_a_signed_sum_is_its_deviation_over_seeds(noise, options):
    index, points, values = noise
    truth = oracle.value_mean(index.kernel, points, points[:100], values)[0][:, 0]
    estimates = [index.query(points[:600], values=values, method="cells", seed=seed, **options) for seed in range(12)]
    z = [(each.value[:100] - truth) / each.stderr[:100] for each in estimates]
    assert np.sqrt(np.mean(np.square(z))) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("shift", "rtol"), [(3, 0.1), (3, 0.9), (0, 0.001), (0, 0)])
def test_sums_that_stand_out_of_their_noise_do_not_warn(noise, shift, rtol):
    index, points, values = noise
    with warnings.catch_warnings(action="error"):
        estimate = index.query(points[:600], rtol, values=values + shift, method="cells")
    assert estimate.stderr.any() == (rtol > 0)


def test_a_densitys_stderr_is_in_its_own_units(noise):
    index, points, _ = noise
    estimate = index.query(points[:600], method="cells")
    assert estimate.stderr.min() > 0
    np.testing.assert_allclose(estimate.stderr, estimate.value * estimate.relative_stderr)
