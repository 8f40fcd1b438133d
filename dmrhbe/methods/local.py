"""Answer a batch where every shard is at hand. The graph runs the same steps, spread over workers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dmrhbe.methods.family import Family, Request, Visit
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.sums import Sums


def sent(batch: Batch, visit: Visit) -> Batch:
    """The visit's queries, with no copy if they are the whole batch in order."""
    whole = len(visit.which) == len(batch) and bool((np.diff(visit.which) == 1).all())
    return batch if whole else batch[visit.which]


def combine(visits: Sequence[Visit], parts: Iterable[Sums], spent: np.ndarray, width: int) -> Sums:
    """Add the shards' partial sums, always in the order of the visits."""
    sums = Sums.zeros(len(spent), width)
    sums.evaluations[:] = spent
    for visit, part in zip(visits, parts, strict=True):
        sums.add(visit.which, part, visit.chance)
    return sums


def answer(
    family: Family, shards: Sequence[Shard], tables: Sequence[Any], atlas: Any, batch: Batch, request: Request
) -> Sums:
    def at(step: Any, visit: Visit) -> Any:
        return step(shards[visit.shard], tables[visit.shard], visit.shard, sent(batch, visit), visit.budget, request)

    scouts = family.scouts(atlas, batch, request)
    visits, spent = family.allot(atlas, batch, scouts, [at(family.pilot, visit) for visit in scouts], request)
    return combine(visits, (at(family.draw, visit) for visit in visits), spent, request.width)
