"""Tables go in with chosen and kept columns, and results come out as the same kind of frame."""

import pickle
import warnings

import dask.array as da
import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray
import zarr

import dmrhbe
from dmrhbe import InputError, StoreError
from dmrhbe.formats import columns, inputs
from dmrhbe.formats.fingerprints import Digest, fingerprints
from dmrhbe.formats.outputs import Output

KERNEL, XY, RESULTS = dmrhbe.kernels.Gaussian(0.5), ["x", "y"], ["value", "log_value", "relative_stderr"]
X = np.random.default_rng(0).normal(size=(120, 2))
TABLE = pd.DataFrame({"note": "a note", "y": X[:, 1], "id": [f"{row:03}" for row in range(120)], "x": X[:, 0]})
LOGS = oracle.log_density(KERNEL, X, X)
LEFT_OUT = oracle.log_density(KERNEL, X, X, own=np.arange(120))


def built(table=TABLE, **options):
    return dmrhbe.build(table, KERNEL, **{"columns": XY, "keep": ["id"], **options})


def check(frame, rows=slice(None)):
    assert list(frame.columns) == ["id", *RESULTS]
    assert list(frame["id"]) == list(TABLE["id"].iloc[rows])
    np.testing.assert_allclose(frame["log_value"], LOGS[rows], atol=1e-3)


@pytest.fixture
def files(tmp_path):
    """Three formats, with the columns in different orders, and a file without rows."""
    TABLE[:50].to_csv(tmp_path / "a.csv", index=False)
    TABLE[:0].to_parquet(tmp_path / "b.parquet", index=False)
    TABLE[50:90].iloc[:, ::-1].to_parquet(tmp_path / "c.parquet", index=False)
    TABLE[90:].to_json(tmp_path / "d.jsonl", orient="records", lines=True, double_precision=15)
    return sorted(tmp_path.iterdir())


@pytest.mark.parametrize(
    "index", [np.arange(120) % 7, pd.MultiIndex.from_product([["b", "a"], range(60)], names=["p", "q"])]
)
def test_pandas_keeps_its_index_and_types_and_is_not_shared(index):
    table = TABLE.astype({"id": "category"}).set_axis(index)
    before, fitted = table.copy(), built(table)
    estimate = fitted.with_kernel(KERNEL).all_pairs()
    pd.testing.assert_frame_equal(table, before)
    np.testing.assert_allclose(table.assign(s=fitted.query(table).to_frame()["log_value"])["s"], LOGS, atol=1e-3)
    table.iloc[0, 2] = "001"
    changed = estimate.to_frame()
    changed.iloc[1, :3] = ["000", 9.0, 9.0]
    check(frame := pickle.loads(pickle.dumps(estimate)).to_frame())
    pd.testing.assert_series_equal(frame["id"], before["id"])
    check(frame := fitted.all_pairs(rows=[5, 0, 5]).to_frame(), [5, 0, 5])
    assert frame.index.equals(table.index[[5, 0, 5]])


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (pl.from_pandas, pl.DataFrame),
        (lambda table: pl.from_pandas(table).lazy(), pl.DataFrame),
        (pa.table, pd.DataFrame),
    ],
)
def test_other_frames(make, kind):
    index = built(make(TABLE))
    for frame in (pickle.loads(pickle.dumps(index.all_pairs())).to_frame(), index.query(make(TABLE)).to_frame()):
        assert isinstance(frame, kind)
        check(frame)
    check(index.all_pairs(rows=[7, 2]).to_frame(), [7, 2])
    assert list(index.outliers(3).to_frame()["id"]) == list(TABLE["id"][np.argsort(LEFT_OUT)[:3]])
    assert built(make(TABLE), keep=None).outliers(3).to_frame().shape == (3, 5)
    bare = index.query(make(TABLE[XY])).to_frame()
    assert isinstance(bare, kind) and list(bare.columns) == RESULTS


