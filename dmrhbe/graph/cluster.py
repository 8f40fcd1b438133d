"""Tasks on a `distributed` cluster. Each is seeded and has a lineage, so Dask redoes what a dead worker held."""

from __future__ import annotations

import contextlib
import math
import queue
import time
import uuid
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from typing import Any

import dask
import distributed
import numpy as np
from dask.delayed import Delayed
from distributed import stealing

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import Part
from dmrhbe.graph.allocator import ROOMY
from dmrhbe.graph.runner import Handle, Job, Runner, Steps, refuse_closed

PREFIX = "dmrhbe"
LANES = 2  # jobs in flight a thread: one computes while the next is on its way
ROLL_CALL = 1.0  # seconds between looks for new workers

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
    unstolen: set[str] = getattr(stealing, "fast_tasks", set())
    unstolen.add(PREFIX)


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
        _Dispatch(self, jobs, done).run()

    def admit(self) -> list[int]:
        """Number the workers that have come, first in the places of those that have gone. Returns their new slots."""
        threads, slots = self.client.nthreads(), []
        vacant = [number for number, address in enumerate(self.addresses) if address not in threads]
        addresses = list(self.addresses)
        for address in sorted(threads.keys() - set(addresses)):
            if vacant:
                addresses[vacant.pop()] = address
            else:
                slots += [len(addresses)] * threads[address]
                addresses.append(address)
        self.addresses, self.slots = addresses, self.slots + slots
        self.workers, self.threads = len(addresses), len(self.slots)
        return slots

    def delayed(self, handle: Handle) -> Any:
        return dask.delayed(handle)

    def homes(self, handles: Sequence[Handle]) -> list[int]:
        holders, numbers = self.client.who_has(list(handles)), {a: i for i, a in enumerate(self.addresses)}
        loads, homes, share = [0] * self.workers, [], math.ceil(len(handles) / self.workers)
        for handle in handles:
            found = [numbers[a] for a in holders.get(handle.key, ()) if a in numbers]
            homes.append(next((number for number in sorted(found) if loads[number] < share), -1))
            loads[homes[-1]] += homes[-1] >= 0
        for place in np.flatnonzero(np.array(homes) < 0):
            homes[place] = loads.index(min(loads))
            loads[homes[place]] += 1
        return homes

    def names(self) -> list[str]:
        return self.addresses

    def _near(self, home: int | None) -> dict[str, Any]:
        return {} if home is None else {"workers": [self.addresses[home % self.workers]], "allow_other_workers": True}


class _Dispatch:
    """Keeps some jobs under way for every thread. A lane with no job of its own takes one of the longest queue."""

    def __init__(self, runner: ClusterRunner, jobs: Sequence[Job], done: Callable[[int, Any], None]) -> None:
        self.runner, self.jobs, self.done = runner, jobs, done
        self.queues: defaultdict[int | None, deque[int]] = defaultdict(deque)
        for number, job in enumerate(jobs):
            self.queues[None if job.home is None else job.home % runner.workers].append(number)
        # A job that fans out copies its block for each shard. Two at once would make a small worker spill its tables.
        fanned = len(jobs) > runner.threads and any(job.bound for job in jobs)
        self.lanes = 1 if fanned and runner.memory < ROOMY else LANES
        self.waiting: dict[str, tuple[Handle, int, int, Steps]] = {}
        self.ready: queue.SimpleQueue[str] = queue.SimpleQueue()

    def run(self) -> None:
        try:
            self._open_lanes(self.runner.slots)
            counted = time.monotonic()
            while self.waiting:
                if time.monotonic() > counted + ROLL_CALL:
                    self._open_lanes(self.runner.admit())
                    counted = time.monotonic()
                try:
                    key = self.ready.get(timeout=ROLL_CALL)
                except queue.Empty:
                    continue
                future, number, worker, steps = self.waiting.pop(key)
                self._advance(number, worker, steps, future.result())
        finally:
            if self.waiting and self.runner.client.status == "running":
                self.runner.client.cancel([future for future, *_ in self.waiting.values()])

    def _open_lanes(self, slots: list[int]) -> None:
        for worker in slots * self.lanes:
            self._start(worker)

    def _start(self, worker: int) -> None:
        if own := self.queues[worker] or self.queues[None]:
            number = own.popleft()
        elif others := [each for each in self.queues.values() if each and not self.jobs[each[-1]].bound]:
            number = max(others, key=len).pop()
        else:
            return
        self._advance(number, worker, self.jobs[number].steps(worker), None)

    def _advance(self, number: int, worker: int, steps: Steps, value: Any) -> None:
        try:
            future = steps.send(value)
        except StopIteration as end:
            self._start(worker)
            self.done(number, end.value)
            return
        self.waiting[future.key] = future, number, worker, steps
        ready = self.ready  # the callback may outlive the call, and must not keep the jobs' shards alive
        future.add_done_callback(lambda finished: ready.put(finished.key))
