"""Tell Dask how large our results are. It spills and places tasks by this, and sees 56 bytes in any dataclass."""

from __future__ import annotations

from typing import TypeVar

from dask.sizeof import sizeof

from dmrhbe.graph.steps import Visit
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums

Kind = TypeVar("Kind", bound=type)


def sized(kind: Kind) -> Kind:
    """Count an instance as the sum of its fields. Also a class decorator."""
    sizeof.register(kind)(lambda value: sum(map(sizeof, vars(value).values())))
    return kind


for _kind in (Batch, Shard, Sums):
    sized(_kind)


@sizeof.register(Visit)
def _visit_bytes(visit: Visit) -> int:
    return visit.which.nbytes + (0 if visit.shared else visit.notes.nbytes)
