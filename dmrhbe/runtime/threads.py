"""Tasks on Dask's threaded scheduler. They wait until a result is wanted, and then run as one graph."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, cast

import dask
import dask.threaded
import numpy as np
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from dmrhbe.runtime.limits import memory_limit
from dmrhbe.runtime.runner import OWN_BYTES, Handle, Part, Runner, T, this_worker

_this_thread = threading.local()


class Node(Generic[T]):
    """A call, and later its value. It lets go of its inputs once it has run."""

    value: T

    def __init__(self, function: Callable[..., T], args: tuple[Any, ...]) -> None:
        self.call: tuple[Callable[..., T], tuple[Any, ...]] | None = (function, args)

    def inputs(self) -> set[Node[Any]]:
        """Those that have yet to run."""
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
    """One for each process, as a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(threads, "dmrhbe", setattr, (_this_thread, "pooled", True))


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

    def run(
        self, stage: Callable[[], Sequence[Handle[T]]], done: Callable[[int, T], None], pinned: bool = True
    ) -> None:
        nodes: dict[str, Node[Any]] = {}
        numbers: dict[str, list[int]] = {}

        def work(key: str, *_: None) -> None:
            nodes[key].result()

        def after(key: str, *_: Any) -> None:
            value = nodes.pop(key).result()
            for number in numbers.get(key, ()):
                done(number, value)

        graph = _graph(cast(Sequence[Node[T]], stage()), work, nodes, numbers)
        alone = sum(node.call is not None for node in nodes.values()) <= 1
        (dask.get if alone else self._scheduler())(graph, list(graph), callbacks=[(None, None, None, after, None)])

    def compute(self, tasks: list[Delayed]) -> Sequence[Any]:
        return cast(Sequence[Any], dask.compute(*tasks, scheduler=self._scheduler()))

    def _scheduler(self) -> Callable[..., Any]:
        # A call from one of our own tasks, as by a Dask array of scores, would wait for the threads that wait for it.
        if self.threads == 1 or getattr(_this_thread, "pooled", False) or this_worker():
            return dask.get
        return functools.partial(dask.threaded.get, pool=_pool(os.getpid(), self.threads))


def _graph(
    wanted: Sequence[Node[Any]], work: Callable[..., None], nodes: dict[str, Node[Any]], numbers: dict[str, list[int]]
) -> dict[str, Task]:
    """Fills `nodes` and `numbers` by key. Only they refer to a node, so that its value goes when it has been used."""
    graph, stack = {}, list(wanted)
    for number, node in enumerate(wanted):
        numbers.setdefault(str(id(node)), []).append(number)
    while stack:
        node = stack.pop()
        if (key := str(id(node))) not in nodes:
            nodes[key], inputs = node, node.inputs()
            stack += inputs
            graph[key] = Task(key, work, key, *(TaskRef(str(id(each))) for each in inputs))
    return graph
