"""Where a reader's Dask tasks run. Dask's own default would hang in a forked child, or on workers without dmrhbe."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask
from dask.delayed import Delayed

Executor = Callable[[list[Delayed]], Sequence[Any]]

_executors: list[Executor] = [lambda tasks: dask.compute(*tasks)]
_chosen: ContextVar[Executor | None] = ContextVar("executor", default=None)


def run_with(executor: Executor) -> None:
    """For the layer above, which knows the cluster."""
    _executors.append(executor)


@contextmanager
def running_with(executor: Executor) -> Iterator[None]:
    """For a call that has its own client, which need not be the default one."""
    token = _chosen.set(executor)
    try:
        yield
    finally:
        _chosen.reset(token)


def computed(tasks: Iterable[Delayed]) -> Sequence[Any]:
    return (_chosen.get() or _executors[-1])(list(tasks))