def test_arrays_give_pandas_and_vectors_a_column_an_entry(tmp_path):
    index = dmrhbe.build(X.tolist(), KERNEL)
    for estimate in (index.query(da.from_array(X, 50)), index.all_pairs(out=tmp_path / "sums.zarr")):
        pd.testing.assert_index_equal(estimate.to_frame().index, pd.RangeIndex(120), exact=True)
        np.testing.assert_allclose(estimate.to_frame()["log_value"], LOGS, atol=1e-3)
    frame = built().gradient(TABLE, rtol=0).to_frame()
    assert list(frame.columns) == ["id", "value[0]", "value[1]", "log_value[0]", "log_value[1]", "relative_stderr"]
    np.testing.assert_allclose(frame[["value[0]", "value[1]"]], oracle.gradient(KERNEL, X, X)[0], atol=1e-12)


def test_a_number_is_a_label_of_pandas_and_not_a_place():
    table = pd.DataFrame(np.c_[np.arange(120), X])
    frame = dmrhbe.build(table, KERNEL, columns=[1, 2], keep=[0]).query(table).to_frame()
    np.testing.assert_allclose(frame[[0, "log_value"]], np.c_[np.arange(120), LOGS], atol=1e-3)


@pytest.mark.parametrize("large", [False, True])
def test_a_list_of_files_is_one_table(files, large, monkeypatch):
    if large:
        for module, name, size in [(inputs, "HELD_FILE", 0), (inputs, "MIN_FILE", 700), (columns, "MEMORY", 0)]:
            monkeypatch.setattr(module, f"{name}_BYTES", size)
    index = built(files, shard_rows=70)
    estimate = index.all_pairs()
    assert (b"119" in pickle.dumps(estimate._labels).replace(bytes(files[0].parent), b"")) != large
    check(pickle.loads(pickle.dumps(estimate)).to_frame())
    check(index.query(files[::-1]).to_frame(), np.r_[90:120, 50:90, 0:50])
    assert list(index.outliers(3).to_frame()["id"]) == list(TABLE["id"][np.argsort(LEFT_OUT)[:3]])
    if large:
        TABLE[:50][::-1].to_csv(files[0], index=False)
        with pytest.raises(StoreError, match="a.csv has changed"):
            estimate.to_frame()


def test_lists_are_partitioned_and_may_be_of_arrays(files, tmp_path):
    dmrhbe.partition(files, tmp_path / "cells.zarr", columns=XY, shard_rows=50)
    np.save(tmp_path / "a.npy", X[:70].astype(np.float32))
    zarr.create_array(tmp_path / "b.zarr", data=X[70:])
    for points in (tmp_path / "cells.zarr", [tmp_path / "a.npy", str(tmp_path / "b.zarr")]):
        np.testing.assert_allclose(dmrhbe.build(points, KERNEL).all_pairs().log_value, LOGS, atol=1e-3)
    for points, message in [
        ([files[0], tmp_path / "a.npy"], "all tables or all arrays"),
        ([tmp_path / "a.npy", tmp_path / "cells.zarr"], "pass it alone"),
        ([tmp_path / "a.npy", tmp_path / "absent.npy"], "absent.npy does not exist"),
        ([tmp_path / "a.npy", 3.0], "not of both"),
        ([files[1]], "no rows"),
    ]:
        with pytest.raises(InputError, match=message):
            dmrhbe.build(points, KERNEL)


def test_files_of_a_list_must_agree(tmp_path):
    paths = [tmp_path / "a.parquet", tmp_path / "b.parquet"]
    TABLE[["id", *XY]].to_parquet(paths[0])
    TABLE[XY].assign(z=0.5, id=1).to_parquet(paths[1])
    with pytest.raises(InputError, match="same columns"):
        built(paths, columns=None)
    with pytest.raises(InputError, match="'id' has the types"):
        built(paths)
    TABLE[XY].to_parquet(paths[1])
    with pytest.raises(InputError, match="one file has"):
        built().query(paths)


