"""Keep a cluster's workers within their memory while Dask's shuffle runs on them."""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from distributed import Client, Worker, WorkerPlugin
from tornado.ioloop import PeriodicCallback

from dmrhbe.graph.allocator import trim

BUFFER_SHARE = 1 / 20  # of a worker's limit, for each of the shuffle's two buffers
CROWDED = 0.5  # of that limit, from which freed memory goes back to the system
GLANCE = 100  # milliseconds between looks


@contextlib.contextmanager
def thrift(client: Client | None) -> Iterator[None]:
    """Applies also to workers that join or restart meanwhile."""
    if client is None:
        yield
        return
    name = f"dmrhbe-thrift-{uuid.uuid4().hex}"
    client.register_plugin(_Thrift(), name=name)
    try:
        yield
    finally:
        with contextlib.suppress(OSError, RuntimeError):  # a worker or the client is gone, which the shuffle reports
            client.unregister_worker_plugin(name)


def release() -> None:
    """Dask counts what allocators keep for reuse, and a worker that pauses for it would never go on."""
    pa.default_memory_pool().release_unused()
    trim()


class _Thrift(WorkerPlugin):
    def setup(self, worker: Worker) -> None:
        limit = worker.memory_manager.memory_limit or 1 << 60
        # Dask lets 1 GiB wait to be sent, whatever the limit, and reads that setting only when a worker starts.
        buffers = (getattr(worker.plugins.get("shuffle"), f"memory_limiter_{end}", None) for end in ("comms", "disk"))
        self.former: list[tuple[Any, int]] = [(buffer, buffer.limit) for buffer in buffers if buffer is not None]
        for buffer, former in self.former:
            buffer.limit = min(former, int(BUFFER_SHARE * limit))

        # Arrow's own allocator lets only the thread that freed memory give it back.
        self.pool = pa.default_memory_pool()
        pa.set_memory_pool(pa.system_memory_pool())

        def look() -> None:
            if worker.monitor.get_process_memory() > CROWDED * limit:
                release()

        self.timer = PeriodicCallback(look, GLANCE)
        self.timer.start()

    def teardown(self, worker: Worker) -> None:
        self.timer.stop()
        for buffer, former in self.former:
            # Of two shuffles at once, the later found the limit lowered already.
            buffer.limit = max(buffer.limit, former)
        pa.set_memory_pool(self.pool)
        release()
