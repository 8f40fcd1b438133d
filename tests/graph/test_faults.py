"""What clusters do to a job, with real processes. Each time the result is the calm run's, bit for bit."""

import gc
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, Event, LocalCluster, WorkerPlugin
from finished_results import open_result
from near_copies import copies

import dmrhbe

FIELDS = ("value", "log_value", "relative_stderr", "below_floor", "evaluations")
KERNEL = dmrhbe.kernels.Gaussian(0.4)
OPTIONS = {"leave_one_out": True, "method": "cells"}
both_layouts = pytest.mark.parametrize("replicate", [False, None], ids=["sharded", "default"])


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    # By default a worker that is absent 15 s after a death is closed for good, even if a later test killed it again.
    patience = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patience, LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", **loopback) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


@pytest.fixture(scope="module")
def points(tmp_path_factory):
    path = tmp_path_factory.mktemp("faults") / "points.zarr"
    zarr.create_array(path, data=np.random.default_rng(0).normal(size=(6000, 4)).astype("f4"), chunks=(500, 4))
    return path


@pytest.fixture(scope="module")
def calm(points):
    """On threads, so the tests also show that the number of workers does not matter."""
    return build(points, None).all_pairs(**OPTIONS)


def build(points, client, replicate=None):
    return dmrhbe.build(points, KERNEL, client=client, shard_rows=1500, replicate=replicate)


def assert_same(estimate, calm):
    for field in FIELDS:
        np.testing.assert_array_equal(getattr(estimate, field)[:], getattr(calm, field), strict=True)


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def doom(client, folder, step):
    """The first worker to start a second task with `step` in its key dies. Returns the file that shows it did."""
    grave = folder / "killed"

    class Doom(WorkerPlugin):
        seen = 0

        def transition(self, key, start, finish, **_):
            self.seen += finish == "executing" and step in str(key)
            if self.seen == 2:
                try:
                    grave.touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(Doom(), name="doom")
    return grave


@pytest.mark.parametrize(
    ("step", "replicate"),
    [("join", False), ("build", None), ("walk_blocks", False), ("answer_visits", False), ("answer", None)],
    ids=["regrouping", "building tables", "walking", "visiting", "querying replicas"],
)
def test_a_worker_is_killed(client, points, calm, tmp_path, step, replicate):
    grave = doom(client, tmp_path, step)
    index = build(points, client, replicate)
    assert_same(index.all_pairs(**OPTIONS), calm)
    assert grave.exists()


def test_a_worker_is_killed_while_it_sweeps_the_tables_of_caps(client, tmp_path):
    points, kernel, grave = copies(8000), dmrhbe.kernels.Gaussian(0.25), doom(client, tmp_path, "sweep")
    calm = dmrhbe.build(points, kernel, shard_rows=2000).all_pairs(True, method="caps")
    assert_same(dmrhbe.build(points, kernel, client=client, shard_rows=2000).all_pairs(True, method="caps"), calm)
    assert grave.exists()


def test_a_worker_is_killed_while_it_draws_for_ivf(client, tmp_path):
    points, kernel, grave = copies(8000), dmrhbe.kernels.Gaussian(0.5), doom(client, tmp_path, "answer_visits")
    calm = dmrhbe.build(points, kernel, shard_rows=2000).all_pairs(True, method="ivf")
    index = dmrhbe.build(points, kernel, client=client, shard_rows=2000, replicate=False)
    assert_same(index.all_pairs(True, method="ivf"), calm)
    assert grave.exists()


def test_a_worker_is_killed_while_partitioning(client, points, tmp_path):
    dmrhbe.partition(points, tmp_path / "calm.zarr", shard_rows=1500)
    grave = doom(client, tmp_path, "collect")
    dmrhbe.partition(points, tmp_path / "rough.zarr", shard_rows=1500, client=client)
    assert grave.exists()
    chunks = [sorted(tmp_path.glob(f"{name}.zarr/*/*/*/c.*")) for name in ("calm", "rough")]
    assert len(chunks[0]) == 8
    assert [file.read_bytes() for file in chunks[0]] == [file.read_bytes() for file in chunks[1]]


def test_inputs_that_change_under_a_worker_that_dies(client, tmp_path):
    rows = np.random.default_rng(0).random((2000, 2))
    arrays = {name: zarr.create_array(tmp_path / f"{name}.zarr", data=rows) for name in ("points", "values")}
    np.save(tmp_path / "weights.npy", rows[:, 0])
    options = {"client": client, "shard_rows": 500, "replicate": False}
    indexes = [
        ("points", dmrhbe.build(arrays["points"], KERNEL, **options)),
        ("points", dmrhbe.build(arrays["points"], KERNEL, client=client)),
        ("weights", dmrhbe.build(rows, KERNEL, tmp_path / "weights.npy", **options)),
    ]
    before = [index.query(rows[:9], rtol=0).value for _, index in indexes]
    dmrhbe.partition(rows, cells := tmp_path / "cells.zarr", shard_rows=500)
    partitioned = dmrhbe.build(cells, KERNEL, **options)
    dmrhbe.partition(rows[::-1], cells, shard_rows=500, overwrite=True)
    # The results of Dask queries stay on the workers, and are made again from the values if they are lost.
    with Client(client.scheduler.address):
        lazy = dmrhbe.build(rows, KERNEL).query(da.from_array(rows[:9]), values=arrays["values"], rtol=0).value
        for array in arrays.values():
            array[:] = rows[::-1]
        np.save(tmp_path / "weights.npy", rows[:, 1])
        former = client.run(os.getpid)
        for process in former.values():
            os.kill(process, signal.SIGKILL)
        eventually(lambda: not former.keys() & client.nthreads().keys())
        for name, index in indexes:
            with pytest.raises(dmrhbe.StoreError, match=f"{name} have changed.*build again"):
                index.query(rows[:9], rtol=0)
        with pytest.raises(dmrhbe.StoreError, match="replaced, build again"):
            partitioned.query(rows[:9], rtol=0)
        with pytest.raises(dmrhbe.StoreError, match="values have changed"):
            lazy.compute()
    arrays["points"][:] = rows
    np.save(tmp_path / "weights.npy", rows[:, 0])
    for (_, index), values in zip(indexes, before, strict=True):
        np.testing.assert_array_equal(index.query(rows[:9], rtol=0).value, values)


