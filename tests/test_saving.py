import signal
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import oracle
import pandas as pd
import pytest

import dmrhbe
from dmrhbe import InputError, StoreError, kernels, saving
from dmrhbe.methods.cells.stages import CellSteps
from dmrhbe.methods.ivf.stages import IvfSteps

RNG = np.random.default_rng(0)
POINTS, WEIGHTS = RNG.normal(size=(3000, 3)), RNG.random(3000)
QUERIES = RNG.normal(size=(200, 3))


def answer(index):
    return index.query(QUERIES, method="cells").value


@pytest.fixture
def saved(tmp_path):
    index = dmrhbe.build(POINTS, kernels.Gaussian(0.5), shard_rows=1000, seed=3)
    index.save(tmp_path / "index.zarr")
    return tmp_path / "index.zarr", answer(index)


@pytest.mark.parametrize(
    "kernel", [kernels.StudentT([0.3, 0.5, 1], 2), kernels.ExpDot(0.5), kernels.LogConvex(lambda s: np.sqrt(1 + s * s))]
)
def test_a_loaded_index_gives_the_same_bits_without_building(tmp_path, monkeypatch, kernel):
    index = dmrhbe.build(pd.DataFrame(POINTS, columns=list("xyz")), kernel, WEIGHTS, shard_rows=1000)
    index.save(tmp_path / "index.zarr")
    monkeypatch.setattr(CellSteps, "build", None)
    loaded = dmrhbe.load(tmp_path / "index.zarr")
    assert (loaded.columns, loaded.shape) == (("x", "y", "z"), POINTS.shape)
    np.testing.assert_array_equal(answer(loaded), answer(index))


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.5), kernels.ExpDot(0.5)], ids=repr)
def test_the_tables_of_ivf_are_saved_once_they_exist(tmp_path, monkeypatch, kernel):
    index = dmrhbe.build(POINTS, kernel, WEIGHTS, shard_rows=1000)
    expected = index.query(QUERIES, method="ivf").value
    index.save(tmp_path / "index.zarr")
    monkeypatch.setattr(IvfSteps, "build", None)
    np.testing.assert_array_equal(dmrhbe.load(tmp_path / "index.zarr").query(QUERIES, method="ivf").value, expected)


def test_a_loaded_index_refuses_what_the_saved_one_did(tmp_path):
    shuffled = dd.from_pandas(pd.DataFrame(POINTS, columns=list("xyz")), npartitions=3).shuffle("x")
    with pytest.warns(UserWarning, match="no fixed order"):
        dmrhbe.build(shuffled, kernels.Gaussian(0.5), missing=-99.99).save(tmp_path / "index.zarr")
    loaded = dmrhbe.load(tmp_path / "index.zarr")
    with pytest.raises(InputError, match="cannot be paired with the values"):
        loaded.query(QUERIES, values=WEIGHTS)
    with pytest.raises(InputError, match="-99.99, which is declared a missing value"):
        loaded.query([[0, -99.99, 0]])


def test_a_partition_remembers_that_its_rows_had_no_fixed_order(tmp_path):
    shuffled = dd.from_pandas(pd.DataFrame(POINTS, columns=list("xyz")), npartitions=3).shuffle("x")
    with pytest.warns(UserWarning, match="no fixed order"):
        dmrhbe.partition(shuffled, tmp_path / "first.zarr")
    dmrhbe.partition(tmp_path / "first.zarr", tmp_path / "second.zarr")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="cannot be paired with the values"):
            dmrhbe.build(path, kernels.Gaussian(0.5)).query(QUERIES, values=WEIGHTS)


def test_an_index_with_another_bandwidth_keeps_it(tmp_path):
    index = dmrhbe.build(POINTS, kernels.Gaussian(0.5)).with_kernel(kernels.Gaussian(0.8))
    index.save(tmp_path / "index.zarr")
    loaded = dmrhbe.load(tmp_path / "index.zarr")
    np.testing.assert_array_equal(answer(loaded), answer(index))
    np.testing.assert_allclose(loaded.query(QUERIES, rtol=0).value, oracle.density(index.kernel, POINTS, QUERIES), 1e-9)


def test_tables_of_another_layout_are_built_again(saved, monkeypatch):
    path, expected = saved
    monkeypatch.setattr(saving, "KINDS", [kind._replace(layout=kind.layout + 1) for kind in saving.KINDS])
    for chunk in path.glob("*/*/cells.*/c.*"):
        chunk.unlink()
    np.testing.assert_array_equal(answer(dmrhbe.load(path)), expected)


def test_every_chunk_is_checked_by_load(saved):
    path, _ = saved
    chunks = list(path.glob("*/shard-00001/*/c.*"))
    assert len(chunks) > 5
    for chunk in chunks:
        content = chunk.read_bytes()
        chunk.write_bytes(bytes([content[0] ^ 1]) + content[1:])
        with pytest.raises(StoreError, match=str(chunk.relative_to(path))):
            dmrhbe.load(path)
        chunk.write_bytes(content)


def test_a_loaded_index_can_be_saved_over_itself(saved):
    path, expected = saved
    with pytest.raises(InputError, match="already exists"):
        dmrhbe.load(path).save(path)
    dmrhbe.load(path).save(path, overwrite=True)
    np.testing.assert_array_equal(answer(dmrhbe.load(path)), expected)


def test_what_is_not_an_index(tmp_path):
    dmrhbe.partition(POINTS, tmp_path / "cells.zarr")
    with pytest.raises(StoreError, match="is a partitioned data set, not a saved index"):
        dmrhbe.load(tmp_path / "cells.zarr")
    with pytest.raises(StoreError, match="typo.zarr does not exist"):
        dmrhbe.load(tmp_path / "typo.zarr")


DOOMED_SAVE = """
import os, signal, sys
import dmrhbe
from dmrhbe.stores.shards import ShardWriter

ShardWriter.commit = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
dmrhbe.build([[0.0, 1.0, 2.0]], dmrhbe.kernels.Gaussian(1)).save(sys.argv[1], overwrite=True)
"""


def test_a_killed_save_leaves_the_former_index(saved):
    path, expected = saved
    assert subprocess.run([sys.executable, "-c", DOOMED_SAVE, path], timeout=120).returncode == -signal.SIGKILL
    assert len(list(path.glob("g-*"))) == 2
    np.testing.assert_array_equal(answer(dmrhbe.load(path)), expected)


def test_a_save_that_the_disk_refuses_leaves_the_former_index_and_no_litter(saved):
    resource = pytest.importorskip("resource")
    path, expected = saved
    index, limits = (
        dmrhbe.build(-POINTS, kernels.Gaussian(0.5), shard_rows=500),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    answer(index)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(StoreError, match="cannot write .*points/c.0.0"):
            index.save(path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(list(path.glob("g-*"))) == 1
    np.testing.assert_array_equal(answer(dmrhbe.load(path)), expected)
