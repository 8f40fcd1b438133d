"""A call's queries, cut into blocks: the caller's own rows, the index's points, or some of those."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmrhbe.formats.sources import Source, checked_rows
from dmrhbe.graph.blocks import Block, BlockTask, Recipe, Sample, Select, Share
from dmrhbe.graph.exchange import places_by_key, places_of
from dmrhbe.graph.homing import bring_home, in_walking_order
from dmrhbe.graph.loading import deferred, realised, row_numbers
from dmrhbe.graph.mapped import callers_weights
from dmrhbe.graph.shards import Mass, ShardSet
from dmrhbe.graph.steps import Steps
from dmrhbe.graph.tables import Tables
from dmrhbe.runtime.runner import Handle
from dmrhbe.stores.arrays import digest
from dmrhbe.summation.shard import Batch, Shard, norms_of, rows_at

BLOCK_BYTES = 24 << 20  # A block's queries take about so many bytes at most, or more where the shards are large.
BLOCKS = 24  # A call is cut into at least so many blocks, if they do not get too small.
AMPLE = 16384  # Past so many rows, a block's fixed costs hardly count.
FEW = 2048  # Fewer queries go to the shards with no shuffle.
INLINE_BYTES = 256 << 10  # Queries in memory of up to this size go inside the task that answers them.
STRIPE_BYTES = 32 << 20  # Separate queries are sorted together in stripes of this size for each shard, or for four.


class Home(NamedTuple):
    """Queries of one shard, in the method's order: make(shard, tables, *args, select) gives a block of some."""

    shard: int
    rows: int  # It has about so many.
    make: Callable[..., Block]
    args: list[Any]


