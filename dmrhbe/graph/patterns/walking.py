"""The walk: beside each shard, its own queries walk it and the digest, and emit the visits that are left."""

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
from dmrhbe.summation.shard import Batch
from dmrhbe.summation.sums import Sums


class Begun(NamedTuple):
    number: int
    block: Block  # without its points
    sums: Sums


@sized
@dataclass(frozen=True, eq=False)
class Visits:
    """A parcel whose addresses are shards. A query is in it once, however many of them it visits."""

    batch: Batch
    block: np.ndarray  # for each query: the number of its block,
    which: np.ndarray  # its place there,
    notes: np.ndarray  # and its notes
    query: np.ndarray  # for each visit: its query in `batch`
    shard: np.ndarray
    begun: list[Begun] = field(default_factory=list)  # the blocks that wait for the answers; they stay behind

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
        """Only these visits, and only their queries."""
        going, query = np.zeros(len(self.batch), bool), self.query[visits]
        going[query] = True
        kept, query = np.flatnonzero(going), (np.cumsum(going, dtype=np.int32) - 1)[query]
        labels = self.block[kept], self.which[kept], self.notes.take(kept, axis=0)
        return Visits(self.batch[kept], *labels, query, self.shard[visits])


def walk_blocks(
    steps: Steps, digest: Any, request: Request, numbers: list[int], tasks: list[BlockTask], after: object
) -> Visits:
    """Make the blocks of these numbers, and walk each through its home shard. `after` is only waited for."""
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
