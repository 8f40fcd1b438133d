"""The second stage: beside each shard, its own queries walk it and the digest, and emit the visits that are left."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dmrhbe.graph.blocks import Block, for_block
from dmrhbe.graph.sizes import sized
from dmrhbe.methods import local
from dmrhbe.methods.family import Family, Visit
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
    budget: np.ndarray  # and its budget
    query: np.ndarray  # for each visit: its query in `batch`
    shard: np.ndarray
    begun: list[Begun] = field(default_factory=list)  # the blocks that wait for the answers; they stay behind

    @classmethod
    def of(cls, number: int, batch: Batch, visits: list[Visit]) -> Visits:
        shard = np.array([visit.shard for visit in visits], np.int32).repeat([len(visit.which) for visit in visits])
        labels = np.full(len(batch), number, np.int32), np.arange(len(batch), dtype=np.int32)
        return cls(batch, *labels, visits[0].budget, np.concatenate([v.which for v in visits]), shard)._with(
            slice(None)
        )

    def only(self, wanted: np.ndarray) -> Visits:
        return self._with(wanted[self.shard])

    @classmethod
    def join(cls, parcels: list[Visits]) -> Visits:
        parcels = [parcel for parcel in parcels if len(parcel.query)] or parcels[:1]
        firsts = np.cumsum([0, *(len(parcel.batch) for parcel in parcels[:-1])]).tolist()
        columns = [(p.block, p.which, p.budget, p.query + a, p.shard) for p, a in zip(parcels, firsts, strict=True)]
        block, which, budget, query, shard = map(np.concatenate, zip(*columns, strict=True))
        return cls(Batch.join([replace(p.batch, place=None) for p in parcels]), block, which, budget, query, shard)

    def _with(self, visits: np.ndarray | slice) -> Visits:
        """Only these visits, and only their queries."""
        going, query = np.zeros(len(self.batch), bool), self.query[visits]
        going[query] = True
        kept, query = np.flatnonzero(going), (np.cumsum(going, dtype=np.int32) - 1)[query]
        labels = self.block[kept], self.which[kept], self.budget.take(kept, axis=0)
        return Visits(self.batch[kept], *labels, query, self.shard[visits])


def walk_blocks(family: Family, digest: Any, request: Request, recipes: list[list[Any]], after: object) -> Visits:
    """Each recipe is the block's number, its home's number, its `make`, and that function's arguments.

    `after` is only waited for.
    """
    keep_small_arrays()
    begun, parcels, nothing = [], [], np.empty(0, np.int32)
    for number, home, make, shard, tables, *args in recipes:
        block, visits, sums = make(shard, tables, *args), list[Visit](), Sums.zeros(0, request.width)
        if len(block):
            at_home = {home: shard}, {home: tables}
            visits, sums = local.begin(family, *at_home, digest, block.batch, for_block(request, number))
        parcels.append(Visits.of(number, block.batch, visits or [Visit(home, nothing, nothing)]))
        begun.append(Begun(number, replace(block, batch=block.batch[nothing]), sums))
    return replace(Visits.join(parcels), begun=begun)
