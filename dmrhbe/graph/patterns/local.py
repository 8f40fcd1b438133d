"""Run a method's steps on the shards that one task holds."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from dmrhbe.graph.blocks import Held
from dmrhbe.graph.steps import Steps, Visit
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, rows_at
from dmrhbe.summation.sums import Sums


def call_on(step: Callable[..., Any], held: Held, batch: Batch, sent: Visit, request: Request) -> Any:
    """Call `Steps.walk` or `Steps.visit`. The queries are not copied if they are the whole batch in order."""
    whole = len(sent.which) == len(batch) and bool((np.diff(sent.which) == 1).all())
    queries = batch if whole else batch[sent.which]
    notes = rows_at(sent.notes, sent.which) if sent.shared and not whole else sent.notes
    return step(held.shard, held.tables, sent.shard, queries, notes, request)


def begin(steps: Steps, held: Sequence[Held], digest: Any, batch: Batch, request: Request) -> tuple[list[Visit], Sums]:
    """Make the walks, whose shards must all be held. Return the visits that are left, and the sums so far."""
    walks, by_number = steps.plan_walks(digest, batch, request), {each.number: each for each in held}
    found = [call_on(steps.walk, by_number[each.shard], batch, each, request) for each in walks]
    return steps.plan_visits(digest, batch, walks, found, request)


def combine(visits: Sequence[Visit], parts: Iterable[Sums], start: Sums) -> Sums:
    """Add the shards' partial sums, always in the order of the visits."""
    sums = start.copy() if visits else start  # Dask may run this again, so its input must not change.
    for each, part in zip(visits, parts, strict=True):
        sums.add(each.which, part)
    return sums


def answer(steps: Steps, held: Sequence[Held], digest: Any, batch: Batch, request: Request) -> Sums:
    """Answer a batch from all shards of an index, in their order."""
    visits, start = begin(steps, held, digest, batch, request)
    return combine(visits, (call_on(steps.visit, held[each.shard], batch, each, request) for each in visits), start)
