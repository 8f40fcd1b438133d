"""Clusters and processes as people have them. A call gives the right result, or our own error that names the cause."""

import asyncio
import contextlib
import faulthandler
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, Event, LocalCluster, Scheduler, WorkerPlugin, wait, worker_client
from distributed.core import Status
from sklearn.model_selection import GridSearchCV

import dmrhbe
from dmrhbe.errors import ClusterError, InputError, StoreError
from dmrhbe.runtime import budget, workers
from dmrhbe.runtime import cluster as runners
from dmrhbe.runtime.clients import runner_for

POINTS = np.random.default_rng(0).normal(size=(3000, 4)).astype(np.float32)
KERNEL = dmrhbe.kernels.Gaussian(0.4)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
IN_PROCESS = {"processes": False, "protocol": "tcp://", "threads_per_worker": 1, **LOOPBACK}
UNWATCHED = {f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause", "terminate")}


@pytest.fixture(autouse=True)
def no_hang():
    """Most of these cases fail by hanging, which would hold up all other tests."""
    faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shared")
    zarr.create_array(folder / "points.zarr", data=POINTS, chunks=(500, 4))
    np.save(folder / "points.npy", POINTS)
    pd.DataFrame(POINTS, columns=list("abcd")).to_parquet(folder / "points.parquet", row_group_size=500)
    return folder


@pytest.fixture(scope="module")
def calm():
    return sums()


@pytest.fixture(scope="module")
def cluster(calm):
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h", "distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    """A new client has asked no worker anything yet."""
    with Client(cluster) as client:
        client.wait_for_workers(2, timeout=60)
        yield client


def build(points=POINTS, **options):
    return dmrhbe.build(points, KERNEL, shard_rows=1500, **options)


def sums(points=POINTS):
    return answers(build(points))


def answers(index):
    return index.all_pairs(method="cells").log_value


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def held_up(client):
    """Points whose reading waits, and the events that tell that it has begun and let it go on."""
    names = [uuid.uuid4().hex for _ in range(2)]

    def wait(block):
        Event(names[0]).set()
        Event(names[1]).wait(60)
        return block

    return da.from_array(POINTS, (1500, 4)).map_blocks(wait, meta=POINTS[:0]), *(Event(n, client) for n in names)


def test_a_grid_search_under_joblibs_dask_backend(client):
    search = GridSearchCV(dmrhbe.KernelDensity(), {"bandwidth": [0.2, 0.4]}, cv=2, error_score="raise")
    with joblib.parallel_config(backend="dask"):
        found = search.set_params(n_jobs=2).fit(POINTS[:600]).cv_results_["mean_test_score"]
    np.testing.assert_allclose(found, search.set_params(n_jobs=1).fit(POINTS[:600]).cv_results_["mean_test_score"])


def test_calls_inside_tasks_that_take_up_every_thread(client, calm, files):
    def inside(points):
        return dmrhbe.build(points, dmrhbe.kernels.Gaussian(0.4), shard_rows=1500).all_pairs(method="cells").log_value

    for found in client.gather(client.map(inside, [files / "points.zarr", files / "points.parquet"])):
        np.testing.assert_array_equal(found, calm)


def test_calls_inside_tasks_on_threads(calm):
    for found in dask.compute([dask.delayed(sums)() for _ in range(3)], scheduler="threads")[0]:
        np.testing.assert_array_equal(found, calm)
    # Here the inner calls run on the threads of the outer one.
    lazy = da.from_array(POINTS, (1500, 4)).map_blocks(lambda block: block + 0 * sums()[:1500, None], meta=POINTS[:0])
    np.testing.assert_array_equal(sums(lazy.map_blocks(np.float32)), calm)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("parent", ["threads", "client"])
def test_a_forked_child(request, calm, files, parent):
    if parent == "client":
        request.getfixturevalue("client")
    lazy = da.from_array(POINTS, (500, 4))
    inputs = [POINTS, files / "points.zarr", files / "points.parquet", lazy[lazy[:, 0] < np.inf]]
    index, context = build(inputs[2]), multiprocessing.get_context("fork")

    def child():
        for points in inputs:
            np.testing.assert_array_equal(sums(points), calm)
        with pytest.raises(InputError, match="forked") if parent == "client" else contextlib.nullcontext():
            np.testing.assert_array_equal(answers(index), calm)

    process = context.Process(target=child, daemon=True)
    process.start()
    process.join(60)
    assert process.exitcode == 0


@pytest.mark.parametrize("points", ["points.npy", "points.parquet"])
def test_a_worker_without_the_package_is_named(client, files, points):
    def hide():
        sys.hidden, sys.modules["dmrhbe"] = sys.modules.get("dmrhbe"), None

    def restore():
        del sys.modules["dmrhbe"]
        sys.modules.update({"dmrhbe": sys.hidden} if sys.hidden else {})

    worker = max(client.nthreads())
    client.run(hide, workers=[worker])
    try:
        with pytest.raises(InputError, match=f"{worker} cannot import dmrhbe.*install"):
            build(files / points)
    finally:
        client.run(restore, workers=[worker])


def test_a_worker_with_another_version_is_named(client):
    def claim(version):
        __import__("dmrhbe").__version__ = version

    worker = min(client.nthreads())
    client.run(claim, "0.0.7", workers=[worker])
    try:
        with pytest.raises(InputError, match=f"{worker} has dmrhbe 0.0.7"):
            build()
    finally:
        client.run(claim, dmrhbe.__version__)


def test_a_worker_that_joins_a_running_call_without_the_package_is_named(client, tmp_path):
    points, begun, release = held_up(client)
    (tmp_path / "dmrhbe.py").write_text("raise ImportError('not installed')")
    command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address, "--no-nanny"]
    command += ["--host", "127.0.0.1", "--no-dashboard", "--nthreads", "1"]
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(sums, points)
        assert begun.wait(60)
        with subprocess.Popen(command, cwd=tmp_path) as late:
            try:
                with pytest.raises(InputError, match="the worker tcp:.* cannot import dmrhbe.*not installed"):
                    call.result(60)
            finally:
                late.kill()
                release.set()
    eventually(lambda: len(client.nthreads()) == 2)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("use", ["points.zarr", "points.npy", "points.parquet", "load", "out", "save", "partition"])
