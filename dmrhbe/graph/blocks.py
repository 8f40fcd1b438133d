"""A block of queries, and how a task makes one."""

from __future__ import annotations

import math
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
    """Queries that are answered together. In an exchange, each is addressed to its home shard."""

    batch: Batch
    rows: np.ndarray  # The results belong in these rows of the output.
    log_weight: np.ndarray  # This is log Σa for each query.

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: np.ndarray | slice) -> Block:
        return Block(self.batch[which], self.rows[which], self.log_weight[which])

    def completed(self, sums: Sums) -> tuple[Block, Sums]:
        """Return the whole block and its sums. A subclass adds the queries that it answered beforehand."""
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
    """A `Recipe` as a task receives it. A block with a home is made from that shard and its tables."""

    make: Callable[..., Block]
    args: list[Any]
    home: Held | None = None

    def block(self) -> Block:
        return self.make(*self.args) if self.home is None else self.make(self.home.shard, self.home.tables, *self.args)


class Recipe(NamedTuple):
    """How a task makes a block, which is by make(*args).

    If `shard` is given, it is the home of all the block's queries, and the call is make(shard, tables, *args).
    """

    make: Callable[..., Block]
    args: Callable[[int], list[Any]]  # It returns the arguments for a task on the given worker.
    shard: int | None = None
    rows: int = 0  # The block has about this many queries.


Finish = Callable[[int, Block, Sums], T]  # On the worker, it turns a block's number and sums into a result.


def for_block(request: Request, number: int) -> Request:
    return replace(request, seed=derive(request.seed, number))


class Share(NamedTuple):
    """A selection of a shard's queries: run `number` of `runs` equal runs, which split no query group."""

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
    start: float  # This is the sample's random offset, in [0, 1).
    group: int

    def __call__(self, count: int) -> np.ndarray:
        groups = np.arange(self.start / self.chance, -(-count // self.group), 1 / self.chance).astype(np.int64)
        return _members(groups, self.group, count)


class Spread(NamedTuple):
    """A share of some query groups, spread evenly over them. A larger share begins with the groups of a smaller."""

    share: float
    group: int

    def __call__(self, count: int) -> np.ndarray:
        # Multiples of the golden ratio fill the unit interval evenly, however many are taken.
        order = np.argsort(np.arange(-(-count // self.group)) * (math.sqrt(5) - 1) / 2 % 1)
        return _members(order[: math.ceil(self.share * len(order))], self.group, count)


def _members(groups: np.ndarray, group: int, count: int) -> np.ndarray:
    members = (groups[:, None] * group + np.arange(group)).ravel()
    return members[members < count]


Select = Callable[[int], np.ndarray]
