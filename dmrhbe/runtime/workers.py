"""Watch a cluster's workers, and prepare them and the scheduler. A worker that cannot run a task hangs a job."""

from __future__ import annotations

import contextlib
import logging
import math
import sys
import time
import uuid
import warnings
import weakref
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future, SchedulerPlugin, get_worker
from distributed.utils import sync

from dmrhbe import errors
from dmrhbe.errors import ClusterError, InputError
from dmrhbe.runtime.runner import OWN_BYTES

WARNING_SECONDS = 5.0  # The user is warned once a cluster has had no worker for this long.
POLL_SECONDS = 0.1  # A call that waits for a first worker looks this often.
STALLED_SECONDS = 3.0  # A worker that is paused for this long gets no more work. One that only spills goes on sooner.
SCHEDULER = "the scheduler"  # It unpickles our tasks too, so it is checked like a worker.

_checked: weakref.WeakKeyDictionary[Client, set[str]] = weakref.WeakKeyDictionary()
_own_memory: weakref.WeakKeyDictionary[Client, dict[str, int]] = weakref.WeakKeyDictionary()
_paused_since: weakref.WeakKeyDictionary[Client, dict[str, float]] = weakref.WeakKeyDictionary()


def working_threads(client: Client, look_for_pauses: bool) -> dict[str, int]:
    """Each worker's threads. Dask still lists a stalled worker, so it is left out here, unless all have stalled."""
    threads = client.nthreads() or wait_for_a_worker(client)
    now, paused = time.monotonic(), _paused_since.get(client, {})
    if paused or look_for_pauses:
        paused = _paused_since[client] = {
            address: paused.get(address, now)
            for address, worker in client.scheduler_info(n_workers=-1)["workers"].items()
            if worker["status"] != "running" and not worker["metrics"].get("task_counts", {}).get("executing")
        }
    return {
        address: threads[address] for address in threads if now < paused.get(address, now) + STALLED_SECONDS
    } or threads


def holding_up(client: Client) -> list[str]:
    """The workers that were paused at the last look, if no other has anything to do."""
    paused = _paused_since.get(client, {})
    busy = paused and any(tasks for address, tasks in client.processing().items() if address not in paused)
    return [] if busy else sorted(paused)


def own_memory(client: Client, workers: dict[str, Any]) -> int:
    """The most bytes that a worker takes apart from its data. Each is measured only once, so that plans repeat."""
    known = _own_memory.setdefault(client, {})
    for address in workers.keys() - known.keys():
        metrics, limit = workers[address]["metrics"], workers[address]["memory_limit"] or math.inf
        data = metrics["managed_bytes"] - metrics["spilled_bytes"]["memory"]
        # A worker that lives on above its limit is not held to it, so that limit can only be meant for its data.
        known[address] = 0 if metrics["memory"] > limit else max(OWN_BYTES, metrics["memory"] - data)
    return max((known[address] for address in workers), default=OWN_BYTES)


def wait_for_a_worker(client: Client) -> dict[str, int]:
    """The workers' threads, once there are any."""
    # An adaptive cluster grows only for a task that its scheduler holds.
    task, began, told = client.submit(int, key=f"dmrhbe_wait-{uuid.uuid4().hex}"), time.monotonic(), False
    limit = parse_timedelta(dask.config.get("distributed.scheduler.no-workers-timeout", None))
    while not (threads := client.nthreads()):
        time.sleep(POLL_SECONDS)
        if limit and time.monotonic() > began + limit:
            raise ClusterError(f"the Dask cluster has had no workers for {limit:g} s: see their logs for the cause")
        if not told and time.monotonic() > began + WARNING_SECONDS:
            told, address = True, client.scheduler.address
            warnings.warn(f"the Dask cluster at {address} has no workers: waiting for one to start", stacklevel=2)
    del task
    return threads  # type: ignore[no-any-return]