def test_workers_that_cannot_see_a_path_are_named(client, files, tmp_path, monkeypatch, use):
    here = "/proc/self/cwd"  # each process's own working folder
    monkeypatch.chdir(files)
    index = build()
    if use == "load":
        index.save(files / "index.zarr")
    (tmp_path / "points.zarr").mkdir()
    client.run(os.chdir, tmp_path)
    call = {
        "load": lambda: dmrhbe.load(f"{here}/index.zarr"),
        "out": lambda: index.all_pairs(method="cells", out=f"{here}/out.zarr"),
        "save": lambda: index.save(f"{here}/saved.zarr"),
        "partition": lambda: dmrhbe.partition(POINTS, f"{here}/parted.zarr"),
    }.get(use, lambda: build(f"{here}/{use}"))
    with pytest.raises(StoreError, match=f"{'the worker tcp:.*' * (use != 'save')}{here}.*missing"):
        call()
    assert [path.name for path in tmp_path.rglob("*")] == ["points.zarr"]


def test_an_adaptive_cluster_grows_from_no_workers(calm):
    with Client(n_workers=0, **IN_PROCESS) as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="50ms")
        np.testing.assert_array_equal(sums(), calm)


def test_a_fixed_cluster_with_no_workers_says_that_it_waits(calm, monkeypatch):
    monkeypatch.setattr(workers, "WARNING_SECONDS", 0.1)
    with Client(n_workers=0, **IN_PROCESS) as client, ThreadPoolExecutor(1) as pool:
        with pytest.warns(UserWarning, match="has no workers: waiting") as caught:
            call = pool.submit(sums)
            eventually(lambda: any("no workers" in str(each.message) for each in caught))
        client.cluster.scale(1)
        np.testing.assert_array_equal(call.result(60), calm)


def test_a_cluster_with_no_workers_is_given_up_after_dasks_own_time_limit():
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "200ms"}),
        Client(n_workers=0, **IN_PROCESS),
        pytest.raises(ClusterError, match="no workers for 0.2 s"),
    ):
        build()


def set_status(client, status, *addresses):
    client.run(lambda dask_worker: setattr(dask_worker, "status", status), workers=list(addresses))
    eventually(lambda: all(client.scheduler_info(-1)["workers"][each]["status"] == status.name for each in addresses))


def test_paused_workers(calm, monkeypatch):
    monkeypatch.setattr(workers, "STALLED_SECONDS", 0.5)
    with dask.config.set(UNWATCHED), Client(n_workers=2, **IN_PROCESS) as client:
        first, second = sorted(client.nthreads())
        indexes = [build(replicate=replicate) for replicate in (False, True)]
        set_status(client, Status.paused, first)
        for index in (*indexes, build()):
            np.testing.assert_array_equal(answers(index), calm)
        set_status(client, Status.paused, second)
        with monkeypatch.context() as patch, pytest.raises(ClusterError, match="worker tcp:.* has been paused"):
            patch.setattr(runners, "STANDSTILL_SECONDS", 0.5)
            answers(indexes[0])
        set_status(client, Status.running, first, second)
        np.testing.assert_array_equal(answers(indexes[0]), calm)
        assert len({shard["worker"] for shard in indexes[0].describe()["shards"]}) == 2


@pytest.mark.parametrize("scaled", [False, True], ids=["index", "direct sum"])
def test_a_model_inside_tasks_that_share_its_process(scaled):
    table = pd.DataFrame(POINTS[:600], columns=list("abcd"))
    with Client(n_workers=1, **IN_PROCESS | {"protocol": "inproc://", "host": None}):
        model = dmrhbe.KernelDensity(rtol=0).fit(table, scales=np.linspace(1, 2, 600) if scaled else None)
        parts = dd.from_pandas(table, npartitions=6)
        found = parts.map_partitions(lambda part: pd.Series(model.score_samples(part), part.index), meta=(None, float))
        np.testing.assert_allclose(found.compute(), model.score_samples(table))


