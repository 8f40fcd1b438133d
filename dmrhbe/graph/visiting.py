"""The third stage: answer the visits beside their shards, and add the partial sums, at home, in a fixed order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.graph.allocator import keep_small_arrays
from dmrhbe.graph.blocks import Finish, T
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.walking import Visits
from dmrhbe.methods.family import Family, Request
from dmrhbe.methods.sums import Sums


@sized
@dataclass(frozen=True, eq=False)
class Replies:
    """A parcel of partial sums, whose addresses are blocks."""

    block: np.ndarray
    which: np.ndarray  # the query's place in its block
    shard: np.ndarray  # that gave the sum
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


def answer_visits(family: Family, request: Request, inbox: list[Visits], held: list[list[Any]]) -> Replies:
    """`held` has the number, the shard and the tables of each shard that this task serves."""
    keep_small_arrays()
    nothing = np.empty(0, np.int32)
    replies = [Replies(nothing, nothing, nothing, Sums.zeros(0, request.width))]
    for number, shard, tables in held:
        for visits in inbox:
            if len(kept := np.flatnonzero(visits.shard == number)):
                query, budget = visits.query[kept], visits.budget.take(kept, axis=0)
                sums = family.later_sums(shard, tables, number, visits.batch[query], budget, request)
                replies.append(Replies(visits.block[query], visits.which[query], visits.shard[kept], sums))
    return Replies.join(replies)


def finish_blocks(finish: Finish[T], walked: Visits, inbox: list[Replies]) -> list[T]:
    results = []
    for number, block, start in walked.begun:
        replies = Replies.join([parcel[np.flatnonzero(parcel.block == number)] for parcel in inbox])
        replies, sums = replies[np.argsort(replies.shard, kind="stable")], start.copy()
        sums.add(replies.which, replies.sums)
        results.append(finish(number, block, sums))
    return results
