import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from finished_results import open_result

import dmrhbe
from dmrhbe import InputError, StoreError, kernels
from dmrhbe.stores.results import ResultStore

FIELDS = ("value", "log_value", "relative_stderr", "below_floor", "evaluations")
RNG = np.random.default_rng(0)
POINTS, QUERIES = RNG.normal(size=(2, 4000, 3)).astype(np.float32)
KERNEL = kernels.Gaussian(0.4)


@pytest.fixture(scope="module")
def index():
    return dmrhbe.build(POINTS, KERNEL, shard_rows=1500)


def assert_same(estimate, expected):
    for field in FIELDS:
        np.testing.assert_array_equal(np.asarray(getattr(estimate, field)), getattr(expected, field), strict=True)


def interrupted(call, monkeypatch, after=3):
    write, written = ResultStore.write_part, []

    def write_or_fail(store, name, *args):
        if len(written) >= after:
            raise OSError("interrupted")
        write(store, name, *args)
        written.append(name)

    with dask.config.set(num_workers=1), monkeypatch.context() as patch, pytest.raises(OSError, match="interrupted"):
        patch.setattr(ResultStore, "write_part", write_or_fail)
        call()
    return written


@pytest.mark.parametrize("call", ["all_pairs", "gradient"])
def test_a_store_holds_what_memory_would(index, tmp_path, call):
    stored = getattr(index, call)(method="cells", out=tmp_path / "out.zarr")
    assert isinstance(stored.value, zarr.Array)
    assert_same(stored, getattr(index, call)(method="cells"))
    assert open_result(tmp_path / "out.zarr")[1]["method"] == "cells"
    with pytest.raises(InputError, match="already exists"):
        getattr(index, call)(method="cells", out=tmp_path / "out.zarr")


def test_dask_queries_give_dask_arrays(index):
    lazy = index.query(da.from_array(QUERIES, (500, 2)), rtol=0)
    assert isinstance(lazy.value, da.Array)
    np.testing.assert_allclose(lazy.value.compute(), index.query(QUERIES, rtol=0).value, rtol=1e-12)


def test_partitioned_queries_come_back_in_their_first_order(index, tmp_path):
    dmrhbe.partition(QUERIES, tmp_path / "queries.zarr", shard_rows=1000)
    stored = index.query(tmp_path / "queries.zarr", rtol=0, out=tmp_path / "out.zarr")
    np.testing.assert_allclose(stored.value[:], index.query(QUERIES, rtol=0).value, rtol=1e-12)


def test_a_resumed_job_computes_only_what_is_missing(index, tmp_path, monkeypatch):
    def call():
        return index.query(QUERIES, method="cells", out=tmp_path / "out.zarr")

    first, second = interrupted(call, monkeypatch), interrupted(call, monkeypatch)
    assert len(first) == len(second) == 3
    assert not set(first) & set(second)
    assert_same(call(), index.query(QUERIES, method="cells"))


OTHER_JOBS = {
    "rtol": lambda index, **options: index.query(QUERIES, rtol=0.2, **options),
    "seed": lambda index, **options: index.query(QUERIES, seed=1, **options),
    "queries": lambda index, **options: index.query(QUERIES[::-1], **options),
    "kernel": lambda index, **options: index.with_kernel(kernels.Gaussian(0.41)).query(QUERIES, **options),
    "shards": lambda index, **options: dmrhbe.build(POINTS, KERNEL, POINTS[:, 0] ** 2, shard_rows=1500).query(
        QUERIES, **options
    ),
}


@pytest.mark.parametrize("difference", OTHER_JOBS)
def test_a_resume_with_other_inputs_is_refused(index, tmp_path, monkeypatch, difference):
    options = {"method": "cells", "out": tmp_path / "out.zarr"}
    written = interrupted(lambda: index.query(QUERIES, **options), monkeypatch)
    with pytest.raises(StoreError, match=f"differs in {difference}"):
        OTHER_JOBS[difference](index, **options)
    assert {file.name for file in tmp_path.glob("out.zarr/parts-*/*")} >= set(written)
