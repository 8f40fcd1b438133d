import pickle
import warnings

import dask.array as da
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dmrhbe
from dmrhbe import InputError, StoreError, kernels

GAUSSIAN = kernels.Gaussian(0.5)
METHODS = ["auto", "exact", "uniform", "cells"]


@pytest.fixture(scope="module")
def points():
    return np.random.default_rng(0).normal(size=(700, 3))


@pytest.fixture(scope="module")
def index(points):
    return dmrhbe.build(points, GAUSSIAN, shard_rows=200)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    n=st.integers(2, 300),
    d=st.integers(1, 20),
    shard_rows=st.integers(8, 300),
    kernel=st.sampled_from([GAUSSIAN, kernels.Exponential(0.7), kernels.StudentT(0.4, 2), kernels.ExpDot(0.5)]),
)
def test_rtol_zero_agrees_with_the_oracle(n, d, shard_rows, kernel):
    rng = np.random.default_rng([n, d])
    points, queries, weights = rng.normal(size=(n, d)), rng.normal(size=(7, d)), rng.random(n)
    index = dmrhbe.build(points, kernel, weights, shard_rows=shard_rows)
    estimate = index.query(queries, rtol=0)
    np.testing.assert_allclose(estimate.value, oracle.density(kernel, points, queries, weights), rtol=1e-9)
    assert not estimate.relative_stderr.any()
    truth = oracle.density(kernel, points, points, weights, np.arange(n))
    np.testing.assert_allclose(index.all_pairs(leave_one_out=True, rtol=0).value, truth, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:1],
        lambda x: x[:, :1],
        lambda x: x[:, 0],
        lambda x: np.ones_like(x),
        lambda x: np.rint(3 * x).astype(np.int16),
        np.asfortranarray,
        lambda x: x + 1e8,
    ],
    ids=["one point", "one column", "a vector", "identical", "integers", "fortran", "far from 0"],
)
def test_odd_arrays_work_and_stay_unchanged(points, change, method):
    data = change(points[:300].copy())
    before, data.flags.writeable = data.copy(), False
    rows = data.reshape(len(data), -1).astype(float)
    estimate = dmrhbe.build(data, GAUSSIAN, shard_rows=100).all_pairs(method=method, rtol=0.02)
    np.testing.assert_allclose(estimate.value, oracle.density(GAUSSIAN, rows, rows), rtol=0.06)
    np.testing.assert_array_equal(data, before)


@pytest.mark.parametrize("shard_rows", [None, 1, 200])
def test_the_index_keeps_its_own_copy(points, shard_rows):
    data, weights = points[:40].copy(), np.arange(40.0)
    index = dmrhbe.build(data, GAUSSIAN, weights, shard_rows=shard_rows)
    truth = oracle.density(GAUSSIAN, data, points[:5], weights)
    data[:], weights[:] = 0, 1
    np.testing.assert_allclose(index.query(points[:5], rtol=0).value, truth, rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_leaving_out_drops_one_row_and_keeps_its_twin(method):
    data, weights = np.array([[0.0], [0.0], [40.0], [3.0]]), np.array([1e30, 2.0, 1.0, 0.0])
    estimate = dmrhbe.build(data, GAUSSIAN, weights).all_pairs(leave_one_out=True, method=method)
    np.testing.assert_allclose(
        estimate.log_value, oracle.log_density(GAUSSIAN, data, data, weights, np.arange(4)), atol=0.01
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_far_query_has_a_finite_logarithm(points, index, method):
    queries = np.array([[500.0, 0, 0], [0, 0, 0]])
    estimate = index.query(queries, method=method, floor=1e-9)
    assert estimate.value[0] == 0
    assert estimate.below_floor.tolist() == [True, False]
    assert estimate.log_value[0] == pytest.approx(oracle.log_density(GAUSSIAN, points, queries)[0], rel=0.02)


def test_dask_queries_give_dask_arrays(points, index):
    estimate = index.query(da.from_array(points, chunks=(300, 2)), rtol=0)
    assert isinstance(estimate.value, da.Array)
    np.testing.assert_array_equal(estimate.value.compute(), index.query(points, rtol=0).value)


def test_frames_are_matched_by_name(points, index):
    frame = pd.DataFrame(points, columns=list("abc"))
    estimate = dmrhbe.build(frame, GAUSSIAN).query(frame[list("cab")], rtol=0)
    np.testing.assert_allclose(estimate.value, index.query(points, rtol=0).value, rtol=1e-12)


@pytest.mark.parametrize("kernel", [kernels.Gaussian([0.2, 1.0, 3.0]), kernels.StudentT(0.5, 2), kernels.ExpDot(0.5)])
def test_exact_vector_sums(points, kernel):
    rng = np.random.default_rng(1)
    weights, values, own = rng.random(700), rng.normal(size=(700, 2)), np.arange(700)
    index, close = dmrhbe.build(points, kernel, weights, shard_rows=200), {"rtol": 1e-8, "atol": 1e-13}
    truth = oracle.value_mean(kernel, points, points, values, weights, own)[0]
    np.testing.assert_allclose(index.all_pairs(True, values=values, rtol=0).value, truth, **close)
    np.testing.assert_allclose(index.all_pairs(True, values=values[:, 0], rtol=0).value, truth[:, 0], **close)
    truth = oracle.gradient(kernel, points, points, weights, own)[0]
    np.testing.assert_allclose(index.gradient(leave_one_out=True, rtol=0).value, truth, **close)


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.07), kernels.Exponential([1, 2, 3]), kernels.Logistic(2)])
def test_another_kernel_on_the_same_shards(points, index, kernel):
    index.all_pairs(method="cells")
    estimate = index.with_kernel(kernel).all_pairs(method="cells", rtol=0.02)
    assert np.mean(np.abs(estimate.value / oracle.density(kernel, points, points) - 1) <= 0.02) >= 0.95


