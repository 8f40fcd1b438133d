"""An input that is rewritten after its first read. tests/graph/test_faults.py does it under a worker that dies."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client

import dmrhbe
from dmrhbe.errors import StoreError
from dmrhbe.formats.sources import open_source
from dmrhbe.formats.unchanged import as_first_read, first_read

POINTS = np.random.default_rng(0).normal(size=(500, 2))
WRITERS = {
    "p.npy": np.save,
    "p.zarr": lambda path, rows: zarr.create_array(path, data=rows, chunks=(100, 2), overwrite=True),
    "p.parquet": lambda path, rows: pd.DataFrame(rows, columns=["a", "b"]).to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("rows", [POINTS[::-1], POINTS[:400]], ids=["reordered", "shorter"])
def test_an_estimator_notices_when_it_reads_its_rows_again(tmp_path, name, rows):
    WRITERS[name](path := tmp_path / name, POINTS)
    density, regression = dmrhbe.KernelDensity().fit(path), dmrhbe.KernelRegression().fit(path, POINTS[:, 0])
    stored, before = pickle.dumps(regression), regression.predict(POINTS[:5])
    WRITERS[name](path, rows)
    for call in (density.sample, lambda: pickle.loads(stored).predict(POINTS[:5])):
        with pytest.raises(StoreError, match="points have changed.*fit again"):
            call()
    np.testing.assert_array_equal(regression.predict(POINTS[:5]), before)  # Its index has the rows as they were.
    WRITERS[name](path, POINTS)
    np.testing.assert_array_equal(pickle.loads(stored).predict(POINTS[:5]), before)
    assert len(density.fit(POINTS[:9]).sample(2)) == 2


@pytest.mark.parametrize("options", [{}, {"scales": np.ones(500)}], ids=["indexed", "scaled"])
def test_a_fit_on_threads_reads_its_rows_once_and_still_knows_them(options):
    rows, reads = POINTS.copy(), []

    def read(first):
        reads.append(first)
        return rows[first : first + 250].copy()

    lazy = da.concatenate([da.from_delayed(dask.delayed(read)(first), (250, 2), float) for first in (0, 250)])
    density = dmrhbe.KernelDensity(bandwidth=0.5).fit(lazy, **options)
    assert reads.count(250) == 1  # The first part is also tried for a fixed order.
    rows[499] += 1
    with pytest.raises(StoreError, match="points have changed"):
        density.sample(5000)


@pytest.mark.parametrize("opened", [lambda array: array, da.from_zarr], ids=["zarr", "dask"])
def test_any_range_is_checked_and_only_where_it_lies(opened):
    rows = np.random.default_rng(0).random((700, 1000), np.float32)
    array = zarr.create_array({}, data=rows, chunks=(100, 1000))
    source = open_source(opened(array))
    watched = as_first_read(source, first_read(source))
    array[650, 3] = 2
    for start, stop in ((0, 1), (5, 262), (261, 263), (262, 524)):
        np.testing.assert_array_equal(watched.read(start, stop), rows[start:stop])
    with pytest.raises(StoreError, match="within rows 524 to 699"):
        watched.read(500, 651)


def test_an_input_that_changes_between_the_passes_of_partition(tmp_path):
    def read(block):
        return block + (next(counts) if (tmp_path / "cells.zarr").exists() else 0)

    counts = iter(range(100))
    with pytest.raises(StoreError, match="points have changed"):
        dmrhbe.partition(da.from_array(POINTS).map_blocks(read, meta=POINTS[:0]), tmp_path / "cells.zarr")


def test_a_cluster_reads_values_once_or_else_checks_each_round(tmp_path, monkeypatch):
    monkeypatch.setattr("dmrhbe.graph.values.first_read", lambda source: pytest.fail("a pass of its own"))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **loopback):
        index = dmrhbe.build(POINTS, dmrhbe.kernels.Gaussian(1.0), shard_rows=250)
        np.save(path := tmp_path / "values.npy", POINTS)
        index.query(POINTS[:3], values=path, rtol=0)

        def rewritten_afterwards(source):
            checksums = first_read(source)
            np.save(path, POINTS[::-1])
            return checksums

        monkeypatch.setattr("dmrhbe.graph.values.first_read", rewritten_afterwards)
        monkeypatch.setattr("dmrhbe.graph.values.ROUND_SHARE", 0)
        with pytest.raises(StoreError, match="values have changed"):
            index.query(POINTS[:3], values=path, rtol=0)
