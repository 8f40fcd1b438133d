"""A call's queries, cut into blocks: the caller's own rows, or the index's points."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dmrhbe.formats.sources import Source, checked_rows
from dmrhbe.graph.loading import deferred, realised, row_numbers
from dmrhbe.graph.runner import Handle
from dmrhbe.graph.shards import Mass, ShardSet, VectorShard
from dmrhbe.graph.sizes import sized
from dmrhbe.methods.coarse import Coarse, sample_size
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family
from dmrhbe.methods.shard import Batch, Shard, norms_of
from dmrhbe.stores.arrays import digest

BLOCK_BYTES = 24 << 20
BLOCKS = 24  # that a call is cut into at least, if they do not get too small
AMPLE = 16384  # rows
INLINE_BYTES = 256 << 10  # of queries in memory, that go inside the task which answers them


@sized
@dataclass(frozen=True, eq=False)
class Block:
    batch: Batch
    rows: np.ndarray  # where its results belong
    log_weight: np.ndarray  # log Σa, for each query

    def __getitem__(self, which: np.ndarray) -> Block:
        return Block(self.batch[which], self.rows[which], self.log_weight[which])

    @classmethod
    def join(cls, blocks: list[Block]) -> Block:
        columns = (np.concatenate([getattr(block, name) for block in blocks]) for name in ("rows", "log_weight"))
        return cls(Batch.join([block.batch for block in blocks]), *columns)


class Recipe(NamedTuple):
    """make(*args) gives a block; with a `shard`, make(that shard, its tables, *args)."""

    make: Callable[..., Block]
    args: Callable[[int | None], tuple[Any, ...]]  # given the worker; called only when the block is due
    shard: int | None = None


class Queries(ABC):
    """Blocks depend on the data alone, not on the cluster, and so do the results."""

    count: int
    dtype: np.dtype
    lazy = False

    @abstractmethod
    def recipes(self, family: Family) -> list[Recipe]: ...

    @abstractmethod
    def pick(self, numbers: np.ndarray) -> Handle:
        """A block of these queries, in this order."""

    def pick_crews(self, numbers: np.ndarray, family: Family) -> Handle:
        """As `pick`, but each query leads its crew."""
        raise NotImplementedError

    @abstractmethod
    def largest_norm(self) -> float: ...

    @abstractmethod
    def identity(self) -> Any:
        """Differs where the queries do."""

    def _block_rows(self, shards: ShardSet, family: type[Family] | Family = Family) -> int:
        # Blocks grow with the shards, or a billion queries would swamp the scheduler with tasks.
        room = max(BLOCK_BYTES, max(facts.nbytes for facts in shards.facts) // 16)
        most = room // (shards.d * self.dtype.itemsize + 8 * len(shards.handles) // family.crew + 100)
        least = max(Family.fewest, min(family.fewest, self.count // 4))
        even = -(-self.count // BLOCKS)
        # Past AMPLE, rows gain little, and the last block keeps the other threads waiting.
        return max(1, min(most, max(least, min(even, math.isqrt(even * AMPLE)))))


class Given(Queries):
    def __init__(self, source: Source, shards: ShardSet) -> None:
        self.source, self.shards, self.runner = source, shards, shards.runner
        self.count, self.dtype, self.lazy = source.shape[0], source.dtype, source.lazy
        self.bounds = source.bounds(self._block_rows(shards))

    def recipes(self, family: Family) -> list[Recipe]:
        def recipe(start: int, stop: int) -> Recipe:
            return Recipe(_given_block, lambda home: self._arguments(start, stop, home))

        rows = self._block_rows(self.shards, family)
        if not isinstance(family, Exact) and self.count >= AMPLE and self._in_memory():
            return self._grouped(-(-self.count // rows))
        # Even a small call keeps two threads busy. An exact sum does so by shard.
        bounds = self.source.bounds(rows if isinstance(family, Exact) else min(rows, max(32, -(-self.count // 2))))
        return [recipe(start, stop) for start, stop in itertools.pairwise(bounds)]

    def pick(self, numbers: np.ndarray) -> Handle:
        block, parts = np.searchsorted(self.bounds, numbers, side="right") - 1, []
        for number in np.unique(block):
            start, stop = self.bounds[number : number + 2]
            parts.append(self._beside(_given_rows, start, stop, numbers[block == number] - start))
        return self.runner.submit(_reordered, parts, block)

    def largest_norm(self) -> float:
        return float(max(self._survey(_largest_norm)))

    def identity(self) -> Any:
        return self._survey(_digest)

    def _in_memory(self) -> bool:
        return not self.lazy and isinstance(self.source.part(0, 1), np.ndarray)

    def _grouped(self, blocks: int) -> list[Recipe]:
        """Blocks of near queries, which draw the same cells. Stored queries are grouped by `partition` instead."""
        points, scale, rng = self.source.read(), self.shards.scale, np.random.default_rng(self.shards.seed)
        sample = points[rng.integers(self.count, size=min(self.count, sample_size(blocks)))]
        block = Coarse.fit(sample, scale, blocks, self.shards.seed).assign(points, np.arange(self.count))
        rest = (0, self.source.name, self.dtype, self.shards.mass.log_total)

        def recipe(rows: np.ndarray) -> Recipe:
            return Recipe(_given_block, lambda home: (self.runner.part(points[rows], home), rows[:, None], *rest))

        groups = np.split(np.argsort(block, kind="stable"), np.cumsum(np.bincount(block))[:-1])
        return [recipe(rows) for rows in groups if len(rows)]

    def _arguments(self, start: int, stop: int, home: int | None, inline: int = INLINE_BYTES) -> tuple[Any, ...]:
        source, points = self.source, self.source.part(start, stop)
        if not (isinstance(points, np.ndarray) and points.nbytes <= inline):
            points = deferred(self.runner, source, start, stop, home)
        rows = source.row_numbers and source.row_numbers.part(start, stop)
        return points, rows, start, source.name, source.dtype, self.shards.mass.log_total

    def _beside(self, function: Callable[..., Any], start: int, stop: int, *args: Any) -> Any:
        """Where the rows are: here, if they are in memory."""
        arguments = self._arguments(start, stop, None, inline=1 << 62)
        if isinstance(arguments[0], np.ndarray):
            return function(*args, *arguments)
        return self.runner.submit(function, *args, *arguments)

    def _survey(self, function: Callable[..., Any]) -> list[Any]:
        found = [self._beside(function, start, stop) for start, stop in itertools.pairwise(self.bounds)]
        return found if isinstance(found[0], float | str) else self.runner.gather(found)


class Own(Queries):
    """The points, each shard's in the order that suits the family."""

    def __init__(self, shards: ShardSet, leave_one_out: bool) -> None:
        self.shards, self.leave_one_out = shards, leave_one_out
        self.count, self.dtype = sum(shards.sizes), shards.dtype

    def recipes(self, family: Family) -> list[Recipe]:
        def recipe(number: int, start: int, stop: int) -> Recipe:
            args = (family, number, slice(start, stop), mass, self.leave_one_out)
            return Recipe(_ordered_block, lambda home: args, number)

        recipes, rows, mass = [], self._block_rows(self.shards, family), self.shards.mass
        for number, size in enumerate(self.shards.sizes):
            starts = np.linspace(0, size, -(-size // rows), endpoint=False).astype(int) // family.crew * family.crew
            edges = [*np.unique(starts).tolist(), size]
            recipes += [recipe(number, start, stop) for start, stop in itertools.pairwise(edges)]
        return recipes

    def pick(self, numbers: np.ndarray) -> Handle:
        return self._picked(numbers, 1, lambda number: (_picked_block, self.shards.handles[number]))

    def pick_crews(self, numbers: np.ndarray, family: Family) -> Handle:
        shards, tables = self.shards.handles, self.shards.tables(family).handles
        return self._picked(numbers, family.crew, lambda number: (_crews_block, shards[number], tables[number], family))

    def largest_norm(self) -> float:
        return self.shards.largest_norm()

    def identity(self) -> Any:
        return "the points, each left out" if self.leave_one_out else "the points"

    def _picked(self, numbers: np.ndarray, rows_each: int, task: Callable[[int], tuple[Any, ...]]) -> Handle:
        shards, runner, parts = self.shards, self.shards.runner, []
        edges, mass = np.cumsum([0, *shards.sizes]), shards.mass
        shard = np.searchsorted(edges, numbers, side="right") - 1
        for number in np.unique(shard).tolist():
            args = (number, numbers[shard == number] - edges[number], mass, self.leave_one_out)
            parts.append(runner.submit(*task(number), *args, home=shards.homes[number]))
        return runner.submit(_reordered, parts, shard.repeat(rows_each))


def _given_block(points: Any, rows: Any, start: int, name: str, dtype: np.dtype, log_weight: float) -> Block:
    block = checked_rows(realised(points), start, name, dtype)
    return Block(Batch.of(block), row_numbers(rows, start, len(block)), np.full(len(block), log_weight))


def _given_rows(which: np.ndarray, *arguments: Any) -> Block:
    return _given_block(*arguments)[which]


def _largest_norm(*arguments: Any) -> float:
    return float(norms_of(_given_block(*arguments).batch.points).max())


def _digest(*arguments: Any) -> str:
    block = _given_block(*arguments)
    return digest(block.batch.points, block.rows)


def _ordered_block(shard: Shard, tables: Any, family: Family, number: int, span: slice, *rest: Any) -> Block:
    order, places = family.query_order(tables), np.arange(span.start, span.stop, dtype=np.int32)
    return _own_block(shard, number, places if order is None else order[span], places, *rest)


def _crews_block(shard: Shard, tables: Any, family: Family, number: int, positions: np.ndarray, *rest: Any) -> Block:
    order, crew = family.query_order(tables), family.crew
    assert order is not None
    found = np.flatnonzero(np.isin(order, positions, kind="table"))
    leaders = found[np.argsort(order[found])][np.argsort(np.argsort(positions)), None]
    places = np.minimum(leaders // crew * crew + (leaders + np.arange(crew)) % crew, len(order) - 1).ravel()
    return _own_block(shard, number, order[places], places.astype(np.int32), *rest)


def _picked_block(shard: Shard, number: int, positions: np.ndarray, *rest: Any) -> Block:
    return _own_block(shard, number, positions, None, *rest)


def _own_block(
    shard: Shard, number: int, positions: np.ndarray, places: np.ndarray | None, mass: Mass, leave_one_out: bool
) -> Block:
    count, weights = len(positions), shard.plain_weights if isinstance(shard, VectorShard) else shard.weights
    left_out = positions.astype(np.int32) if leave_one_out else np.full(count, -1, np.int32)
    batch = Batch(shard.points.take(positions, axis=0), np.full(count, number, np.int32), left_out, places)
    log_weight = mass.log_without(1.0 if weights is None else weights[positions]) if leave_one_out else mass.log_total
    return Block(batch, shard.rows[positions], np.full(count, log_weight))


def _reordered(parts: list[Block], group: np.ndarray) -> Block:
    """Undo a stable sort by group."""
    return Block.join(parts)[np.argsort(np.argsort(group, kind="stable"))]
