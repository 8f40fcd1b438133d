"""The kernel-weighted mean: finite at any scale, within `rtol` standard deviations, and with a true error bar."""

import dask.array as da
import numpy as np
import oracle
import pytest
from scipy.special import softmax

import dmrhbe
from dmrhbe import InputError, kernels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12_000, 5))
NOISE = RNG.normal(size=len(X))
VALUES = {"noise": NOISE, "smooth": X[:, 0], "rare flag": (NOISE > 2.3) * 1.0}


def means(kernel, points, values, queries, weights=None, own=None):
    return np.array([softmax(logs) @ values for logs, _, _ in oracle.each_query(kernel, points, queries, weights, own)])


@pytest.fixture(scope="module")
def index():
    return dmrhbe.build(X, kernels.Gaussian(0.8), shard_rows=6000)


def test_it_is_exact_with_weights_and_ignores_the_values_of_weightless_points():
    points, weights, kernel = X[:300, :2], RNG.random(300) * (np.arange(300) > 9), kernels.Gaussian(0.5)
    values = np.c_[NOISE, 1e6 + X[:, 1], np.full(len(X), 7.0)][:300]
    index = dmrhbe.build(points, kernel, weights, shard_rows=100)
    found = index.weighted_mean(np.where(weights[:, None] > 0, values, 1e200), leave_one_out=True, rtol=0)
    np.testing.assert_allclose(found.value, means(kernel, points, values, points, weights, np.arange(300)), atol=1e-8)
    assert not found.stderr.any()
    np.testing.assert_allclose(found.log_value, np.log(np.abs(found.value)))


@pytest.mark.parametrize("rtol", [0, 0.1])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.01), kernels.ExpDot(500)], ids=["underflow", "overflow"])
def test_it_is_finite_where_the_sums_are_not(kernel, rtol):
    index, queries = dmrhbe.build(X[:2000], kernel), 10 * X[-40:]
    assert set(index.query(queries).value) <= {0, np.inf}
    found = index.weighted_mean(NOISE[:2000], queries, rtol=rtol)
    np.testing.assert_allclose(found.value, means(kernel, X[:2000], NOISE[:2000], queries), atol=rtol or 1e-7)
    assert np.isfinite(found.stderr).all()


def test_it_is_nan_only_where_the_kernel_reaches_nothing():
    found = dmrhbe.build([[0.0], [1.0]], kernels.Tophat(2.0)).weighted_mean([0.0, 0.0], [[0.5], [9.0]])
    np.testing.assert_array_equal(found.value, [0, np.nan])


@pytest.mark.parametrize(("kind", "method"), [*((kind, "cells") for kind in VALUES), ("noise", "ivf")])
def test_the_error_is_in_standard_deviations_and_its_bar_is_true(index, kind, method):
    values, queries = VALUES[kind], 1.2 * X[:600]
    found = index.weighted_mean(values, queries, method=method)
    errors, bars = np.abs(found.value[:300] - means(index.kernel, X, values, queries[:300])), found.stderr[:300]
    assert np.mean(errors <= 0.1 * values.std()) >= 0.95
    assert found.report["audit"]["within_tolerance"] >= 0.95
    assert np.mean(errors > 3 * bars) < 0.02 and np.sqrt(np.mean((errors / bars) ** 2)) > 0.25
    np.testing.assert_allclose(found.stderr, found.relative_stderr * values.std())


def test_every_query_is_within_rtol_in_the_worst_case(index):
    found = index.weighted_mean(X[:, 0], 2 * X[:60], rtol=0.5, method="cells", guarantee="worst_case")
    assert np.abs(found.value - means(index.kernel, X, X[:, 0], 2 * X[:60])).max() <= 0.5 * X[:, 0].std()
    assert found.report["rtol"] == 0.5


def test_the_level_and_the_place_of_the_results_change_nothing(index, tmp_path):
    plain = index.weighted_mean(NOISE, X[:600], method="cells")
    lazy = index.weighted_mean(1e6 + 3 * da.from_array(NOISE, 5000), da.from_array(X[:600]), method="cells")
    stored = index.weighted_mean(NOISE, X[:600], method="cells", out=tmp_path / "means.zarr")
    np.testing.assert_allclose((lazy.value.compute() - 1e6) / 3, plain.value, atol=1e-5)
    np.testing.assert_allclose(lazy.stderr.compute() / 3, plain.stderr, rtol=1e-3)
    np.testing.assert_array_equal(stored.value[:], plain.value)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([None], {}, "needs values"),
        ([NOISE[:5]], {}, "5 rows"),
        ([np.where(NOISE > 3, np.nan, NOISE)], {}, "NaN"),
        ([NOISE, X[:1], True], {}, "pass no queries"),
        ([NOISE], {"floor": 1e-3}, "no floor"),
    ],
)
def test_bad_input_is_named(index, arguments, options, message):
    with pytest.raises(InputError, match=message):
        index.weighted_mean(*arguments, **options)
