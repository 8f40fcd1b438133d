"""Tasks on a `distributed` cluster. Each is seeded and has a lineage, so Dask redoes what a dead worker held."""

from __future__ import annotations

import contextlib
import queue
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import dask
import distributed
import numpy as np
from dask.delayed import Delayed

from dmrhbe.errors import InputError
from dmrhbe.graph.runner import Handle, Job, Runner, Steps, refuse_closed
from dmrhbe.storage.sources import Part

PREFIX = "dmrhbe"
LANES = 2  # jobs in flight a thread: one computes while the next is on its way

_prepared: weakref.WeakSet[distributed.Client] = weakref.WeakSet()


def current_client(client: Any) -> distributed.Client | None:
    if client is None:
        with contextlib.suppress(ValueError):  # there is none
            return distributed.default_client()
    elif not isinstance(client, distributed.Client):
        raise InputError(f"client must be a distributed.Client or None, not {client!r}")
    return client


def _forbid_stealing() -> None:
    """A stolen task drags its shard along. A strict pin would stop that too, but it hangs once its worker is gone."""
    getattr(distributed.stealing, "fast_tasks", set()).add(PREFIX)


class ClusterRunner(Runner):
    def __init__(self, client: distributed.Client) -> None:
        self.client = client
        self.refresh()
        if client not in _prepared:
            client.run_on_scheduler(_forbid_stealing)
            _prepared.add(client)

    def refresh(self) -> None:
        refuse_closed(self)
        while not (threads := self.client.nthreads()):
            self.client.wait_for_workers(1)
        self.addresses = sorted(threads)
        self.slots = [number for number, address in enumerate(self.addresses) for _ in range(threads[address])]
        self.workers, self.threads = len(threads), len(self.slots)

    @property
    def memory(self) -> int:  # type: ignore[override]
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        return min(((w["memory_limit"] or 1 << 50) // w["nthreads"] for w in workers), default=1 << 50)

    def submit(self, function: Callable[..., Any], *args: Any, home: int | None = None) -> Handle:
        key = f"{PREFIX}-0-{getattr(function, '__name__', 'read').strip('_')}-{uuid.uuid4().hex}"
        return self.client.submit(function, *args, key=key, **self._near(home))

    def part(self, part: Part, home: int | None = None) -> Handle:
        if isinstance(part, Delayed):
            return self.client.compute(part)
        if callable(part):
            return self.submit(part, home=home)
        # An array in memory travels inside its task: scattered data would die with its worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self.submit(np.asarray, np.ascontiguousarray(part), home=home)

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        return list(self.client.gather(list(handles)))

    def run(self, jobs: Sequence[Job], done: Callable[[int, Any], None]) -> None:
        queues: list[deque[int]] = [deque() for _ in range(self.workers + 1)]  # the last is for any worker
        for number, job in enumerate(jobs):
            queues[-1 if job.home is None else job.home % self.workers].append(number)
        ready: queue.SimpleQueue[str] = queue.SimpleQueue()
        waiting: dict[str, tuple[Handle, int, int, Steps]] = {}

        def start(worker: int) -> None:
            own = queues[worker] or queues[-1]
            if own or any(queues):
                number = own.popleft() if own else max(queues, key=len).pop()
                advance(number, worker, jobs[number].steps(worker), None)

        def advance(number: int, worker: int, steps: Steps, value: Any) -> None:
            try:
                future = steps.send(value)
            except StopIteration as end:
                start(worker)
                done(number, end.value)
                return
            waiting[future.key] = future, number, worker, steps
            future.add_done_callback(lambda finished: ready.put(finished.key))

        try:
            for worker in self.slots * LANES:
                start(worker)
            while waiting:
                future, number, worker, steps = waiting.pop(ready.get())
                advance(number, worker, steps, future.result())
        finally:
            if waiting:
                self.client.cancel([future for future, *_ in waiting.values()])

    def delayed(self, handle: Handle) -> Any:
        return dask.delayed(handle)

    def homes(self, handles: Sequence[Handle]) -> list[int]:
        holders, numbers = self.client.who_has(list(handles)), {a: i for i, a in enumerate(self.addresses)}
        found = [[numbers[a] for a in holders.get(handle.key, ()) if a in numbers] for handle in handles]
        evenly = [place * self.workers // len(handles) for place in range(len(handles))]
        return [even if even in some or not some else min(some) for some, even in zip(found, evenly, strict=True)]

    def names(self) -> list[str]:
        return self.addresses

    def _near(self, home: int | None) -> dict[str, Any]:
        return {} if home is None else {"workers": [self.addresses[home % self.workers]], "allow_other_workers": True}
