"""How a worker's memory is shared out, and the refusal of shards that cannot fit in it. All sizes are in bytes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dmrhbe.errors import InputError
from dmrhbe.runtime.runner import Runner

# These are shares of a worker's memory limit.
PAUSE_SHARE = 0.8  # Dask pauses a worker here.
USABLE_SHARE = 0.7  # Our data may take this much, since Dask spills beyond it.
LEAST_SHARE = 0.05  # Even a full worker is taken to have this much room, so that a tiny job is never refused.
RESIDENT_SHARE = 0.35  # Shards stay in memory up to this much.

SHARD_COPIES = 2  # A thread holds this many while it reads a shard or builds its tables, measured in 3 and 100 columns.
ROW_BYTES = 16  # A row's number and weight stay in memory, even where its point is mapped.


def usable_bytes(runner: Runner) -> float:
    """The room for our data on one worker, beside what its process takes for itself."""
    limit = _limit(runner)
    return max(LEAST_SHARE * limit, min(USABLE_SHARE * limit, PAUSE_SHARE * limit - runner.own_memory))


def thread_bytes(runner: Runner) -> float:
    """One thread's share of `usable_bytes`."""
    return usable_bytes(runner) * runner.workers / runner.threads


def resident_bytes(runner: Runner) -> float:
    """The room for shards in one worker's memory. If they need more, all are mapped from disk."""
    return min(RESIDENT_SHARE * _limit(runner), usable_bytes(runner) / 2)


def check_room(runner: Runner, sizes: Sequence[int], point_bytes: int, remedy: str) -> None:
    """Refuse shards of so many rows if they would kill a worker. `remedy` says how to get smaller ones."""
    room, at_once = usable_bytes(runner), math.ceil(min(runner.threads, len(sizes)) / runner.workers)
    largest = sum(sorted(sizes)[-at_once:])
    if (need := SHARD_COPIES * largest * (point_bytes + ROW_BYTES)) > room:
        raise too_large(f"shards of {max(sizes):,} rows", need, room, f"{remedy}, or give the workers more memory")
    if (need := sum(sizes) * ROW_BYTES // runner.workers) > room:
        raise too_large(f"the numbers and weights of {sum(sizes):,} rows", need, room, "add workers or memory")


def too_large(what: str, need: float, room: float, remedy: str) -> InputError:
    return InputError(f"{what} need {need / 1e9:.3g} GB a worker, but {room / 1e9:.3g} GB are free: {remedy}")


def _limit(runner: Runner) -> float:
    return runner.memory * runner.threads / runner.workers
