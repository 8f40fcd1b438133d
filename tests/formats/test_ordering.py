"""Dask input whose rows come in another order in each graph. What belongs together stays so, or is refused."""

import pickle
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import dmrhbe
from dmrhbe.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*no fixed order")

KERNEL, PLACES = dmrhbe.kernels.Gaussian(0.2), np.array([[-1.0], [0.0], [1.5]])
X = np.random.default_rng(0).normal(size=600)
TABLE = pd.DataFrame({"key": np.arange(600), "group": np.arange(600) % 7, "x": X, "v": np.exp(X)})


def lazy(*columns):
    return dd.from_pandas(TABLE[list(columns or TABLE)], npartitions=4)


def merged(**options):
    return lazy("key", "x").merge(lazy("key", "v"), on="key", **options)


def drawn():
    """Threads share the generator, so every computation draws anew, as it would without a seed."""
    rng = np.random.default_rng(1)
    return lazy().map_partitions(lambda part: part.sample(frac=1, random_state=rng), meta=TABLE[:0])


FRAMES = {
    "merge": merged,
    "merge by tasks": lambda: merged(shuffle_method="tasks"),
    "filtered merge": lambda: merged().query("x > -9").assign(v=lambda frame: frame.v + 0),
    "shuffle": lambda: lazy().shuffle("group"),
    "sort with ties": lambda: lazy().sort_values("group"),
    "index with ties": lambda: lazy().set_index("group"),
    "groups": lambda: lazy().groupby("key").mean(split_out=3),
    "no duplicates": lambda: lazy().drop_duplicates("key", split_out=3),
    "random function": drawn,
}


def sums(points, weights=None, **options):
    return dmrhbe.build(points, KERNEL, weights, shard_rows=100, **options).query(PLACES, rtol=0).value


def expected(weights):
    return np.exp(-((PLACES - X) ** 2) / (2 * 0.2**2)) @ np.asarray(weights) / np.sum(weights)


@pytest.mark.parametrize("kind", FRAMES)
def test_weights_stay_with_their_points(kind):
    frame = FRAMES[kind]()
    with pytest.warns(UserWarning, match="points have no fixed order.*persist"):
        np.testing.assert_allclose(sums(frame[["x"]], frame.v), expected(TABLE.v))


def test_weights_stay_with_their_points_in_a_partition_and_in_slices_of_one_array(tmp_path):
    frame = merged()
    dmrhbe.partition(frame[["x"]], tmp_path / "cells.zarr", weights=frame.v, shard_rows=100)
    np.testing.assert_allclose(sums(tmp_path / "cells.zarr"), expected(TABLE.v))
    array = frame[["x", "v"]].to_dask_array(lengths=True)
    np.testing.assert_allclose(sums(array[:, :1], array[:, 1]), expected(TABLE.v))


def test_a_cluster_shuffles_in_its_own_way():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, protocol="tcp://", **loopback):
        for frame in (merged(), lazy().shuffle("group")):
            np.testing.assert_allclose(sums(frame[["x"]], frame.v), expected(TABLE.v))
            with pytest.raises(InputError, match="cannot be paired"):
                sums(frame[["x"]], TABLE.v)
        kept = merged().persist()
        index = dmrhbe.build(kept[["x"]], KERNEL)
        found = index.query(PLACES, values=kept.v, rtol=0).value
    np.testing.assert_allclose(found, expected(TABLE.v) * TABLE.v.mean())


@pytest.mark.parametrize(
    "use",
    [
        lambda f: dmrhbe.KernelRegression(0.2).fit(f[["x"]], f.v, f.v).predict(PLACES),
        lambda f: dmrhbe.KernelRegression(0.2).fit(f[["x"]], f[["v", "x"]]).score(f[["x"]], f[["v", "x"]], f.v),
        lambda f: dmrhbe.KernelDensity(bandwidth="scott").fit(f[["x"]], None, f.v, f.v).score_samples(PLACES),
        lambda f: pickle.loads(pickle.dumps(dmrhbe.KernelRegression(0.2).fit(f[["x"]], f.v))).predict(PLACES),
        lambda f: dmrhbe.gaussian_kde(f.x, weights=f.v)(PLACES.T),
        lambda f: np.sort(dmrhbe.KernelOutlierDetector().fit(f[["x"]]).score_samples(f[["x"]]))[:6],
    ],
    ids=["targets", "score", "scales", "pickle", "scipy", "detector"],
)
def test_estimators(use):
    np.testing.assert_allclose(use(merged()), use(TABLE), rtol=1e-3)


def test_a_series_is_one_column():
    scores = [dmrhbe.KernelDensity().fit(rows).score(rows) for rows in (merged().x, X[:, None])]
    np.testing.assert_allclose(*scores)


@pytest.mark.parametrize("kind", ["merge", "random function"])
def test_each_lazy_query_is_answered_once(kind):
    index = dmrhbe.build(X, KERNEL)
    with pytest.warns(UserWarning, match="queries have no fixed order"):
        found = index.query(FRAMES[kind]()[["x"]], rtol=0).value
    assert isinstance(found, da.Array)
    np.testing.assert_allclose(np.sort(found.compute()), np.sort(index.all_pairs(rtol=0).value))


@pytest.mark.parametrize("kind", ["merge", "random function"])
@pytest.mark.parametrize(
    "call",
    [
        lambda f: sums(f[["x"]].to_dask_array(lengths=True), f.v.to_dask_array(lengths=True)),
        lambda f: sums(f[["x"]], f.v.compute()),
        lambda f: sums(f[["x"]].compute(), f.v),
        lambda f: dmrhbe.build(f[["x"]], KERNEL).query(PLACES, values=f.v),
        lambda f: dmrhbe.build(f[["x"]], KERNEL).with_kernel(KERNEL).all_pairs(values=f.v.compute()),
        lambda f: dmrhbe.build(f[["x"]].compute(), KERNEL).all_pairs(values=f.v),
    ],
    ids=["two arrays", "computed weights", "computed points", "values", "computed values", "only values"],
)
def test_what_cannot_be_paired_is_refused(kind, call):
    with pytest.raises(InputError, match="no fixed order.*cannot be paired.*persist"):
        call(FRAMES[kind]())


@pytest.mark.filterwarnings("error::UserWarning")
def test_input_in_a_fixed_order_is_paired_with_anything():
    shuffled_array = da.from_array(X[::-1], 100)[np.arange(600)[::-1].tolist()]
    for points in (lazy("x"), lazy().query("x > -9")[["x"]], lazy().set_index("key")[["x"]], shuffled_array):
        np.testing.assert_allclose(sums(points, TABLE.v), expected(TABLE.v))
    for kept in (merged().persist(), lazy().shuffle("group").persist()):
        np.testing.assert_allclose(sums(kept[["x"]], kept.v.compute()), expected(TABLE.v))
        np.testing.assert_allclose(sums(kept.x.to_dask_array(lengths=True), kept.v.values), expected(TABLE.v))


@pytest.mark.skipif(sys.platform != "linux", reason="limits a process's memory")
def test_input_too_large_to_hold_is_refused():
    program = """
import resource, dask.dataframe as dd, numpy as np, pandas as pd, dmrhbe
resource.setrlimit(resource.RLIMIT_RSS, (10**6, 10**6))
frame = dd.from_pandas(pd.DataFrame({"x": np.arange(50_000.0)}), npartitions=2).shuffle("x")
dmrhbe.build(frame, dmrhbe.kernels.Gaussian(1.0))
"""
    said = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120).stderr
    assert "InputError" in said and "that this process may hold: call persist()" in said
