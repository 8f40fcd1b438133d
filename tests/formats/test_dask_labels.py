"""Scores are assigned to the Dask frame that they came from, and each lies beside its own id."""

import pickle

import dask.dataframe as dd
import numpy as np
import oracle
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import dmrhbe
from dmrhbe import InputError, StoreError

pytestmark = pytest.mark.filterwarnings("ignore:.*no fixed order")

KERNEL, XY, RNG = dmrhbe.kernels.Gaussian(0.5), ["x", "y"], np.random.default_rng(0)
X = RNG.normal(size=(400, 2))
X[300:] = X[:100]  # One whole partition repeats another.
TABLE = pd.DataFrame({"id": np.arange(400), "x": X[:, 0], "y": X[:, 1], "weight": RNG.random(400), "note": "text"})


@pytest.fixture(scope="module")
def workers():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, protocol="tcp://", **loopback) as workers:
        yield workers


@pytest.fixture
def cluster(workers):
    with Client(workers) as client:
        yield client


@pytest.fixture(params=["threads", "cluster"])
def anywhere(request):
    return request.param == "cluster" and request.getfixturevalue("cluster")


@pytest.fixture
def stored(tmp_path):
    """Every file's index starts at 0."""
    for number in range(4):
        TABLE[100 * number :][:100].to_parquet(tmp_path / f"part.{number}.parquet", index=False)
    return dd.read_parquet(tmp_path)


def merged(frame):
    extra = pd.DataFrame({"id": np.arange(400)[::-1], "shop": np.arange(400) % 7})
    return frame.merge(dd.from_pandas(extra, npartitions=3), on="id", broadcast=False)


SHAPES = {
    "plain": lambda frame: frame,
    "filter and empty partitions": lambda frame: frame[(frame.id >= 100) & (frame.id % 3 > 0) & (frame.id < 300)],
    "divisions": lambda frame: dd.from_pandas(TABLE.set_axis(np.arange(400) // 9), npartitions=4),
    "merge": merged,
}


def check(scored, ids, leave_one_out=False, weights=None):
    own = np.arange(len(ids)) if leave_one_out else None
    expected = oracle.log_density(KERNEL, X[ids], X[ids], weights, own)
    assert sorted(scored["id"]) == list(ids)
    np.testing.assert_allclose(scored.sort_values("id")["score"], expected, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_parquet_in_and_parquet_out(shape, stored, cluster, tmp_path_factory):
    frame, out = SHAPES[shape](stored), tmp_path_factory.mktemp("out")
    ids, index = np.sort(frame["id"].compute()), dmrhbe.build(frame, KERNEL, columns=XY, keep=["id"])
    scores, own = index.query(frame, rtol=0).to_frame(), index.all_pairs(True, rtol=0).to_frame()
    assert (scores.npartitions, scores.divisions) == (frame.npartitions, frame.divisions)
    assert list(scores.columns) == ["id", "value", "log_value", "relative_stderr"]
    frame.assign(score=scores["log_value"], own=own["log_value"], again=own["id"]).to_parquet(out)
    check(found := pd.read_parquet(out), ids)
    check(found.assign(score=found["own"]), ids, leave_one_out=True)
    assert found["id"].equals(found["again"])


@pytest.mark.parametrize("shape", ["plain", "merge, then fewer columns"])
def test_scores_keep_their_ids_whatever_dask_optimises(shape, stored, anywhere):
    frame = stored if shape == "plain" else merged(stored).assign(z=1.0)[["id", "z", *XY]]
    scores = dmrhbe.build(TABLE, KERNEL, columns=XY).query(frame, rtol=0).to_frame()
    scored = frame.assign(score=scores["log_value"])
    check(scored[["id", "score"]].compute(), np.arange(400))
    expected = oracle.log_density(KERNEL, X, X)
    # A cluster cannot compute one chosen partition of a merge, with or without scores.
    one = scored.partitions[2].compute() if shape == "plain" else scored.head()
    for some in (scored[scored.id > 150][["id", "score"]].compute(), one):
        np.testing.assert_allclose(some["score"], expected[some["id"]])


@pytest.mark.parametrize("shape", ["plain", "merge"])
def test_equal_rows_that_leave_out_their_own_weights_need_an_id(shape, stored):
    frame = SHAPES[shape](stored)

    def scored(**options):
        index = dmrhbe.build(frame, KERNEL, frame["weight"], columns=XY, **options)
        return frame.assign(score=index.all_pairs(True, rtol=0).to_frame()["log_value"]).compute()

    check(scored(keep=["id"]), np.arange(400), True, TABLE["weight"])
    with pytest.raises(InputError, match="whose.*keep="):
        scored()


def test_a_sort_with_ties_is_refused_until_it_is_persisted(stored):
    index, expected = dmrhbe.build(X, KERNEL), oracle.log_density(KERNEL, X, X)
    tied = stored.assign(shop=stored.id % 7).set_index("shop")
    for frame in (tied, stored.sort_values("weight")):
        with pytest.raises(InputError, match="wrong row.*persist"):
            index.query(frame[XY]).to_frame()
    for frame in (tied.persist(), stored.assign(key=-stored.id).set_index("key")):
        head = frame.assign(score=index.query(frame[XY], rtol=0).to_frame()["log_value"])[["id", "score"]].head(20)
        np.testing.assert_allclose(head["score"], expected[head["id"]])


def test_a_frame_that_has_changed_is_refused():
    parts = [TABLE[:200], TABLE[200:]]
    frame = dd.from_map(lambda number: parts[number], [0, 1], meta=TABLE[:0])
    index = dmrhbe.build(frame, KERNEL, columns=XY, keep=["id"])
    estimate = index.all_pairs()
    scores = estimate.to_frame()
    parts[1] = parts[1][::-1]
    for use in (scores.compute, estimate.to_frame, lambda: index.outliers(1)):
        with pytest.raises(StoreError, match="does not give the rows"):
            use()


def test_chosen_rows_stored_vectors_and_pickles(stored, cluster, tmp_path_factory):
    index = dmrhbe.build(stored, KERNEL, columns=XY, keep=["id"])
    some = index.all_pairs(rows=[399, 3, 120]).to_frame()
    assert list(some["id"]) == [399, 3, 120] and list(some.index) == [99, 3, 20]
    lowest = pickle.loads(pickle.dumps(index.outliers(3))).to_frame()
    assert list(lowest["id"]) == list(lowest["row"])
    slopes = index.gradient(stored, rtol=0, out=tmp_path_factory.mktemp("out") / "sums.zarr").to_frame().compute()
    np.testing.assert_allclose(slopes[["value[0]", "value[1]"]], oracle.gradient(KERNEL, X, X)[0], atol=1e-12)
    with pytest.warns(UserWarning, match="pickle does not hold the Dask frame"):
        assert len(pickle.loads(pickle.dumps(index.all_pairs())).to_frame()) == 400
