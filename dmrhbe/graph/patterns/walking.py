"""The stage "walk": queries walk their home shard and the digest, which tells what other shards they must visit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dmrhbe.graph.blocks import Block, BlockTask, for_block
from dmrhbe.graph.patterns import local
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.steps import Steps, Visit
from dmrhbe.runtime.allocator import keep_small_arrays
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, rows_at
from dmrhbe.summation.sums import Sums


class Begun(NamedTuple):
    """A block that has walked, and waits for the answers to its visits."""

    number: int
    block: Block  # Its points have been dropped.
    sums: Sums


@sized
@dataclass(frozen=True, eq=False)
class Visits:
    """Queries on their way to the shards that they visit. A query is held once, however many shards it visits.

    `block`, `which` and `notes` have an entry for each query. `query` and `shard` have one for each visit.
    """

    batch: Batch
    block: np.ndarray  # This is the number of the query's block.
    which: np.ndarray  # This is its place in that block.
    notes: np.ndarray
    query: np.ndarray  # This is the place of the visit's query in `batch`.
    shard: np.ndarray
    begun: list[Begun] = field(default_factory=list)  # These stay at home when the visits are sent.

    @classmethod
    def of(cls, number: int, batch: Batch, visits: list[Visit]) -> Visits:
        shard = np.array([visit.shard for visit in visits], np.int32).repeat([len(visit.which) for visit in visits])
        labels = np.full(len(batch), number, np.int32), np.arange(len(batch), dtype=np.int32)
        return cls(batch, *labels, visits[0].notes, np.concatenate([v.which for v in visits]), shard)._with(slice(None))

    def only(self, wanted: np.ndarray) -> Visits:
        return self._with(wanted[self.shard])

    @classmethod
    def join(cls, parcels: list[Visits]) -> Visits:
        parcels = [parcel for parcel in parcels if len(parcel.query)] or parcels[:1]
        firsts = np.cumsum([0, *(len(parcel.batch) for parcel in parcels[:-1])]).tolist()
        columns = [(p.block, p.which, p.notes, p.query + a, p.shard) for p, a in zip(parcels, firsts, strict=True)]
        block, which, notes, query, shard = map(np.concatenate, zip(*columns, strict=True))
        return cls(Batch.join([replace(p.batch, place=None) for p in parcels]), block, which, notes, query, shard)

    def _with(self, visits: np.ndarray | slice) -> Visits:
        """Keep only these visits, and only the queries that make them."""
        going, query = np.zeros(len(self.batch), bool), self.query[visits]
        going[query] = True
        kept, query = np.flatnonzero(going), (np.cumsum(going, dtype=np.int32) - 1)[query]
        labels = self.block[kept], self.which[kept], rows_at(self.notes, kept)
        return Visits(self.batch[kept], *labels, query, self.shard[visits])


def walk_blocks(
    steps: Steps, digest: Any, request: Request, numbers: list[int], tasks: list[BlockTask], after: object
) -> Visits:
    """Make the blocks of these numbers, and walk each through its home shard. `after` only delays the task."""
    keep_small_arrays()
    begun, parcels, nothing = [], [], np.empty(0, np.int32)
    for number, task in zip(numbers, tasks, strict=True):
        assert task.home is not None
        block, visits, sums = task.block(), list[Visit](), Sums.zeros(0, request.width)
        if len(block):
            visits, sums = local.begin(steps, [task.home], digest, block.batch, for_block(request, number))
        parcels.append(Visits.of(number, block.batch, visits or [Visit(task.home.number, nothing, nothing)]))
        begun.append(Begun(number, replace(block, batch=block.batch[nothing]), sums))
    return replace(Visits.join(parcels), begun=begun)