class Queries(ABC):
    """Blocks depend on the data alone, not on the cluster, and so do the results."""

    shards: ShardSet
    count: int
    dtype: np.dtype
    lazy = False

    def recipes(self, tables: Tables, by_home: bool) -> list[Recipe]:
        """Cut the queries into blocks. With `by_home`, many separate queries are first sorted by home shard."""
        rows, recipes = self._block_rows(tables.steps), []
        for home in self._homes(tables, sample=False):
            runs = -(-home.rows // rows)
            for number in range(runs):
                args = [*home.args, Share(number, runs, tables.steps.group)]
                recipes.append(Recipe(home.make, partial(_same, args), home.shard, home.rows // runs))
        return recipes

    def sample(self, tables: Tables, count: int, seed: int) -> Handle[Block]:
        """Return a fair sample of about so many queries, in the same groups that `recipes` makes."""
        if tables.steps.group == 1:
            return self.pick(np.random.default_rng(seed).choice(self.count, min(count, self.count), replace=False))
        homes, group = {home.shard: home for home in self._homes(tables, sample=True)}, tables.steps.group
        chance, parts = min(1.0, count / sum(home.rows for home in homes.values())), []
        starts = np.random.default_rng(seed).random(len(self.shards.handles))
        for worker, numbers in self.shards.bundles(homes):
            tasks = [
                BlockTask(homes[i].make, [*homes[i].args, Sample(chance, starts[i], group)], tables.held(i))
                for i in numbers
            ]
            parts.append(self.shards.runner.submit(_made, numbers, tasks, home=worker))
        return self.shards.runner.submit(_joined, parts, None)

    @abstractmethod
    def pick(self, numbers: np.ndarray) -> Handle[Block]:
        """Return a block of these queries, counted as they are stored, in this order."""

    def numbers_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the queries whose results go to these rows, numbered as `pick` takes them."""
        return rows

    @abstractmethod
    def largest_norm(self) -> float: ...

    @abstractmethod
    def identity(self) -> Any:
        """Return a value that differs where the queries do."""

    @abstractmethod
    def _homes(self, tables: Tables, sample: bool) -> list[Home]:
        """For a `sample`, a fair part of the queries will do, with at most one entry a shard."""

    def _block_rows(self, steps: Steps) -> int:
        shards = self.shards
        # Blocks grow with the shards, or a billion queries would swamp the scheduler with tasks.
        room = max(BLOCK_BYTES, max(facts.nbytes for facts in shards.facts) // 16)
        notes = steps.note_bytes(sum(shards.sizes)) + 8 * len(shards.handles) // steps.group
        most = room // (shards.d * self.dtype.itemsize + notes + 100)
        least = max(Steps.min_block_rows, min(steps.min_block_rows, self.count // 4))
        even = -(-self.count // BLOCKS)
        # Past AMPLE, rows gain little, and the last block keeps the other threads waiting.
        return max(1, min(most, max(least, min(even, math.isqrt(even * AMPLE)))))

    def _run_rows(self, steps: Steps) -> int:
        """Size a block with no one home. Even a small call keeps two threads busy; an exact sum does so by shard."""
        rows = self._block_rows(steps)
        return rows if steps.splits_by_shard else min(rows, max(32, -(-self.count // 2)))


class Given(Queries):
    def __init__(self, source: Source, shards: ShardSet) -> None:
        self.source, self.shards, self.runner = source, shards, shards.runner
        self.count, self.dtype, self.lazy = source.shape[0], source.dtype, source.lazy
        self.bounds = source.bounds(self._block_rows(Steps()))
        self._first_stripe: list[Handle[Block]] = []

    def recipes(self, tables: Tables, by_home: bool) -> list[Recipe]:
        if by_home and self.count >= FEW:
            return super().recipes(tables, by_home)
        spans = itertools.pairwise(self.source.bounds(self._run_rows(tables.steps)))
        return [Recipe(_given_block, partial(self._arguments, *span)) for span in spans]

    def pick(self, numbers: np.ndarray) -> Handle[Block]:
        block, parts = np.searchsorted(self.bounds, numbers, side="right") - 1, []
        for number in np.unique(block).tolist():
            start, stop = self.bounds[number : number + 2]
            parts.append(self._beside(_given_rows, start, stop, number, numbers[block == number] - start))
        return self.runner.submit(_joined, parts, block)

    def numbers_of(self, rows: np.ndarray) -> np.ndarray:
        if self.source.row_numbers is None:
            return rows
        spans = itertools.pairwise(self.bounds)
        found = [self.runner.submit(_found, self.source.row_numbers.part(a, b), a, rows) for a, b in spans]
        return _in_order_of(rows, self.runner.gather(found))

    def largest_norm(self) -> float:
        return float(max(self._survey(_largest_norm)))

    def identity(self) -> Any:
        return self._survey(_digest)

    def _homes(self, tables: Tables, sample: bool) -> list[Home]:
        spans, sizes, homes = list(itertools.pairwise(self.bounds)), self.shards.sizes, []
        nbytes = self.count * (self.shards.d * self.dtype.itemsize + 28)
        stripes = min(len(spans), math.ceil(nbytes / STRIPE_BYTES / max(4, len(sizes))))
        for stripe in range(1 if sample else stripes):
            some, blocks = spans[stripe::stripes], self._first_stripe
            if stripe or not blocks:
                blocks = bring_home(tables, _given_block, [partial(self._arguments, *span) for span in some], stripe)
            self._first_stripe = self._first_stripe or blocks
            rows = -(-sum(stop - start for start, stop in some) // len(sizes))
            homes += [Home(number, rows, _selected, [block]) for number, block in enumerate(blocks)]
        return homes

    def _arguments(self, start: int, stop: int, home: int | None, inline: int = INLINE_BYTES) -> list[Any]:
        source = self.source
        points: object = source.part(start, stop)
        if not (isinstance(points, np.ndarray) and points.nbytes <= inline):
            points = deferred(self.runner, source, start, stop, home)
        rows = source.row_numbers and source.row_numbers.part(start, stop)
        return [points, rows, start, source.name, source.dtype, self.shards.mass.log_total]

    def _beside(self, function: Callable[..., Any], start: int, stop: int, *args: Any) -> Any:
        """Run a function where the rows are, which is here if they are in memory."""
        arguments = self._arguments(start, stop, None, inline=1 << 62)
        if isinstance(arguments[0], np.ndarray):
            return function(*args, *arguments)
        return self.runner.submit(function, *args, *arguments)

    def _survey(self, function: Callable[..., Any]) -> list[Any]:
        found = [self._beside(function, start, stop) for start, stop in itertools.pairwise(self.bounds)]
        return found if isinstance(found[0], float | str) else self.runner.gather(found)


class Own(Queries):
    """The points, counted shard by shard."""

    def __init__(self, shards: ShardSet, leave_one_out: bool) -> None:
        self.shards, self.leave_one_out = shards, leave_one_out
        self.count, self.dtype, self._edges = sum(shards.sizes), shards.dtype, np.cumsum([0, *shards.sizes])

    def pick(self, numbers: np.ndarray) -> Handle[Block]:
        return self._picked(numbers, None)

    def numbers_of(self, rows: np.ndarray) -> np.ndarray:
        return _in_order_of(rows, self.shards.ask(partial(_found_in_shard, np.unique(rows)), self._edges[:-1].tolist()))

    def largest_norm(self) -> float:
        return self.shards.largest_norm()

    def identity(self) -> Any:
        return "the points, each left out" if self.leave_one_out else "the points"

    def _homes(self, tables: Tables, sample: bool) -> list[Home]:
        common = [tables.steps, self.shards.mass, self.leave_one_out]
        return [Home(number, size, _ordered_block, [number, *common]) for number, size in enumerate(self.shards.sizes)]

    def _by_shard(self, numbers: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Return the shard of each of these points, and for each shard the places in `numbers` of its own."""
        shard = np.searchsorted(self._edges, numbers, side="right") - 1
        return shard, places_by_key(shard)

    def _picked(self, numbers: np.ndarray, rows: np.ndarray | None) -> Handle[Block]:
        shards, mass, (shard, which), parts = self.shards, self.shards.mass, self._by_shard(numbers), []
        for worker, held in shards.bundles(which):
            tasks = []
            for i in held:
                positions, results = numbers[which[i]] - self._edges[i], None if rows is None else rows[which[i]]
                tasks.append(
                    BlockTask(_own_block, [shards.handles[i], i, positions, mass, self.leave_one_out, results])
                )
            parts.append(shards.runner.submit(_made, held, tasks, home=worker))
        return shards.runner.submit(_joined, parts, shard)


class Chosen(Own):
    """Some of the points, by their rows in the caller's order."""

    def __init__(self, shards: ShardSet, leave_one_out: bool, rows: np.ndarray) -> None:
        super().__init__(shards, leave_one_out)
        self.count, self.rows, self._numbers = len(rows), rows, super().numbers_of(rows)

    def recipes(self, tables: Tables, by_home: bool) -> list[Recipe]:
        if self.count >= FEW:
            return super().recipes(tables, by_home)
        runs = np.array_split(np.argsort(self._numbers, kind="stable"), -(-self.count // self._run_rows(tables.steps)))
        return [Recipe(Block.join, partial(_same, [[self.pick(run)]])) for run in runs]

    def pick(self, numbers: np.ndarray) -> Handle[Block]:
        return self._picked(self._numbers[numbers], numbers)

    def numbers_of(self, rows: np.ndarray) -> np.ndarray:
        return rows

    def identity(self) -> Any:
        return [super().identity(), digest(self.rows)]

    def _homes(self, tables: Tables, sample: bool) -> list[Home]:
        common = [self.shards.mass, self.leave_one_out]
        return [
            Home(
                i,
                len(which),
                _chosen_block,
                [tables.steps, [i, self._numbers[which] - self._edges[i], *common, which]],
            )
            for i, which in self._by_shard(self._numbers)[1].items()
        ]


def _same(args: list[Any], worker: int) -> list[Any]:
    return args


def _made(numbers: list[int], tasks: list[BlockTask]) -> dict[int, Block]:
    return {number: task.block() for number, task in zip(numbers, tasks, strict=True)}


def _joined(parts: list[dict[int, Block]], keys: np.ndarray | None) -> Block:
    """Join the blocks in the order of their keys. With `keys`, the queries are arranged to have those keys."""
    blocks = {key: block for part in parts for key, block in part.items()}
    block = Block.join([blocks[key] for key in sorted(blocks) if len(blocks[key])] or [blocks[min(blocks)]])
    return block if keys is None else block[np.argsort(np.argsort(keys, kind="stable"))]


def _found(stored: Any, first: int, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = realised(stored).ravel()
    positions = np.flatnonzero(np.isin(rows, wanted))
    return rows[positions], positions + first


def _found_in_shard(wanted: np.ndarray, shard: Shard, first: int) -> tuple[np.ndarray, np.ndarray]:
    return _found(shard.rows, first, wanted)


def _in_order_of(rows: np.ndarray, found: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    held, numbers = map(np.concatenate, zip(*found, strict=True))
    return numbers[places_of(rows, held)]


def _given_block(points: Any, rows: Any, start: int, name: str, dtype: np.dtype, log_weight: float) -> Block:
    block = checked_rows(realised(points), start, name, dtype)
    return Block(Batch.of(block), row_numbers(rows, start, len(block)), np.full(len(block), log_weight))


def _given_rows(key: int, which: np.ndarray, *arguments: Any) -> dict[int, Block]:
    return {key: _given_block(*arguments)[which]}


def _largest_norm(*arguments: Any) -> float:
    return float(norms_of(_given_block(*arguments).batch.points).max())


def _digest(*arguments: Any) -> str:
    block = _given_block(*arguments)
    return digest(block.batch.points, block.rows)


def _selected(shard: Shard, tables: Any, block: Block, select: Select) -> Block:
    return block[select(len(block))]


def _chosen_block(shard: Shard, tables: Any, steps: Steps, args: list[Any], select: Select) -> Block:
    return _selected(shard, tables, in_walking_order(steps, tables, _own_block(shard, *args)), select)


def _ordered_block(
    shard: Shard, tables: Any, number: int, steps: Steps, mass: Mass, leave_one_out: bool, select: Select
) -> Block:
    order, places = steps.query_order(tables), select(len(shard)).astype(np.int32)
    return _own_block(shard, number, places if order is None else order[places], mass, leave_one_out, None, places)


def _own_block(
    shard: Shard,
    number: int,
    positions: np.ndarray,
    mass: Mass,
    leave_one_out: bool,
    rows: np.ndarray | None,
    places: np.ndarray | None = None,
) -> Block:
    count, weights = len(positions), callers_weights(shard)
    left_out = positions.astype(np.int32) if leave_one_out else np.full(count, -1, np.int32)
    batch = Batch(rows_at(shard.points, positions), np.full(count, number, np.int32), left_out, places)
    log_weight = mass.log_without(1.0 if weights is None else weights[positions]) if leave_one_out else mass.log_total
    return Block(batch, shard.rows[positions] if rows is None else rows, np.full(count, log_weight))