def test_a_long_id_survives_a_gap(tmp_path):
    pa.parquet.write_table(pa.table({"id": [2**60 + 1, None], "x": [0.0, 1.0], "y": [0.0, 1.0]}), tmp_path / "a.pq")
    assert built(tmp_path / "a.pq").all_pairs().to_frame()["id"][0] == 2**60 + 1


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"keep": ["idd"]}, "did you mean 'id'"),
        (TABLE, {"columns": []}, "at least one"),
        (TABLE, {"columns": 3}, "list of column names"),
        (TABLE, {"columns": [3]}, "no column 3"),
        (pl.from_pandas(TABLE), {"columns": [1]}, "as text"),
        (TABLE.assign(value=1), {"keep": "value"}, "'value' of its own"),
        (X, {"keep": None}, "have no names"),
        (X, {"columns": None}, "are an array"),
    ],
)
def test_bad_choices_are_named(table, options, message):
    with pytest.raises(InputError, match=message):
        built(table, **options)


def test_a_loaded_index_says_that_it_lacks_its_kept_columns(tmp_path):
    built().save(tmp_path / "index.zarr")
    index = dmrhbe.load(tmp_path / "index.zarr")
    check(index.query(TABLE).to_frame())
    for result in (index.all_pairs(), index.outliers(2)):
        with pytest.warns(UserWarning, match=r"lacks the kept columns \['id'\]"):
            assert "id" not in result.to_frame()


def test_outliers_come_with_their_rows():
    rows = np.argsort(LEFT_OUT)[:4]
    found = built(TABLE.set_axis(np.arange(120) + 1000), keep=["id", "y"], shard_rows=40).outliers(4)
    frame = pickle.loads(pickle.dumps(found)).to_frame()
    assert list(frame.columns) == ["row", "id", "y", "x", "value", "log_value"]
    assert list(frame["row"]) == list(frame.index - 1000) == list(frame["id"].astype(int)) == list(rows)
    np.testing.assert_allclose(frame[[*XY, "log_value"]], np.c_[X, LEFT_OUT][rows], atol=1e-3)
    clashing = built(TABLE.rename(columns={"x": "row"}), columns=["row", "y"]).outliers(1)
    assert "<table>" in clashing._repr_html_()
    with pytest.raises(InputError, match="'row' of its own"):
        clashing.to_frame()


def test_xarray_opens_results_and_the_commands_output(tmp_path):
    estimate = built().gradient(out=tmp_path / "sums.zarr")
    Output.at(tmp_path / "kde.zarr").write([pa.table({"id": TABLE["id"], "log_density": LOGS})], 120, {})
    with warnings.catch_warnings(action="error"):
        sums, written = (xarray.open_zarr(tmp_path / name) for name in ("sums.zarr", "kde.zarr"))
    assert sums["value"].dims == ("row", "entry")
    for name in (*RESULTS, "stderr", "below_floor", "evaluations"):
        np.testing.assert_array_equal(sums[name], getattr(estimate, name)[:], strict=True)
    assert list(written["id"].values) == list(TABLE["id"]) and list(written["log_density"].values) == list(LOGS)
    zarr.create_array(tmp_path / "sums.zarr" / "mine", data=X)
    built().all_pairs(out=tmp_path / "sums.zarr", overwrite=True)
    assert {"mine", "value"} <= set(zarr.open_group(tmp_path / "sums.zarr", mode="r"))


def test_a_digest_sees_order_but_not_pieces():
    assert Digest.joined(map(Digest.of, np.split(X, [0, 7, 50]))) == Digest.of(X) != Digest.of(X[::-1])
    assert len(np.unique(fingerprints(np.r_[X, -X, X[:, ::-1], [[0.0, 1.0], [-0.0, 1.0]]]))) == 3 * 120 + 1
