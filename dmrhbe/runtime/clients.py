"""Which runner serves a caller's `client`."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from dask.delayed import Delayed

from dmrhbe.errors import InputError
from dmrhbe.runtime.runner import Runner, current_client, inherited, this_worker
from dmrhbe.runtime.threads import ThreadRunner

if TYPE_CHECKING:
    from distributed import Client

_reader: ContextVar[Runner | None] = ContextVar("reader", default=None)


def runner_for(client: Client | None) -> Runner:
    """`None` means the current client if there is one, and else threads. Inside a task, its own thread works."""
    # No client can exist before its package is imported, and importing that takes time.
    if client is not None or "distributed" in sys.modules:
        from dmrhbe.runtime.cluster import ClusterRunner

        if (client := _usable(client)) is not None:
            return ClusterRunner(client)
    return ThreadRunner()


def _usable(client: Client | None) -> Client | None:
    from distributed import Client

    if client is not None and not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client or None, not {client!r}")
    if this_worker() is not None:  # tasks that wait for other tasks can take up every thread
        return None
    if client is None and (client := current_client()) in inherited:
        return None
    return client


@contextmanager
def reading_on(runner: Runner) -> Iterator[None]:
    """Have `computed` use a call's own runner, whose client need not be the default one."""
    token = _reader.set(runner)
    try:
        yield
    finally:
        _reader.reset(token)


def computed(tasks: Iterable[Delayed]) -> Sequence[Any]:
    """Run a reader's tasks. Dask's own default would hang in a forked child, or on workers without dmrhbe."""
    return (_reader.get() or runner_for(None)).compute(list(tasks))
