import gc
import pickle

import dask
import numpy as np
import psutil
import pytest
from dask.sizeof import sizeof

import dmrhbe
from dmrhbe.graph.mapped import MappedShard
from dmrhbe.runtime import budget
from dmrhbe.summation.shard import Shard

RNG = np.random.default_rng(0)
POINTS, WEIGHTS = RNG.normal(size=(4000, 8)).astype(np.float32), RNG.random(4000)


@pytest.mark.parametrize("origin", ["array", "partition", "index"])
def test_shards_that_do_not_fit_are_mapped_and_give_the_same_bits(tmp_path, monkeypatch, origin):
    def opened():
        if origin == "index":
            return dmrhbe.load(tmp_path / "index.zarr")
        data = (POINTS, kernel, WEIGHTS) if origin == "array" else (tmp_path / "cells.zarr", kernel)
        return dmrhbe.build(*data, shard_rows=1000)

    def answers(index):
        return [index.query(POINTS[:300], method="cells", **more).value for more in ({}, {"values": POINTS[:, 0]})]

    kernel = dmrhbe.kernels.Gaussian(1.0)
    dmrhbe.partition(POINTS, tmp_path / "cells.zarr", shard_rows=1000, weights=WEIGHTS)
    dmrhbe.build(tmp_path / "cells.zarr", kernel).save(tmp_path / "index.zarr")
    expected = answers(opened())
    monkeypatch.setattr(budget, "RESIDENT_SHARE", 0)
    index = opened()
    assert {type(shard) for shard in index._shards.runner.gather(index._shards.handles)} == {MappedShard}
    np.testing.assert_array_equal(answers(index), expected)
    tables = index._shards.runner.gather(index._shards.built["cells"].handles)
    assert sizeof(tables[0]) == 0 < len(tables[0].order)


@pytest.mark.skipif(not psutil.LINUX, reason="reads the process's mappings")
def test_only_the_latest_shard_stays_in_memory_and_none_holds_a_file_or_outlives_its_owner(tmp_path):
    def sizes_in_memory():
        return [each.rss for each in psutil.Process().memory_maps(grouped=False) if str(tmp_path) in each.path]

    files = psutil.Process().num_fds()
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        shards = [MappedShard(Shard(POINTS + k, np.arange(4000))) for k in range(300)]
    held = shards[0].points
    assert [shard.points[0, 0] for shard in shards] == [POINTS[0, 0] + k for k in range(300)]
    assert np.count_nonzero(sizes_in_memory()) == 1
    assert psutil.Process().num_fds() < files + 20
    assert sizeof(shards[0]) < POINTS.nbytes / 3
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(shards[1])).points, POINTS + 1)
    del shards
    gc.collect()
    np.testing.assert_array_equal(held, POINTS)
    del held
    assert not sizes_in_memory()


def test_the_tables_of_mapped_shards_hold_no_file(monkeypatch):
    monkeypatch.setattr(budget, "RESIDENT_SHARE", 0)
    index = dmrhbe.build(POINTS, dmrhbe.kernels.Gaussian(1.0), shard_rows=80)
    files = psutil.Process().num_fds()
    index.query(POINTS[:10], method="cells")
    assert psutil.Process().num_fds() < files + 20


def test_mapped_values_keep_the_callers_weights_for_leaving_out(monkeypatch):
    def sums():
        index = dmrhbe.build(POINTS, dmrhbe.kernels.Gaussian(1.0), WEIGHTS, shard_rows=1000)
        return index.all_pairs(True, rows=np.arange(50), values=POINTS[:, :2], rtol=0).value

    expected = sums()
    monkeypatch.setattr(budget, "RESIDENT_SHARE", 0)
    np.testing.assert_array_equal(sums(), expected)
