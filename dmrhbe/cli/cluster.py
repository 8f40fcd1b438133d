"""Where a command's work runs: on threads, on local workers, or on a running cluster."""

from __future__ import annotations

import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import dask
from dask.system import CPU_COUNT

from dmrhbe.errors import ClusterError, InputError

if TYPE_CHECKING:
    from distributed import Client

SMALL_VALUES = 20_000_000  # under this many numbers, starting workers costs more than it saves
RESTART_WAIT = "60s"  # After this long without any worker, the command gives its own cluster up.


@contextmanager
def cluster(options: Namespace, values: int) -> Iterator[Client | None]:
    """A client for a job on so many numbers, or None for threads."""
    workers = options.workers
    if workers is None:
        workers = CPU_COUNT if values >= SMALL_VALUES and CPU_COUNT > 1 else 0
    if workers < 0:
        raise InputError(f"--workers must be 0 or more; got {workers}")
    if options.scheduler is None and workers == 0:
        yield None
        return

    from distributed import Client, LocalCluster

    if options.scheduler is not None:
        try:
            client = Client(options.scheduler)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise ClusterError(f"cannot reach a Dask scheduler at {options.scheduler}: {error}") from error
        with client:
            yield client
        return
    # Whoever reaches a scheduler can run code on it, and by default its dashboard listens on every interface.
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        # By default the cluster gives a worker up if it is away 15 s after a death, even if it has only died again.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "52w"}),
        LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=logging.CRITICAL, **loopback) as local,
        Client(local) as client,
        # The scheduler has started, so this limits only our own wait, and fails no task that waits for a busy worker.
        dask.config.set({"distributed.scheduler.no-workers-timeout": RESTART_WAIT}),
    ):
        yield client
