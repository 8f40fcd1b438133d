"""Run tasks alike on a `distributed` cluster and on Dask's threads."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import Part

Handle = Any  # a task's result, wherever it lies

# Yields a handle to get its value, and so may shape its later tasks by it. Yielding is what makes tasks run.
Steps = Generator[Handle, Any, Any]


class Job(NamedTuple):
    steps: Callable[[int], Steps]  # given the worker that should do the job
    home: int | None = None  # the worker that it suits best
    bound: bool = False  # it runs at home whoever takes it, so taking it would only crowd that worker


class Runner(ABC):
    """Workers are numbered from 0. A task with a `home` runs there for as long as that worker lives."""

    client: Any = None
    workers: int
    threads: int  # in all
    memory: int  # bytes a thread, on the tightest worker

    @staticmethod
    def of(client: Any) -> Runner:
        """`None` means the current client if there is one, and else threads."""
        # No client can exist before its package is imported, and importing that takes time.
        if client is not None or "distributed" in sys.modules:
            from dmrhbe.graph.cluster import ClusterRunner, current_client

            if (client := current_client(client)) is not None:
                return ClusterRunner(client)
        from dmrhbe.graph.threads import ThreadRunner

        return ThreadRunner()

    @abstractmethod
    def submit(self, function: Callable[..., Any], *args: Any, home: int | None = None) -> Handle:
        """Arguments that are handles, or lists of them, arrive as values."""

    @abstractmethod
    def part(self, part: Part, home: int | None = None) -> Handle:
        """The rows that `Source.part` stands for."""

    @abstractmethod
    def gather(self, handles: Sequence[Handle]) -> list[Any]: ...

    @abstractmethod
    def run(self, jobs: Sequence[Job], done: Callable[[int, Any], None]) -> None:
        """A few jobs at a time, which bounds memory. `done` gets each job's number and what it returned."""

    @abstractmethod
    def delayed(self, handle: Handle) -> Any:
        """For use in a Dask collection."""

    def refresh(self) -> None:  # noqa: B027
        """Take note of workers that came or went."""

    def homes(self, handles: Sequence[Handle]) -> list[int]:
        """Where results lie now, as far as that leaves no worker with more than an even share."""
        return [0] * len(handles)

    def names(self) -> list[str]:
        """Of the workers."""
        return ["this process"]


def refuse_closed(runner: Runner) -> None:
    if runner.client is not None and runner.client.status not in ("running", "connecting"):
        raise InputError("the Dask client is closed, and an index lives on its workers: build or load it again")
