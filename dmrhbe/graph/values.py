"""Shards for a vector sum. Tables depend on the terms' norms, so each shard takes its values into its weights."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from dmrhbe.formats.sources import Source, checked_rows
from dmrhbe.graph.exchange import exchange
from dmrhbe.graph.loading import deferred, realised
from dmrhbe.graph.shards import ShardSet, VectorShard
from dmrhbe.graph.sizes import sized
from dmrhbe.methods.shard import Shard

PIECE_BYTES = 32 << 20  # of `values`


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
    return shards.changed_to(shards.each(_times_points))


def times_values(shards: ShardSet, values: Source) -> ShardSet:
    """A value travels only to the worker of its own shard."""
    runner, numbers = shards.runner, list(range(len(shards.handles)))
    bounds = values.bounds(PIECE_BYTES // (8 * values.shape[1]))
    readers = runner.spread(len(bounds) - 1)
    asking = shards.each(_asked, numbers, [np.array(bounds)] * len(numbers))
    asked, read = exchange(runner.submit, list(zip(asking, shards.homes, strict=True)), readers), []
    for number, ((start, stop), home) in enumerate(zip(itertools.pairwise(bounds), readers, strict=True)):
        piece = deferred(runner, values, start, stop, home)
        read.append((runner.submit(_read, asked[home], number, piece, start, home=home), home))
    inboxes = exchange(runner.submit, read, shards.homes)
    return shards.changed_to(shards.each(_times_values, numbers, [inboxes[home] for home in shards.homes]))


def _asked(shard: Shard, number: int, bounds: np.ndarray) -> Values:
    pieces = np.searchsorted(bounds, shard.rows, side="right").astype(np.int32) - 1
    return Values(pieces, np.full(len(shard), number, np.int32), shard.rows, np.empty((len(shard), 0)))


def _addressed_to(number: int, inbox: list[Values]) -> Values:
    return Values.join([parcel[np.flatnonzero(parcel.address == number)] for parcel in inbox])


def _read(inbox: list[Values], number: int, piece: object, start: int) -> Values:
    asked, values = _addressed_to(number, inbox), checked_rows(realised(piece), start, "values", np.float64)
    return Values(asked.shard, asked.shard, asked.rows, values.take(asked.rows - start, axis=0))


def _times_values(shard: Shard, number: int, inbox: list[Values]) -> Shard:
    found = _addressed_to(number, inbox)
    values = np.empty_like(found.values)
    values[np.argsort(shard.rows, kind="stable")] = found.values[np.argsort(found.rows, kind="stable")]
    return _with_vectors(shard, values)


def _times_points(shard: Shard) -> Shard:
    return _with_vectors(shard, shard.points)


def _with_vectors(shard: Shard, vectors: np.ndarray) -> Shard:
    summed = shard.times(vectors)
    return VectorShard(summed.points, summed.rows, summed.weights, summed.vectors, shard.weights)
