"""Run tasks alike on a `distributed` cluster and on Dask's threads."""

from __future__ import annotations

import contextlib
import os
import sys
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar, cast

import dask
import numpy as np
from dask.delayed import Delayed

from dmrhbe.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Worker

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
Part = np.ndarray | Callable[[], np.ndarray] | Delayed  # Some rows, or a way to get them on a worker.

RUNS_PER_WORKER = 4  # With fewer runs of neighbouring shards, one worker would get all the dense ones.
OWN_BYTES = 300_000_000  # A worker's process takes this much with no data, once it has loaded our compiled code.

inherited: weakref.WeakSet[Client] = weakref.WeakSet()  # from the parent of a forked process


class Handle(Protocol[T_co]):
    """A task's result, wherever it lies."""

    def result(self) -> T_co: ...


class Runner(ABC):
    """Workers are numbered from 0."""

    client: Client | None = None
    slots: list[int]  # the worker of each thread
    memory: int  # bytes a thread, on the tightest worker
    own_memory = OWN_BYTES  # of a worker's process, apart from its data
    # Where a task may run twice, it can pass this a small value, and gets back the one that its first run passed.
    first_value: Callable[[Any], Any] | None = None

    @property
    def workers(self) -> int:
        return self.slots[-1] + 1

    @property
    def threads(self) -> int:
        return len(self.slots)

    @abstractmethod
    def submit(
        self, function: Callable[..., T], *args: Any, home: int | None = None, pinned: bool = False, rank: int = 0
    ) -> Handle[T]:
        """Arguments that are handles, also within lists and named tuples, arrive as values.

        Tasks of lower `rank` go first. Dask may move a task from its `home`, unless it is `pinned`.
        Only a stage that `as_completed` watches may pin a task.
        """

    @abstractmethod
    def part(self, part: Part, home: int | None = None) -> Handle[np.ndarray]:
        """The rows that `Source.part` stands for."""

    @abstractmethod
    def as_completed(self, stage: Callable[[], Sequence[Handle[T]]], pinned: bool = True) -> Iterator[tuple[int, T]]:
        """Yield the number and the value of each handle as it ends. `stage` submits the work that is left.

        Where tasks are `pinned` and the workers change, the rest is cancelled and `stage` is called again.
        """

    def collect(self, stage: Callable[[], Sequence[Handle[T]]], pinned: bool = True) -> list[T]:
        """Return all values of a short stage, in order."""
        values: dict[int, T] = {}

        def afresh() -> Sequence[Handle[T]]:
            values.clear()
            return stage()

        values.update(self.as_completed(afresh, pinned))
        return [values[number] for number in range(len(values))]

    def gather(self, handles: Sequence[Handle[T]]) -> list[T]:
        return self.collect(lambda: handles, pinned=False)

    @abstractmethod
    def compute(self, tasks: list[Delayed]) -> Sequence[Any]:
        """The values of a reader's tasks, as one graph."""

    def delayed(self, handle: Handle[Any]) -> Delayed:
        """For use in a Dask collection."""
        return cast(Delayed, dask.delayed(self.gather([handle])[0], traverse=False))

    def retry(self, handles: Iterable[Handle[Any]]) -> None:  # noqa: B027
        """Run again those that have failed, as on a disk that was full. A cluster would repeat the error for ever."""

    def refresh(self) -> None:  # noqa: B027
        """Take note of workers that came or went."""

    def spread(self, count: int) -> list[int]:
        """A worker for each of some shards."""
        runs = self.workers * max(1, min(RUNS_PER_WORKER, count // (2 * self.workers)))
        return [number * runs // count % self.workers for number in range(count)]

    def homes(self, handles: Sequence[Handle[Any]]) -> list[int]:
        """Where results lie now, as far as that leaves no worker with more than an even share."""
        return [0] * len(handles)

    def names(self) -> list[str]:
        """Of the workers."""
        return ["this process"]


def this_worker() -> Worker | None:
    """The worker, if this thread is running one of its tasks."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):
            return distributed.get_worker()  # type: ignore[no-any-return]
    return None


def refuse_inherited(client: Client) -> None:
    if client in inherited:
        raise InputError("this Dask client belongs to the parent of a forked process: make a client and an index here")


def current_client() -> Client | None:
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # there is none
            return distributed.default_client()  # type: ignore[no-any-return]
    return None


def _after_fork() -> None:
    if (client := current_client()) is not None:
        inherited.add(client)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def itself(value: T) -> T:
    """As a task, this sends a value once, for many other tasks to share."""
    return value