def test_a_worker_is_added(cluster, client, points, calm):
    indexes = [build(points, client, replicate) for replicate in (False, None)]
    gate = Event(client=client)
    with ThreadPoolExecutor() as pool:
        # These tasks hold up the first two workers, so that the jobs are under way when the third arrives.
        held = [client.submit(gate.wait, workers=[name], pure=False) for name in client.nthreads()]
        try:
            eventually(lambda: all(client.processing().values()))
            jobs = [pool.submit(index.all_pairs, **OPTIONS) for index in indexes]
            cluster.scale(3)
            eventually(lambda: all(len(index._shards.runner.names()) == 3 for index in indexes))
            assert not any(job.done() for job in jobs)
        finally:
            gate.set()
        for job in jobs:
            assert_same(job.result(), calm)
    del held
    assert len({shard["worker"] for shard in indexes[0].describe()["shards"]}) == 3
    for index in indexes:
        assert_same(index.all_pairs(**OPTIONS), calm)
    cluster.scale(2)  # and one leaves in good order
    eventually(lambda: len(client.nthreads()) == 2)
    assert_same(indexes[0].all_pairs(**OPTIONS), calm)


DOOMED_CLIENT = f"""
import ast, contextlib, itertools, os, signal, sys
import distributed, dmrhbe
from dmrhbe import calls

address, points, out, replicate = sys.argv[1:]
blocks = itertools.count(1)
calls.progress = lambda *_: contextlib.nullcontext(lambda _: next(blocks) < 3 or os.kill(os.getpid(), signal.SIGKILL))
client = distributed.Client(address)
index = dmrhbe.build(points, dmrhbe.kernels.{KERNEL!r}, shard_rows=1500, replicate=ast.literal_eval(replicate))
index.all_pairs(out=out, **{OPTIONS!r})
"""


@both_layouts
def test_the_client_is_killed_and_the_job_resumed(client, points, calm, tmp_path, replicate):
    out = tmp_path / "out.zarr"
    command = [sys.executable, "-c", DOOMED_CLIENT, client.scheduler.address, points, out, str(replicate)]
    assert subprocess.run(command, timeout=120).returncode == -signal.SIGKILL
    assert len(list(out.glob("parts-*/[!.]*"))) >= 3
    with pytest.raises(dmrhbe.StoreError, match="unfinished"):
        open_result(out)
    assert_same(build(points, client, replicate).all_pairs(out=out, **OPTIONS), calm)


def test_no_shard_or_table_moves_in_a_calm_run(client, points, calm):
    index = build(points, client, replicate=False)
    assert_same(index.all_pairs(**OPTIONS), calm)
    for method in ("cells", "exact"):
        index.query(points, method=method)
    shards = index._shards
    staying = {handle.key for handle in shards.handles + shards.built["cells"].handles}
    logs = client.run(lambda dask_worker: [key for entry in dask_worker.transfer_incoming_log for key in entry["keys"]])
    assert all(logs.values())
    assert not staying & {key for keys in logs.values() for key in keys}
    assert sorted(len(staying & set(keys)) for keys in client.has_what().values()) == [4, 4]


@both_layouts
def test_dropping_an_index_frees_the_workers(client, points, replicate):
    def held():
        return sum(client.run(lambda dask_worker: len(dask_worker.data)).values())

    gc.collect()
    gc.disable()  # a user should not have to wait for the collector
    try:
        index = build(points, client, replicate)
        estimate = index.all_pairs(**OPTIONS)
        assert held() >= 8
        del index
        eventually(lambda: held() == 0)
    finally:
        gc.enable()
    assert len(estimate) == 6000


def test_a_saved_index_opens_on_other_workers(client, points, calm, tmp_path):
    build(points, client).save(tmp_path / "index.zarr")
    assert_same(dmrhbe.load(tmp_path / "index.zarr").all_pairs(**OPTIONS), calm)
    assert_same(dmrhbe.load(tmp_path / "index.zarr", client).all_pairs(**OPTIONS), calm)
    next(tmp_path.glob("index.zarr/*/shard-00003/cells.order/c.0")).unlink()
    with pytest.raises(dmrhbe.StoreError, match="shard-00003/cells.order/c.0"):
        dmrhbe.load(tmp_path / "index.zarr", client)
