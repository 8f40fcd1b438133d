"""Workers with little memory, as real processes. A job runs within the limit or is refused, and no worker dies."""

import os

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client

import dmrhbe
from dmrhbe.errors import ClusterError, InputError
from dmrhbe.runtime import budget

KERNEL = dmrhbe.kernels.Gaussian(0.3)
POINTS = np.random.default_rng(0).random((200_000, 3), np.float32)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    scratch = str(tmp_path_factory.mktemp("scratch"))
    options = {"memory_limit": "900MB", "local_directory": scratch, "set_as_default": False, **LOOPBACK}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        yield client


@pytest.fixture(autouse=True)
def no_worker_dies(client):
    before = client.run(os.getpid)
    yield
    assert client.run(os.getpid) == before


def test_values_that_are_far_wider_than_the_points(client, tmp_path):
    values = np.random.default_rng(1).integers(-9, 9, (len(POINTS), 200), np.int8)  # 320 MB, in float64
    np.save(tmp_path / "values.npy", values)
    index, weights = (
        dmrhbe.build(POINTS, KERNEL, client=client),
        np.exp(-np.square(POINTS.astype(float) - 0.5).sum(axis=1) / 0.18),
    )
    found = index.query([[0.5] * 3], values=tmp_path / "values.npy", rtol=0).value
    np.testing.assert_allclose(found[0, ::50], weights @ values[:, ::50] / len(POINTS))


def test_what_cannot_fit_is_refused_before_it_is_read(client):
    for shape, options, cause in [
        ((10**6, 100), {"shard_rows": 10**6}, "shards of 1,000,000 rows need 1.63 GB.*lower shard_rows"),
        ((10**9, 1), {}, "numbers and weights of 1,000,0.* rows need 8 GB.*add workers"),
    ]:
        with pytest.raises(InputError, match=cause) as raised:
            dmrhbe.build(da.zeros(shape, chunks=(10**6, -1)), KERNEL, client=client, **options)
        assert not isinstance(raised.value, ClusterError)


def test_stored_shards_and_copies_that_cannot_fit_are_refused(tmp_path):
    dmrhbe.partition(POINTS, tmp_path / "cells.zarr", shard_rows=200_000)
    dmrhbe.build(tmp_path / "cells.zarr", KERNEL).save(tmp_path / "index.zarr")
    # Workers in this process, whose limit then counts only their data.
    unwatched = {f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause", "terminate")}
    small = {"processes": False, "protocol": "tcp://", "memory_limit": "4MB", **LOOPBACK}
    with dask.config.set(unwatched), Client(n_workers=2, threads_per_worker=1, **small):
        for call, remedy in [
            (lambda: dmrhbe.load(tmp_path / "index.zarr"), "save the index with a lower shard_rows"),
            (lambda: dmrhbe.build(tmp_path / "cells.zarr", KERNEL), "cut them with a lower shard_rows"),
            (lambda: dmrhbe.build(POINTS, KERNEL, replicate=True), "leave out replicate=True"),
        ]:
            with pytest.raises(InputError, match=f"GB are free: .*{remedy}"):
                call()
        assert dmrhbe.build(tmp_path / "cells.zarr", KERNEL, shard_rows=40_000).shape == POINTS.shape


def test_a_plan_counts_what_the_worker_holds_already(client):
    def room():
        with Client(client.scheduler.address, set_as_default=False) as new:
            return dmrhbe.build(POINTS[:100], KERNEL, client=new)._shards.room()

    assert room() <= 0.8 * 900e6 - 300e6
    worker = min(client.nthreads())

    async def fill(dask_worker):
        dask_worker.ballast = np.ones(max(0, 600_000_000 - psutil.Process().memory_info().rss), np.uint8)
        dask_worker.monitor.update()
        await dask_worker.heartbeat()

    client.run(fill, workers=[worker])
    try:
        assert room() < 0.8 * 900e6 - 550e6
    finally:
        client.run(lambda dask_worker: delattr(dask_worker, "ballast"), workers=[worker])


@pytest.mark.skipif(not psutil.LINUX, reason="reads the process's mappings")
def test_a_mapped_shard_that_moves_goes_to_the_scratch_folder_of_its_worker(client, monkeypatch):
    def mapped_here(dask_worker):
        paths = [each.path for each in psutil.Process().memory_maps(grouped=False)]
        return sum(path.startswith(dask_worker.local_directory) for path in paths)

    monkeypatch.setattr(budget, "RESIDENT_SHARE", 0)
    index = dmrhbe.build(POINTS[:4000], KERNEL, client=client, shard_rows=1000)
    copies = [client.submit(list, index._shards.handles, workers=[name], pure=False) for name in client.nthreads()]
    assert client.gather(client.map(len, copies)) == [4, 4]
    assert min(client.run(mapped_here).values()) >= 4
