"""Answer a batch where every shard is at hand. The graph runs the same steps, spread over workers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dmrhbe.methods.family import Family, Visit
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums

Shards = Sequence[Shard] | Mapping[int, Shard]
Tables = Sequence[Any] | Mapping[int, Any]


def visit(step: Callable[..., Any], shards: Shards, tables: Tables, batch: Batch, sent: Visit, request: Request) -> Any:
    """`first_sums` or `later_sums`, with no copy of the queries if they are the whole batch in order."""
    whole = len(sent.which) == len(batch) and bool((np.diff(sent.which) == 1).all())
    queries = batch if whole else batch[sent.which]
    budget = sent.budget.take(sent.which, axis=0) if sent.shared else sent.budget
    return step(shards[sent.shard], tables[sent.shard], sent.shard, queries, budget, request)


def begin(
    family: Family, shards: Shards, tables: Tables, digest: Any, batch: Batch, request: Request
) -> tuple[list[Visit], Sums]:
    """Make the first visits. Returns the later ones, and the sums so far."""
    first = family.first_visits(digest, batch, request)
    found = [visit(family.first_sums, shards, tables, batch, each, request) for each in first]
    return family.later_visits(digest, batch, first, found, request)


def combine(visits: Sequence[Visit], parts: Iterable[Sums], start: Sums) -> Sums:
    """Add the shards' partial sums, always in the order of the visits."""
    sums = start.copy() if visits else start  # Dask may run this again
    for each, part in zip(visits, parts, strict=True):
        sums.add(each.which, part)
    return sums


def answer(family: Family, shards: Shards, tables: Tables, digest: Any, batch: Batch, request: Request) -> Sums:
    visits, start = begin(family, shards, tables, digest, batch, request)
    return combine(visits, (visit(family.later_sums, shards, tables, batch, each, request) for each in visits), start)
