"""Tasks on Dask's threaded scheduler. They wait until a result is wanted, and then run as one graph."""

from __future__ import annotations

import functools
import os
import queue
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, Generic, cast

import dask
import dask.threaded
import numpy as np
from dask.delayed import Delayed
from dask.order import order
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from dmrhbe.runtime.limits import memory_limit
from dmrhbe.runtime.runner import OWN_BYTES, Handle, Part, Runner, T, this_worker

MAX_CALLS_UNDER_WAY = 64  # Any more calls, from the user's own threads, wait for their turn.

_this_thread = threading.local()


class Node(Generic[T]):
    """A call, and later its value. It lets go of its inputs once it has run."""

    value: T

    def __init__(self, function: Callable[..., T], args: tuple[Any, ...]) -> None:
        self.call: tuple[Callable[..., T], tuple[Any, ...]] | None = (function, args)

    def inputs(self) -> set[Node[Any]]:
        """Return those that have yet to run."""
        return {node for node in _nodes(self.call[1] if self.call else ()) if node.call}

    def result(self) -> T:
        if call := self.call:
            self.value, self.call = call[0](*map(_value, call[1])), None
        return self.value


def _is_record(arg: Any) -> bool:
    return isinstance(arg, tuple) and hasattr(arg, "_fields")


def _nodes(args: Sequence[Any]) -> Iterator[Node[Any]]:
    for arg in args:
        if isinstance(arg, Node):
            yield arg
        elif isinstance(arg, list) or _is_record(arg):
            yield from _nodes(arg)


def _value(arg: Any) -> Any:
    if isinstance(arg, Node):
        return arg.result()
    if isinstance(arg, list):
        return [_value(item) for item in arg]
    return arg._make(map(_value, arg)) if _is_record(arg) else arg


@functools.lru_cache(maxsize=4)
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Each process has its own, as a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "dmrhbe", setattr, (_this_thread, "pooled", True))


@functools.lru_cache(maxsize=1)
def _schedulers(process: int) -> ThreadPoolExecutor:
    """Return the threads on which Dask's scheduler runs, one for each call that is under way."""
    return ThreadPoolExecutor(MAX_CALLS_UNDER_WAY, "dmrhbe-scheduler")


class ThreadRunner(Runner):
    def __init__(self) -> None:
        self.refresh()

    def refresh(self) -> None:
        if worker := this_worker():
            limit = worker.memory_manager.memory_limit or memory_limit()
            self.slots, self.memory = [0], limit // worker.state.nthreads
            self.own_memory = OWN_BYTES // worker.state.nthreads
        else:
            self.slots = [0] * (dask.config.get("num_workers", None) or CPU_COUNT)
            self.memory, self.own_memory = memory_limit() // self.threads, OWN_BYTES

    def submit(
        self, function: Callable[..., T], *args: Any, home: int | None = None, pinned: bool = False, rank: int = 0
    ) -> Handle[T]:
        return Node(function, args)

    def part(self, part: Part, home: int | None = None) -> Handle[np.ndarray]:
        if isinstance(part, Delayed):
            return Node(functools.partial(part.compute, scheduler="synchronous"), ())
        return Node(part if callable(part) else lambda: part, ())

    def as_completed(self, stage: Callable[[], Sequence[Handle[T]]], pinned: bool = True) -> Iterator[tuple[int, T]]:
        graph = _Graph(cast(Sequence[Node[T]], stage()))
        if graph.has_one_task() or (scheduler := self._scheduler()) is dask.get:
            return graph.in_turn()
        return graph.side_by_side(scheduler)

    def compute(self, tasks: list[Delayed]) -> Sequence[Any]:
        return cast(Sequence[Any], dask.compute(*tasks, scheduler=self._scheduler()))

    def _scheduler(self) -> Callable[..., Any]:
        # A call from one of our own tasks, as by a Dask array of scores, would wait for the threads that wait for it.
        if self.threads == 1 or getattr(_this_thread, "pooled", False) or this_worker():
            return dask.get
        return functools.partial(dask.threaded.get, pool=_pool(os.getpid(), self.threads))


class _Graph:
    """The tasks that some wanted nodes need. Only `nodes` refers to a node, so its value goes once it has been used."""

    def __init__(self, wanted: Sequence[Node[Any]]) -> None:
        self.nodes, self.inputs = dict[str, Node[Any]](), dict[str, list[str]]()
        self.numbers = defaultdict[str, list[int]](list)
        for number, node in enumerate(wanted):
            self.numbers[str(id(node))].append(number)
        stack = list(wanted)
        while stack:
            if (key := str(id(node := stack.pop()))) not in self.nodes:
                stack += (inputs := node.inputs())
                self.nodes[key], self.inputs[key] = node, [str(id(each)) for each in inputs]

    def has_one_task(self) -> bool:
        return sum(node.call is not None for node in self.nodes.values()) <= 1

    def in_turn(self) -> Iterator[tuple[int, Any]]:
        """Run the tasks on the calling thread, in Dask's order."""
        places = order(self._tasks()) if len(self.nodes) > 1 else dict.fromkeys(self.nodes, 0)
        for key in sorted(self.nodes, key=places.__getitem__):
            yield from self._finish(key)

    def side_by_side(self, scheduler: Callable[..., Any]) -> Iterator[tuple[int, Any]]:
        """Dask's scheduler returns only at the end, so it runs on a thread of its own, and passes results on."""
        results, left = queue.SimpleQueue[list[tuple[int, Any]] | None](), threading.Event()

        def after(key: str, *_: Any) -> None:
            if left.is_set():
                raise CancelledError
            if found := self._finish(key):
                results.put(found)

        tasks, callbacks = self._tasks(), [(None, None, None, after, None)]
        running = _schedulers(os.getpid()).submit(scheduler, tasks, list(tasks), callbacks=callbacks)
        running.add_done_callback(lambda _: results.put(None))
        try:
            while found := results.get():
                yield from found
        finally:
            left.set()
        running.result()

    def _tasks(self) -> dict[Any, Task]:
        return {key: Task(key, self._work, key, *map(TaskRef, inputs)) for key, inputs in self.inputs.items()}

    def _work(self, key: str, *_: None) -> None:
        self.nodes[key].result()

    def _finish(self, key: str) -> list[tuple[int, Any]]:
        value = self.nodes.pop(key).result()
        return [(number, value) for number in self.numbers.get(key, ())]