def test_seeds_repeat_and_differ(points, index):
    first, again, other = (index.all_pairs(method="cells", rtol=0.5, seed=seed).value for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).mean() > 0.5


def test_tables_are_built_once_and_only_when_needed(points):
    index = dmrhbe.build(points, GAUSSIAN, shard_rows=350)
    index.all_pairs()
    assert [shard["table_bytes"] for shard in index.describe()["shards"]] == [{}, {}]
    index.all_pairs(method="cells")
    tables = index._shards.built["cells"]
    index.query(points, method="cells", seed=3)
    assert index._shards.built["cells"] is tables


def test_progress_counts_every_query(index, capsys):
    index.all_pairs(progress=True)
    assert "700/700" in capsys.readouterr().err
    index.all_pairs()
    assert capsys.readouterr().err == ""


def test_no_warning_escapes(points):
    with warnings.catch_warnings(action="error"):
        for kernel in (GAUSSIAN, kernels.Tophat(0.1)):
            index = dmrhbe.build(points, kernel, np.arange(700) % 2, shard_rows=100)
            assert not np.isnan(index.query(points * 30, method="cells").log_value).any()


def spoiled(points, value):
    points = points.copy()
    points[613, 1] = value
    return points


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, i: dmrhbe.build(spoiled(x, np.nan), GAUSSIAN, shard_rows=100), "NaN in row 613"),
        (lambda x, i: i.query(spoiled(x, np.inf)), "infinite value in row 613"),
        (lambda x, i: dmrhbe.build(x[:0], GAUSSIAN), "empty"),
        (lambda x, i: i.query(x[:0]), "empty"),
        (lambda x, i: i.query(x[:, :2]), "2 columns, but the points have 3"),
        (lambda x, i: i.query(x[0]), "one query is one row"),
        (lambda x, i: dmrhbe.build(x, kernels.Gaussian([1, 2])), "2 entries"),
        (lambda x, i: dmrhbe.build(x, kernels.Gaussian(0)), "bandwidth must be positive"),
        (lambda x, i: dmrhbe.build(x, "gaussian"), "dmrhbe.kernels"),
        (lambda x, i: dmrhbe.build(x, GAUSSIAN, spoiled(x**2, -1)[:, 1]), "negative, but row 613"),
        (lambda x, i: dmrhbe.build(x, GAUSSIAN, spoiled(x**2, np.nan)[:, 1]), "weights have NaN in row 613"),
        (lambda x, i: dmrhbe.build(x, GAUSSIAN, np.zeros(700)), "positive, finite sum"),
        (lambda x, i: dmrhbe.build(x, GAUSSIAN, np.full(700, 1e308)), "positive, finite sum"),
        (lambda x, i: dmrhbe.build(x, GAUSSIAN, np.ones(3)), "3 rows"),
        (lambda x, i: dmrhbe.build(x, GAUSSIAN, x**2), "one number a point"),
        (lambda x, i: dmrhbe.build(x, GAUSSIAN, shard_rows=0), "shard_rows"),
        (lambda x, i: dmrhbe.build(x, GAUSSIAN, client="tcp://x"), "client"),
        (lambda x, i: dmrhbe.build(x[:1], GAUSSIAN).all_pairs(leave_one_out=True), "two points"),
        (lambda x, i: i.query(x, rtol=-0.1), "rtol"),
        (lambda x, i: i.query(x, rtol=10), "rtol"),
        (lambda x, i: i.query(x, rtol=np.nan), "rtol"),
        (lambda x, i: i.query(x, confidence=95), "confidence"),
        (lambda x, i: i.query(x, floor=-1), "floor"),
        (lambda x, i: i.query(x, seed=0.5), "seed"),
        (lambda x, i: i.query(x, method="fast"), "auto, exact"),
        (lambda x, i: i.query(x, guarantee="sure"), "worst_case"),
        (lambda x, i: i.query(x, values=spoiled(x, np.nan)), "values have NaN in row 613"),
        (lambda x, i: i.gradient(x, leave_one_out=True), "own points"),
    ],
)
def test_bad_input_names_its_cause(points, index, call, message):
    with pytest.raises(InputError, match=message):
        call(points, index)


def test_a_mistyped_path_is_named_and_not_created(tmp_path):
    with pytest.raises(StoreError, match="pionts.zarr does not exist"):
        dmrhbe.build(tmp_path / "pionts.zarr", GAUSSIAN)
    assert not list(tmp_path.iterdir())


def test_a_closed_or_pickled_index_says_what_to_do(points):
    with dmrhbe.build(points, GAUSSIAN) as index, pytest.raises(TypeError, match="save and load"):
        pickle.dumps(index)
    with pytest.raises(InputError, match="closed"):
        index.query(points)


def test_a_partitioned_store_of_queries_is_matched_by_name(points, index, tmp_path):
    frame = pd.DataFrame(points, columns=list("abc"))
    dmrhbe.partition(frame[list("cab")], tmp_path / "queries.zarr")
    estimate = dmrhbe.build(frame, GAUSSIAN).query(tmp_path / "queries.zarr", rtol=0)
    np.testing.assert_allclose(estimate.value, index.query(points, rtol=0).value, rtol=1e-12)
