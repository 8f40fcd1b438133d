"""A block of queries, and how a task makes one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dmrhbe.graph.sizes import sized
from dmrhbe.summation.chance import derive
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums

T = TypeVar("T")


@sized
@dataclass(frozen=True, eq=False)
class Block:
    """As a parcel, its addresses are the queries' home shards."""

    batch: Batch
    rows: np.ndarray  # where its results belong
    log_weight: np.ndarray  # log Σa, for each query

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray | slice) -> Block:
        return Block(self.batch[which], self.rows[which], self.log_weight[which])

    def completed(self, sums: Sums) -> tuple[Block, Sums]:
        """With the queries that were answered before the block was sent on, if there were any."""
        return self, sums

    def only(self, wanted: np.ndarray) -> Block:
        return self[np.flatnonzero(wanted[self.batch.shard])]

    @classmethod
    def join(cls, blocks: list[Block]) -> Block:
        if len(blocks) == 1:
            return blocks[0]
        columns = (np.concatenate([getattr(block, name) for block in blocks]) for name in ("rows", "log_weight"))
        return cls(Batch.join([block.batch for block in blocks]), *columns)


class Held(NamedTuple):
    """A shard with one method's tables for it."""

    number: int
    shard: Shard
    tables: Any


class BlockTask(NamedTuple):
    """A recipe as a task receives it. A block with a home is made from that shard and its tables."""

    make: Callable[..., Block]
    args: list[Any]
    home: Held | None = None

    def block(self) -> Block:
        return self.make(*self.args) if self.home is None else self.make(self.home.shard, self.home.tables, *self.args)


class Recipe(NamedTuple):
    """make(*args) gives a block. With a `shard`, which is the home of all its queries: make(shard, tables, *args)."""

    make: Callable[..., Block]
    args: Callable[[int], list[Any]]  # given the worker
    shard: int | None = None
    rows: int = 0  # about


Finish = Callable[[int, Block, Sums], T]  # turns a block's number and sums into a result, on the worker


def for_block(request: Request, number: int) -> Request:
    return replace(request, seed=derive(request.seed, number))


class Share(NamedTuple):
    """One of some equal runs of a shard's queries, in whole groups."""

    number: int
    runs: int
    group: int

    def __call__(self, count: int) -> np.ndarray:
        groups = -(-count // self.group)
        start, stop = (groups * edge // self.runs * self.group for edge in (self.number, self.number + 1))
        return np.arange(start, min(stop, count))


class Sample(NamedTuple):
    """A systematic sample of a shard's query groups."""

    chance: float
    start: float  # in [0, 1)
    group: int

    def __call__(self, count: int) -> np.ndarray:
        groups = np.arange(self.start / self.chance, -(-count // self.group), 1 / self.chance).astype(np.int64)
        members = (groups[:, None] * self.group + np.arange(self.group)).ravel()
        return members[members < count]


Select = Callable[[int], np.ndarray]