def failed_on(client: Client, future: Future) -> str | None:
    """The worker on which this task, or one that it needed, raised its error."""

    def blamed(dask_scheduler: Any, key: Any) -> str | None:
        task = getattr(dask_scheduler.tasks.get(key), "exception_blame", None)
        return min(getattr(task, "erred_on", None) or (), default=None)

    return client.run_on_scheduler(blamed, key=future.key)  # type: ignore[no-any-return]


class FreeStrandedTasks(SchedulerPlugin):
    """Let a task of ours run anywhere once it has had to wait for a worker.

    Its home is only a preference. But when a worker of another address joins, Dask passes over every task that has one.
    """

    name, idempotent = "dmrhbe-free-stranded-tasks", True

    def start(self, scheduler: Any) -> None:  # type: ignore[override]
        self._scheduler = scheduler

    def transition(self, key: Any, start: str, finish: str, *args: Any, **kwargs: Any) -> None:
        if finish == "no-worker" and str(key).startswith("dmrhbe_") and self._scheduler.tasks[key].loose_restrictions:
            self._scheduler.set_restrictions({key: []})


class KeepFirstValues(SchedulerPlugin):
    """Serve `first_value`. The scheduler keeps a value with its task, so it lasts for as long as the lineage."""

    name, idempotent = "dmrhbe-keep-first-values", True

    def start(self, scheduler: Any) -> None:  # type: ignore[override]
        def first(key: str, value: Any) -> Any:
            if (task := scheduler.tasks.get(key)) is None:  # The task was cancelled.
                return value
            task.metadata = {self.name: value} | (task.metadata or {})
            return task.metadata[self.name]

        scheduler.handlers["dmrhbe_first_value"] = first


def first_value(value: Any) -> Any:
    """Inside a task, return the value that its first run passed here. It must be of JSON's types."""
    worker = get_worker()
    return sync(worker.loop, worker.scheduler.dmrhbe_first_value, key=worker.get_current_task(), value=value)


def check_workers(client: Client, addresses: list[str]) -> None:
    """Check the version of each worker that is new, and prepare it and the scheduler for our tasks."""

    def version() -> str | Exception:  # nested, so that it travels by value to a process without this package
        try:
            return str(__import__("dmrhbe", fromlist=["build"]).__version__)
        except Exception as error:
            return ImportError(f"{type(error).__name__}: {error}")

    checked, answers = _checked.setdefault(client, set()), {}
    if SCHEDULER not in checked:
        answers[SCHEDULER] = client.run_on_scheduler(version)
    if new := [address for address in addresses if address not in checked]:
        with contextlib.suppress(KeyError):  # one has gone already, and the next look will find the others
            answers |= client.run(version, workers=new, on_error="ignore")
    ours = sys.modules["dmrhbe"].__version__
    for name, answer in answers.items():
        who = name if name == SCHEDULER else f"the worker {name}"
        if isinstance(answer, Exception):
            raise InputError(f"{who} cannot import dmrhbe ({answer}): install dmrhbe {ours} in its environment")
        if answer != ours:
            raise InputError(f"{who} has dmrhbe {answer}, but this process has {ours}: install the same on both")
    if new:  # They may belong to a new scheduler, to which the client has reconnected.
        client.register_plugin(FreeStrandedTasks())
        client.register_plugin(KeepFirstValues())
        with contextlib.suppress(KeyError):
            client.run(_mute_our_errors, workers=new, on_error="ignore")
    checked.update(answers)


def _mute_our_errors() -> None:
    """The caller gets such an error once. The worker would log a traceback for every task that met the bad input."""
    logging.getLogger("distributed.worker").addFilter(_is_not_our_error)


def _is_not_our_error(record: logging.LogRecord) -> bool:
    if not str(record.msg).startswith("Compute Failed"):
        return True
    raised = [text.partition("(")[0] for text in record.args or () if isinstance(text, str)]
    return not any(isinstance(getattr(errors, name, None), type) for name in raised)
