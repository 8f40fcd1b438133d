"""Run one job on a fresh local cluster, from a fresh client process, and count what it cost. For Linux."""

import logging
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partialmethod
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import zarr
from distributed import Client, get_worker
from dmrhbe.methods.cells.crews import Crews
from harness import WARMING, warm_up

import dmrhbe
from dmrhbe.methods.cells import Cells

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}


def apart(function, *args, **options):
    """In a new process, whose peak memory is then the function's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args, **options).result()


def job(points, kernel, floor, rows, *, workers=2, memory=0, by_cell=False, queries=None, **layout):
    """Build, then all pairs or `queries`, into a store. `by_cell` runs `partition` first, which is timed apart."""
    with (
        tempfile.TemporaryDirectory(dir=Path(points).parent) as folder,
        Client(
            n_workers=workers, threads_per_worker=1, memory_limit=memory, local_directory=folder, **LOOPBACK
        ) as client,
    ):
        run, first_workers = SimpleNamespace(workers=workers), set(client.nthreads())
        warm_up(zarr.open_array(points)[:WARMING], kernel)
        if by_cell:
            began = time.perf_counter()
            dmrhbe.partition(points, f"{folder}/by-cell.zarr", shard_rows=layout.pop("shard_rows", None))
            points, run.partition_seconds = f"{folder}/by-cell.zarr", time.perf_counter() - began
        client.run(_start_tally)

        began, options = time.perf_counter(), {"rtol": 0.1, "floor": floor, "out": f"{folder}/density.zarr"}
        index = dmrhbe.build(points, kernel, **layout)
        before = _counters(client)
        estimate = (
            index.all_pairs(leave_one_out=True, **options) if queries is None else index.query(queries, **options)
        )
        run.seconds = time.perf_counter() - began

        run.tasks, run.sent = _counters(client) - before
        run.evaluations = estimate.report["work"]["evaluations"] / len(estimate)
        run.method, run.attempts = estimate.report["method"], estimate.report["plan"]["attempts"]
        routed, sent_on, visited = sum(client.run(lambda dask_worker: dask_worker.tally).values())
        run.shards_a_query, run.shards_a_block = sent_on / routed, visited / routed
        run.value, run.log_value = estimate.value[rows], estimate.log_value[rows]

        shards, peaks = index.describe()["shards"], client.run(_peak_bytes)
        run.points, run.sizes = index.shape[0], [shard["points"] for shard in shards]
        run.table_bytes, run.tables_moved = sum(s["table_bytes"]["cells"] for s in shards), _tables_moved(client, index)
        run.held = [
            sum(s["bytes"] for s in shards if index._shards.replicated or s["worker"] == name) for name in peaks
        ]
        run.peaks, run.client_peak, run.deaths = list(peaks.values()), _peak_bytes(), len(first_workers - set(peaks))
        return run


def _peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _counters(client):
    """Tasks so far, and bytes sent from worker to worker."""
    sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    return np.array([client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks), sum(sent.values())])


def _tables_moved(client, index):
    staying = {handle.key for handle in index._shards.handles + index._shards.built["cells"].handles}
    logs = client.run(lambda dask_worker: [key for entry in dask_worker.transfer_incoming_log for key in entry["keys"]])
    return len(staying & {key for keys in logs.values() for key in keys})


def _start_tally(dask_worker):
    """Sum over queries: 1, the shards that the query visits, and the shards that its block visits."""
    dask_worker.tally = np.zeros(3)

    def counting(family, allot, atlas, batch, *args):
        visits, spent = allot(family, atlas, batch, *args)
        get_worker().tally += len(batch), sum(len(visit.which) for visit in visits), len(batch) * len(visits)
        return visits, spent

    for family in (Cells, Crews):
        family.allot = partialmethod(counting, family.allot)
