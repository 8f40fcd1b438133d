"""Where a reader's Dask tasks run. Dask's own default would hang in a forked child, or on workers without dmrhbe."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask
from dask.delayed import Delayed

Executor = Callable[[list[Delayed]], Sequence[Any]]

_executors: list[Executor] = [lambda tasks: dask.compute(*tasks)]


def run_with(executor: Executor) -> None:
    """For the layer above, which knows the cluster."""
    _executors.append(executor)


def computed(tasks: Iterable[Delayed]) -> Sequence[Any]:
    return _executors[-1](list(tasks))
