"""Run one job on a fresh local cluster, from a fresh client process, and count what it cost. For Linux."""

import gc
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import zarr
from dask.sizeof import sizeof
from distributed import Client, get_worker
from harness import LOOPBACK, WARMING, warm_up

import dmrhbe
from dmrhbe.methods.cells.stages import CellSteps
from dmrhbe.runtime.clients import runner_for

IDLE = 4  # seconds, over which the client and the scheduler are watched with no job


def apart(function, *args, **options):
    """In a new process, whose peak memory is then the function's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **options).result()


def partitioned(points, out, shard_rows, memory=0):
    """The seconds that `partition` takes."""
    with Client(n_workers=2, threads_per_worker=1, memory_limit=memory, **LOOPBACK):
        began = time.perf_counter()
        dmrhbe.partition(points, out, shard_rows=shard_rows)
        return time.perf_counter() - began


def jobs(warming, kernel, rows, work, workers=2, memory=0):
    """For each (points, floor, seed) of `work` in turn, on one cluster: build, then all pairs into a store."""
    with (
        tempfile.TemporaryDirectory(dir=Path(warming).parent) as folder,
        Client(
            n_workers=workers, threads_per_worker=1, memory_limit=memory, local_directory=folder, **LOOPBACK
        ) as client,
    ):
        warm_up(zarr.open_array(warming)[:WARMING], kernel)
        client.run(_count_visits)
        runs = [_job(client, kernel, rows, *each, f"{folder}/{number}.zarr") for number, each in enumerate(work)]
        gc.collect()
        time.sleep(1)
        before = time.process_time()
        time.sleep(IDLE)
        idle = (time.process_time() - before) / IDLE
        for run in runs:
            run.memory, run.idle = runner_for(client).memory, idle
        return runs


def _job(client, kernel, rows, points, floor, seed, out):
    first_workers = set(client.nthreads())
    gc.collect()
    run, before, began = SimpleNamespace(workers=len(first_workers)), _counters(client), time.perf_counter()
    with dmrhbe.build(points, kernel, replicate=False, seed=seed) as index:
        estimate = index.all_pairs(leave_one_out=True, floor=floor, seed=seed, out=out, progress=False)
        run.seconds = time.perf_counter() - began
        run.tasks, run.serial, run.sent, run.working, routed, visits, digests = _counters(client) - before
        run.points, run.shards = index.shape[0], len(index.describe()["shards"])
    run.visits, run.digest_bytes, run.report = visits / routed, digests / routed, estimate.report
    run.evaluations = estimate.report["work"]["evaluations"] / len(estimate)
    for name in ("value", "log_value", "relative_stderr"):
        setattr(run, name, getattr(estimate, name)[rows])
    peaks = client.run(_peak_bytes)
    run.peak, run.client_peak, run.deaths = max(peaks.values()), _peak_bytes(), len(first_workers - set(peaks))
    return run


def _peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _counters(client):
    """Tasks, this process's seconds, and the workers' counters. The scheduler and the nannies run in this process."""

    def on_worker(dask_worker):
        return [dask_worker.transfer_outgoing_bytes_total, time.process_time(), *getattr(dask_worker, "tally", [0] * 3)]

    tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    return np.array([tasks, time.process_time(), *np.sum(list(client.run(on_worker).values()), axis=0)])


def _count_visits(dask_worker):
    """Sum over the queries that leave their home shards: 1, their visits, and the bytes of the digest."""
    dask_worker.tally, routed = np.zeros(3), CellSteps.plan_visits

    def counting(steps, digest, batch, *args):
        visits, sums = routed(steps, digest, batch, *args)
        get_worker().tally += len(batch), sum(len(visit.which) for visit in visits), len(batch) * sizeof(digest)
        return visits, sums

    CellSteps.plan_visits = counting
