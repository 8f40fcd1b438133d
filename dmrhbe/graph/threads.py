"""Tasks on Dask's threaded scheduler. They wait until a result is wanted, and then run as one graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.threaded
import psutil
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from dmrhbe.formats.sources import Part
from dmrhbe.graph.runner import Handle, Job, Runner, Steps

WAVE = 32  # jobs a thread in one graph


class Node:
    """A call, and later its value. It lets go of its inputs once it has run."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.call: tuple[Callable[..., Any], tuple[Any, ...]] | None = (function, args)
        self.value: Any = None

    def inputs(self) -> list[Node]:
        args = self.call[1] if self.call else ()
        items = (item for arg in args for item in (arg if isinstance(arg, list) else [arg]))
        return [item for item in items if isinstance(item, Node) and item.call]

    def run(self) -> None:
        if call := self.call:
            self.value, self.call = call[0](*map(_value, call[1])), None


def _value(arg: Any) -> Any:
    return arg.value if isinstance(arg, Node) else [_value(item) for item in arg] if isinstance(arg, list) else arg


class ThreadRunner(Runner):
    workers = 1

    def __init__(self) -> None:
        self.refresh()

    def refresh(self) -> None:
        self.threads = dask.config.get("num_workers", None) or CPU_COUNT
        self.memory = psutil.virtual_memory().total // self.threads

    def submit(self, function: Callable[..., Any], *args: Any, home: int | None = None) -> Handle:
        return Node(function, args)

    def part(self, part: Part, home: int | None = None) -> Handle:
        if isinstance(part, Delayed):
            return Node(partial(part.compute, scheduler="synchronous"), ())
        return Node(part if callable(part) else lambda: part, ())

    def gather(self, handles: Sequence[Handle]) -> list[Any]:
        self._compute(handles, lambda node: None)
        return [handle.value for handle in handles]

    def run(self, jobs: Sequence[Job], done: Callable[[int, Any], None]) -> None:
        waiting: dict[Node, tuple[int, Steps]] = {}

        def advance(number: int, steps: Steps, value: Any) -> None:
            try:
                node = steps.send(value)
                while node.call is None:
                    node = steps.send(node.value)
                waiting[node] = number, steps
            except StopIteration as end:
                done(number, end.value)

        def resume(node: Node) -> None:
            if node in waiting:
                advance(*waiting.pop(node), node.value)

        for first in range(0, len(jobs), WAVE * self.threads):
            for number, job in enumerate(jobs[first : first + WAVE * self.threads], first):
                advance(number, job.steps(0), None)
            while waiting:
                self._compute(list(waiting), resume)

    def delayed(self, handle: Handle) -> Any:
        return dask.delayed(self.gather([handle])[0], traverse=False)

    def _compute(self, wanted: Sequence[Node], finished: Callable[[Node], None]) -> None:
        nodes: dict[str, Node] = {}
        graph, stack = {}, [node for node in wanted if node.call]

        def work(key: str, *_: None) -> None:
            nodes[key].run()

        def after(key: str, *_: Any) -> None:
            finished(nodes.pop(key))

        def key_of(node: Node) -> str:
            return f"dmrhbe-{id(node)}"

        while stack:
            node = stack.pop()
            if (key := key_of(node)) not in nodes:
                nodes[key] = node
                stack += node.inputs()
                graph[key] = Task(key, work, key, *(TaskRef(key_of(each)) for each in node.inputs()))
        # One task needs no other thread.
        get = dask.get if len(graph) == 1 else partial(dask.threaded.get, num_workers=self.threads)
        if graph:
            get(graph, list(graph), callbacks=[(None, None, None, after, None)])
