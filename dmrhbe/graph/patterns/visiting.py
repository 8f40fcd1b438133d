"""The stage "visit": answer visits beside their shards, and add the partial sums at home in a fixed order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrhbe.graph.blocks import Finish, Held, T
from dmrhbe.graph.exchange import places_by_key
from dmrhbe.graph.patterns.walking import Visits
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.steps import Steps
from dmrhbe.runtime.allocator import keep_small_arrays
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import rows_at
from dmrhbe.summation.sums import Sums


@sized
@dataclass(frozen=True, eq=False)
class Replies:
    """Partial sums on their way back. In an exchange, each is addressed to its query's block."""

    block: np.ndarray
    which: np.ndarray  # This is the query's place in its block.
    shard: np.ndarray  # This shard gave the sum.
    sums: Sums

    def __getitem__(self, kept: np.ndarray) -> Replies:
        return Replies(self.block[kept], self.which[kept], self.shard[kept], self.sums[kept])

    def only(self, wanted: np.ndarray) -> Replies:
        return self[np.flatnonzero(wanted[self.block])]

    @classmethod
    def join(cls, parcels: list[Replies]) -> Replies:
        columns = zip(*((parcel.block, parcel.which, parcel.shard) for parcel in parcels), strict=True)
        block, which, shard = map(np.concatenate, columns)
        return cls(block, which, shard, Sums.join([parcel.sums for parcel in parcels]))


def answer_visits(steps: Steps, request: Request, inbox: list[Visits], held: list[Held]) -> Replies:
    keep_small_arrays()
    nothing = np.empty(0, np.int32)
    replies = [Replies(nothing, nothing, nothing, Sums.zeros(0, request.width))]
    by_shard = [places_by_key(visits.shard) for visits in inbox]
    for number, shard, tables in held:
        for visits, places in zip(inbox, by_shard, strict=True):
            if number in places:
                query = visits.query[places[number]]
                batch, notes = visits.batch[query], rows_at(visits.notes, query)
                sums, given = steps.visit(shard, tables, number, batch, notes, request), np.int32(number)
                replies.append(Replies(visits.block[query], visits.which[query], np.full(len(query), given), sums))
    return Replies.join(replies)


def finish_blocks(finish: Finish[T], walked: Visits, inbox: list[Replies]) -> list[T]:
    results, by_block = [], [places_by_key(parcel.block) for parcel in inbox]
    for number, block, start in walked.begun:
        replies = Replies.join([p[places.get(number, p.block[:0])] for p, places in zip(inbox, by_block, strict=True)])
        replies, sums = replies[np.argsort(replies.shard, kind="stable")], start.copy()
        sums.add(replies.which, replies.sums)
        results.append(finish(number, block, sums))
    return results
