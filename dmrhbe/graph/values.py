"""Shards for a vector sum. Tables depend on the terms' norms, so each shard takes its values into its weights."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dmrhbe.formats.sources import Source, checked_rows
from dmrhbe.formats.unchanged import as_first_read, check_piece, first_read, piece_checksums
from dmrhbe.graph.exchange import exchange
from dmrhbe.graph.loading import Remember, deferred, realised
from dmrhbe.graph.mapped import Keep, VectorShard, keeper
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.sizes import sized
from dmrhbe.runtime.budget import thread_bytes, usable_bytes
from dmrhbe.runtime.clients import reading_on
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.shard import Shard

PIECE_BYTES = 32 << 20  # One task reads this much of `values`.
SHARD_SHARE = 1 / 8  # One shard's values may take this much of a thread's usable memory. Making it takes twice that.
ROUND_SHARE = 1 / 4  # The values on their way to a worker may take this much of its usable memory.
ADDRESS_BYTES = 16  # A row of a parcel carries its address, shard and number beside its values.


@sized
@dataclass(frozen=True, eq=False)
class Values:
    """A parcel. Its rows go first to the piece that has their values, and then back to their shards."""

    address: np.ndarray
    shard: np.ndarray
    rows: np.ndarray
    values: np.ndarray  # no columns on the way out

    def __getitem__(self, which: np.ndarray) -> Values:
        return Values(*(column[which] for column in vars(self).values()))

    def only(self, wanted: np.ndarray) -> Values:
        return self[np.flatnonzero(wanted[self.address])]

    @classmethod
    def join(cls, parcels: list[Values]) -> Values:
        return cls(*map(np.concatenate, zip(*(vars(parcel).values() for parcel in parcels), strict=True)))


def times_points(shards: ShardSet) -> ShardSet:
    vector_bytes = shards.d * shards.dtype.itemsize
    keeps = [keeper_of_vectors(shards, vector_bytes)] * len(shards.handles)
    return shards.with_vectors(shards.each(_times_points, keeps), vector_bytes)


def times_values(shards: ShardSet, values: Source) -> ShardSet:
    """A value travels only to the worker of its own shard. Shards that could not hold their values are cut."""
    runner, vector_bytes = shards.runner, 8 * values.shape[1]
    shards = cut_for_vectors(shards, vector_bytes)
    rounds, remember = _rounds(shards, vector_bytes), None
    if runner.client and not isinstance(values.part(0, 1), np.ndarray):  # A lost shard has its values read again.
        if len(rounds) == 1:  # Only one task reads each piece, so it can be held to its own first run.
            remember = runner.first_value
        else:
            with reading_on(runner):
                values = as_first_read(values, first_read(values))
    bounds, keep = values.bounds(PIECE_BYTES // vector_bytes), keeper_of_vectors(shards, vector_bytes)
    readers, homes = runner.spread(len(bounds) - 1), shards.homes
    pieces = [deferred(runner, values, *span, home) for span, home in zip(pairwise(bounds), readers, strict=True)]
    made: dict[int, Handle[Shard]] = {}
    latest: dict[int, Handle[Shard]] = {}  # A worker's next round waits for the last shard made on it.
    for numbers in rounds:
        asking = [
            (
                runner.submit(_asked, shards.handles[i], i, np.array(bounds), latest.get(homes[i]), home=homes[i]),
                homes[i],
            )
            for i in numbers
        ]
        asked = exchange(runner.submit, asking, readers)
        read = [
            (runner.submit(_read, asked[home], number, pieces[number], bounds[number], remember, home=home), home)
            for number, home in enumerate(readers)
        ]
        inboxes = exchange(runner.submit, read, homes)
        for i in numbers:
            made[i] = runner.submit(_times_values, shards.handles[i], i, inboxes[homes[i]], keep, home=homes[i])
            latest[homes[i]] = made[i]
    return shards.with_vectors([made[i] for i in sorted(made)], vector_bytes)


def cut_for_vectors(shards: ShardSet, vector_bytes: int) -> ShardSet:
    return shards.split(max(1, int(SHARD_SHARE * thread_bytes(shards.runner) / vector_bytes)))


def keeper_of_vectors(shards: ShardSet, vector_bytes: int) -> Keep:
    return keeper(shards.runner, sum(shards.sizes) * (shards.d * shards.dtype.itemsize + vector_bytes))


def _rounds(shards: ShardSet, vector_bytes: int) -> list[list[int]]:
    """The shards that get their values together. A worker holds all that come to it in one round."""
    room, rounds = ROUND_SHARE * usable_bytes(shards.runner), defaultdict(list)
    turns, loads = Counter[int](), Counter[int]()
    for number, (home, size) in enumerate(zip(shards.homes, shards.sizes, strict=True)):
        nbytes = size * (vector_bytes + ADDRESS_BYTES)
        if loads[home] and loads[home] + nbytes > room:
            turns[home], loads[home] = turns[home] + 1, 0
        loads[home] += nbytes
        rounds[turns[home]].append(number)
    return list(rounds.values())


def _asked(shard: Shard, number: int, bounds: np.ndarray, after: object) -> Values:
    pieces = np.searchsorted(bounds, shard.rows, side="right").astype(np.int32) - 1
    return Values(pieces, np.full(len(shard), number, np.int32), shard.rows, np.empty((len(shard), 0)))


def _addressed_to(number: int, inbox: list[Values]) -> Iterator[Values]:
    return (parcel[np.flatnonzero(parcel.address == number)] for parcel in inbox)


def _read(inbox: list[Values], number: int, piece: object, start: int, remember: Remember) -> Values:
    asked = Values.join(list(_addressed_to(number, inbox)))
    values = checked_rows(realised(piece), start, "values", np.float64)
    if remember:
        found = piece_checksums({"values": values})
        check_piece(found, remember(found), start, start + len(values))
    return Values(asked.shard, asked.shard, asked.rows, values.take(asked.rows - start, axis=0))


def _times_values(shard: Shard, number: int, inbox: list[Values], keep: Keep) -> Shard:
    values, order = np.empty((len(shard), inbox[0].values.shape[1])), np.argsort(shard.rows, kind="stable")
    rows = shard.rows[order]
    for found in _addressed_to(number, inbox):
        values[order[np.searchsorted(rows, found.rows)]] = found.values
    return with_vectors(shard, values, keep)


def _times_points(shard: Shard, keep: Keep) -> Shard:
    return with_vectors(shard, shard.points, keep)


def with_vectors(shard: Shard, vectors: np.ndarray, keep: Keep) -> Shard:
    summed = shard.times(vectors)
    return keep(VectorShard(summed.points, summed.rows, summed.weights, summed.vectors, shard.weights))