def test_a_model_inside_a_task_that_has_left_its_pool():
    with Client(n_workers=1, **IN_PROCESS | {"protocol": "inproc://", "host": None}):
        model = dmrhbe.KernelDensity(rtol=0).fit(POINTS[:600])

        def score(rows):
            with worker_client():
                return model.score_samples(rows)

        found = da.from_array(POINTS[:9]).map_blocks(score, drop_axis=1, meta=np.empty(0))
        np.testing.assert_allclose(found.compute(), model.score_samples(POINTS[:9]))


def test_a_scratch_folder_that_is_gone_for_a_while(calm, tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "RESIDENT_SHARE", 0)
    with Client(n_workers=1, local_directory=str(tmp_path / "scratch"), **IN_PROCESS):
        index = build()
        (tmp_path / "scratch").rename(tmp_path / "away")
        with pytest.raises(StoreError, match="cannot keep a shard in.*scratch"):
            answers(index)
        (tmp_path / "away").rename(tmp_path / "scratch")
        np.testing.assert_array_equal(answers(index), calm)


def test_a_client_that_is_not_the_default():
    expected = build().query(POINTS[:600], rtol=0).value
    with Client(n_workers=1, set_as_default=False, **IN_PROCESS) as client:
        # Only that client can compute a frame that lies on its workers.
        frame = client.persist(dd.from_pandas(pd.DataFrame(POINTS, columns=list("abcd")), npartitions=2))
        found = build(frame, client=client).query(frame.head(600, compute=False), rtol=0).value
        for values in (np.asarray(found), client.compute(found).result()):
            np.testing.assert_allclose(values, expected)


def test_a_retired_worker_leaves_no_copy(calm):
    def held():
        return sum(client.nbytes(summary=False).values())

    with Client(n_workers=2, **IN_PROCESS) as client:
        with build(replicate=True) as index:
            answers(index)
            copied = held()
            client.retire_workers([max(client.nthreads())])
            np.testing.assert_array_equal(answers(index), calm)
            eventually(lambda: held() < 0.8 * copied)
        eventually(lambda: not held())


def test_clients_that_cannot_be_used():
    async def asynchronous():
        async with Scheduler(**LOOPBACK) as scheduler, Client(scheduler.address, asynchronous=True):
            with pytest.raises(InputError, match="asynchronous"):
                build()

    asyncio.run(asynchronous())
    with Client(n_workers=1, **IN_PROCESS) as client:
        index = build()
        for wrong in (client.cluster, client.scheduler.address):
            with pytest.raises(InputError, match="must be a distributed.Client"):
                build(client=wrong)
    for call in (lambda: answers(index), index.describe, lambda: build(client=client)):
        with pytest.raises(ClusterError, match="client is closed"):
            call()


def test_a_scheduler_that_dies_during_a_call(tmp_path):
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", "127.0.0.1", "--port", "0"]
    command += ["--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--scheduler-file", tmp_path / "address"]
    with subprocess.Popen(command) as scheduler, ThreadPoolExecutor(1) as pool:
        try:
            eventually((tmp_path / "address").exists)
            with (
                dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
                Client(scheduler_file=tmp_path / "address") as client,
            ):
                call = pool.submit(sums)
                eventually(lambda: client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
                scheduler.kill()
                with pytest.raises(ClusterError, match="build or load it again"):
                    call.result(60)
        finally:
            scheduler.kill()


def test_a_restart_loses_the_index_and_a_running_call(client):
    index, (points, begun, _) = build(), held_up(client)
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(sums, points)
        assert begun.wait(60)
        client.restart()
        for lost in (lambda: call.result(60), lambda: answers(index)):
            with pytest.raises(ClusterError, match="restarted.*again"):
                lost()
    assert build().shape == POINTS.shape


def test_all_workers_die_at_once_and_others_come(client, calm):
    index, former = build(), client.run(os.getpid)
    for process in former.values():
        os.kill(process, signal.SIGKILL)
    eventually(lambda: not former.keys() & client.nthreads().keys())
    np.testing.assert_array_equal(answers(index), calm)


def test_work_that_kills_every_worker_is_given_up(client):
    class Fatal(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and str(key).startswith("dmrhbe_piece"):
                os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(Fatal(), name="fatal")
    try:
        with pytest.raises(ClusterError, match="workers die.*memory"):
            build()
    finally:
        client.unregister_worker_plugin("fatal")


def test_an_error_that_dask_has_dropped_becomes_our_own(client):
    runner = runner_for(client)
    cause = runner.submit(int, "not a number")
    shard, key = runner.submit(id, cause), cause.key
    wait(shard)
    # A retry of the cause clears its error like this, and in a race a dependent still blames it.
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler.tasks[key], "exception", None))
    with pytest.raises(dmrhbe.ClusterError, match="has not kept the cause: call again"):
        runner.gather([runner.submit(id, shard)])
