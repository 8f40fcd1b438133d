"""Which runner serves a caller's `client`."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from dmrhbe.errors import InputError
from dmrhbe.formats.lazy import run_with
from dmrhbe.graph.runner import Runner, current_client, inherited, this_worker
from dmrhbe.graph.threads import ThreadRunner

if TYPE_CHECKING:
    from distributed import Client


def runner_for(client: Client | None) -> Runner:
    """`None` means the current client if there is one, and else threads. Inside a task, its own thread works."""
    # No client can exist before its package is imported, and importing that takes time.
    if client is not None or "distributed" in sys.modules:
        from dmrhbe.graph.cluster import ClusterRunner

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


run_with(lambda tasks: runner_for(None).compute(tasks))
