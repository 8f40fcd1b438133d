"""All queries meet all points at once: hash each vector, sweep the tables in parts, add those, and redo some queries.

Shards hold unrelated points, so a bucket spans them all. Neighbouring shards are joined into bands, which keeps buckets
full, and a task sweeps some tables for one band of queries and one of points. All that depends on the data alone.
"""

from __future__ import annotations

import itertools
import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmrhbe.graph.blocks import Block, BlockTask, Finish, Recipe, T
from dmrhbe.graph.patterns.base import Pattern, Results
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.steps import Steps
from dmrhbe.graph.tables import Tables
from dmrhbe.runtime.allocator import release_freed
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.evaluate import sum_part
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Askers, Shard
from dmrhbe.summation.sums import Sums

BAND_BYTES = 512 << 20  # A band holds about so many bytes of points, or of queries with their sums.
MIN_PARTS = 4  # The tables are swept in at least so many parts, and else in one a shard.
SWEEP_BYTES = 200  # A sweep takes so many bytes for each query, beside a vector sum.


@dataclass(frozen=True)
class BandSteps(Steps):
    """What a method does under this pattern. Its tables are made from keys, and none outlives its sweep."""

    mutual: ClassVar[bool] = False  # If true, two bands of the index's own points meet only once, in `sweep_both`.

    @property
    def max_parts(self) -> int:
        """The sweep of one pair of bands may be cut into so many parts."""
        return sys.maxsize

    @property
    def redoes(self) -> bool:
        """Whether `to_redo` may choose any query."""
        raise NotImplementedError

    def key_bytes(self, vectors: int) -> int:
        return 0

    def keys(self, vectors: np.ndarray, names: np.ndarray, scale: np.ndarray) -> Any:
        """Hash some vectors. Their int64 `names` differ, unless they are the same row."""
        return None

    def join_keys(self, parts: list[Any]) -> Any:
        return None

    def sweep(self, request: Request, askers: Askers, band: Shard, keys: Any, part: int, parts: int) -> Sums:
        """Return one of some `parts`, which add up to an estimate of the band's sum for each query."""
        raise NotImplementedError

    def sweep_both(self, request: Request, one: Shard, other: Shard, part: int, parts: int) -> tuple[Sums, Sums]:
        """As `sweep`, for each of two bands against the other."""
        raise NotImplementedError

    def to_redo(self, total: Sums, request: Request) -> np.ndarray:
        """Return the queries whose estimates are to be replaced by exact sums."""
        raise NotImplementedError

    def completed(self, total: Sums, chosen: np.ndarray, redone: Sums) -> Sums:
        total = total.copy()
        total.put(chosen, replace(redone, evaluations=redone.evaluations + total.evaluations[chosen]))
        return total


class _Band(NamedTuple):
    """Some points, or some queries, with their keys."""

    vectors: Any  # This is a `Shard` of points, or a `Block` of separate queries.
    keys: Any


class _Pair(NamedTuple):
    """One part of the meeting of a band of queries with a band of points."""

    steps: BandSteps
    request: Request
    askers: Callable[[Any, Any], Askers]  # It turns the band of queries into what these points see of them.
    points: _Band
    queries: _Band | None  # None means that the points themselves ask.
    part: int
    parts: int


def _runs(count: int, wanted: int) -> list[range]:
    runs = max(1, min(count, wanted))
    return [range(count * run // runs, count * (run + 1) // runs) for run in range(runs)]


def _shards_of_bands(shards: ShardSet, least: int) -> list[range]:
    """Unless `least` asks for more, there are so few bands that their pairs grow no faster than the shards."""
    count, nbytes = len(shards.sizes), sum(facts.nbytes for facts in shards.facts)
    return _runs(count, max(least, min(math.ceil(nbytes / BAND_BYTES), math.isqrt(16 * count))))


def bytes_needed(shards: ShardSet, steps: BandSteps, queries: int, width: int, least_bands: int = 1) -> float:
    """A worker holds its shards' keys, a band with the pieces that it is joined from, and each thread's sweep."""
    bands, threads = _shards_of_bands(shards, least_bands), shards.runner.threads / shards.runner.workers
    rows = max(sum(shards.sizes[number] for number in band) for band in bands)
    band = steps.key_bytes(rows) + rows * (shards.d * shards.dtype.itemsize + 8 * width + 16)
    sweeps = min(threads, max(MIN_PARTS, len(shards.sizes))) * min(queries, rows) * (SWEEP_BYTES + 16 * width)
    keys = shards.on_a_worker(list(map(steps.key_bytes, shards.sizes)))
    return keys + band * (2 if len(bands) == 1 else 2 + threads) + sweeps


class Bands(Pattern):
    trial_blocks = 1  # The parts of the sweep keep the threads busy.

    def __init__(self, queries: Queries, steps: BandSteps, scale: np.ndarray, least_bands: int = 1) -> None:
        super().__init__(queries, Tables.of(queries.shards, steps))
        shards, submit, runs = self.shards, self.shards.runner.submit, _shards_of_bands(self.shards, least_bands)
        self.steps, self.edges = steps, np.cumsum([0, *shards.sizes])
        # Joining holds the pieces and the whole at once. So points go before keys exist, and keys to another worker.
        points = [submit(_band, shards.handles[run.start : run.stop], home=shards.homes[run[0]]) for run in runs]
        shards.runner.gather([submit(len, band) for band in points])
        firsts = self.edges[:-1].tolist()
        keys = shards.each(_hash_shard, firsts, [steps] * len(firsts), [scale] * len(firsts))
        joined = [submit(steps.join_keys, keys[run.start : run.stop], home=shards.homes[run[-1]]) for run in runs]
        self.bands = dict(zip(runs, map(_Band, points, joined), strict=True))
        self.parts = max(1, min(max(MIN_PARTS, len(keys)) // len(runs) ** 2, max(MIN_PARTS, steps.max_parts)))

    def submit(self, recipes: dict[int, Recipe], request: Request, finish: Finish[T], pinned: bool) -> Results[T]:
        """Blocks that are finished already still take part, so that the others come out the same."""
        sweeper, queries, results = _Sweeper(self, request, self.parts, pinned), self.queries, []
        if type(queries) is Own:
            for run in self.bands:
                if left := {number: recipe for number, recipe in recipes.items() if recipe.shard in run}:
                    results += sweeper.answer_own(run, not queries.leave_one_out, left, finish)
            return results
        every = self.recipes()
        row_bytes = self.shards.d * queries.dtype.itemsize + SWEEP_BYTES + 16 * request.width
        nbytes = queries.count * row_bytes + self.steps.key_bytes(queries.count)
        for run in _runs(len(every), math.ceil(nbytes / BAND_BYTES)):
            if any(number in recipes for number in run):
                results += sweeper.answer_given({number: every[number] for number in run}, list(recipes), finish)
        return results

    def submit_trial(
        self, number: int, count: int, recipe: Recipe, request: Request, finish: Finish[T]
    ) -> Handle[list[T]]:
        return _Sweeper(self, request, _fewer(self.parts), pinned=True).answer_given({0: recipe}, [0], finish)[0][0]


class _Sweeper:
    """It submits the sweeps of one stage, to each thread in turn."""

    def __init__(self, bands: Bands, request: Request, parts: int, pinned: bool) -> None:
        self.bands, self.request, self.parts, self.shards = bands, request, parts, bands.shards
        self.submit = partial(bands.shards.runner.submit, pinned=pinned)
        self.workers = _in_turns(bands.shards.runner.slots)
        self._met: dict[tuple[int, int, int], Handle[tuple[Sums, Sums]]] = {}

    def answer_own(self, run: range, with_own: bool, recipes: dict[int, Recipe], finish: Finish[T]) -> Results[T]:
        """Sweep for the points of these shards, which are one band, and finish some of their blocks."""
        edges, results = self.bands.edges, []
        total = self._total(partial(_own_askers, int(edges[run.start]), with_own), self.bands.bands[run])
        for number, recipe in recipes.items():
            home, first = self.shards.homes[recipe.shard or 0], edges[recipe.shard or 0] - edges[run.start]
            task = self.bands.tables.task(recipe, home)
            results.append((self.submit(_finish_own, partial(finish, number), total, first, task, home=home), home))
        return results

    def answer_given(self, recipes: dict[int, Recipe], wanted: Sequence[int], finish: Finish[T]) -> Results[T]:
        """Sweep for these blocks as one band, and finish the `wanted` among them."""
        submit, steps, tables, scale = self.submit, self.bands.steps, self.bands.tables, self.request.summand.scale
        homes = [next(self.workers) if r.shard is None else self.shards.homes[r.shard] for r in recipes.values()]
        blocks = [
            submit(BlockTask.block, tables.task(r, home), home=home)
            for r, home in zip(recipes.values(), homes, strict=True)
        ]
        keys = [submit(_hash_block, steps, scale, block, home=home) for block, home in zip(blocks, homes, strict=True)]
        band = _Band(submit(Block.join, blocks, home=homes[0]), submit(steps.join_keys, keys, home=homes[0]))
        total = self._total(partial(_given_askers, self.bands.edges), band)
        starts = submit(_starts, blocks, home=homes[0])
        return [
            (submit(_finish_given, partial(finish, number), block, total, starts, place, home=home), home)
            for place, (number, block, home) in enumerate(zip(recipes, blocks, homes, strict=True))
            if number in wanted
        ]

    def _total(self, askers: Callable[..., Askers], queries: _Band) -> Handle[Sums]:
        steps = self.bands.steps
        sweep = self._mutually if steps.mutual else partial(self.submit, _sweep)
        total, home = self._over_pairs(sweep, self.parts, askers, queries), next(self.workers)
        if not steps.redoes:
            return total
        chosen = self.submit(steps.to_redo, total, self.request, home=home)
        redone = self._over_pairs(partial(self.submit, _redo, chosen), _fewer(self.parts), askers, queries)
        return self.submit(steps.completed, total, chosen, redone, home=home)

    def _over_pairs(
        self, submit: Callable[..., Handle[Sums]], parts: int, askers: Callable[..., Askers], queries: _Band
    ) -> Handle[Sums]:
        """Add up what `submit` gives for all parts of all bands of points."""
        bands, total = self.bands, None
        for rank, ((run, points), part) in enumerate(itertools.product(bands.bands.items(), range(parts))):
            asking, home = partial(askers, int(bands.edges[run.start])), next(self.workers)
            pair = _Pair(bands.steps, self.request, asking, points, None if points is queries else queries, part, parts)
            found = submit(pair, home=home, rank=rank)
            total = found if total is None else self.submit(_added, total, found, home=home)
        assert total is not None
        return total

    def _mutually(self, pair: _Pair, home: int, rank: int) -> Handle[Sums]:
        """Return the queries' share of a sweep that serves both bands. The earlier band always does the asking."""
        if pair.queries is None:
            return self.submit(_sweep, pair, home=home, rank=rank)
        every = list(self.bands.bands.values())
        ours, theirs = (next(i for i, band in enumerate(every) if band is each) for each in (pair.queries, pair.points))
        key = min(ours, theirs), max(ours, theirs), pair.part
        if key not in self._met:
            both = every[key[0]].vectors, every[key[1]].vectors, pair.part, pair.parts
            self._met[key] = self.submit(pair.steps.sweep_both, pair.request, *both, home=home, rank=rank)
        return self.submit(operator.getitem, self._met[key], int(ours > theirs), home=home, rank=rank)


def _fewer(parts: int) -> int:
    """Return the parts for a sweep of only a few queries."""
    return min(parts, max(MIN_PARTS, parts // MIN_PARTS))


def _in_turns(slots: list[int]) -> Iterator[int]:
    """Go round the threads' workers, with every worker's first thread first."""
    turns = sorted((slot - slots.index(worker), worker) for slot, worker in enumerate(slots))
    return itertools.cycle(worker for _, worker in turns)


def _band(shards: list[Shard]) -> Shard:
    release_freed()
    return shards[0] if len(shards) == 1 else Shard.join(shards)


def _hash_shard(shard: Shard, first: int, steps: BandSteps, scale: np.ndarray) -> Any:
    release_freed()
    return steps.keys(shard.points, np.arange(first, first + len(shard)), scale)


def _hash_block(steps: BandSteps, scale: np.ndarray, block: Block) -> Any:
    return steps.keys(block.batch.points, -2 - block.rows.astype(np.int64), scale)


def _own_askers(start: int, with_own: bool, first: int, band: Shard, keys: Any) -> Askers:
    """The queries are numbered from `start`, and the points from `first`."""
    return Askers(band.points, keys, np.arange(len(band)) + (start - first), with_own)


def _given_askers(edges: np.ndarray, first: int, block: Block, keys: Any) -> Askers:
    batch = block.batch
    return Askers(batch.points, keys, np.where(batch.position < 0, -1, edges[batch.shard] + batch.position - first))


def _sweep(pair: _Pair) -> Sums:
    release_freed()
    askers = pair.askers(*(pair.queries or pair.points))
    return pair.steps.sweep(pair.request, askers, pair.points.vectors, pair.points.keys, pair.part, pair.parts)


def _redo(chosen: np.ndarray, pair: _Pair) -> Sums:
    every = pair.askers(*(pair.queries or pair.points))
    askers = every._replace(vectors=every.vectors[chosen], own=every.own[chosen])
    return sum_part(pair.request, askers, pair.points.vectors, pair.part, pair.parts)


def _added(total: Sums, more: Sums) -> Sums:
    total = total.copy()  # Dask may run this again, so its input must not change.
    total.add(np.arange(len(more)), more)
    return total


def _starts(blocks: list[Block]) -> np.ndarray:
    return np.cumsum([0, *map(len, blocks)])


def _finish_own(finish: Callable[[Block, Sums], T], total: Sums, first: int, task: BlockTask) -> list[T]:
    block = task.block()
    assert block.batch.place is not None
    return [finish(block, total[first + block.batch.place])]


def _finish_given(
    finish: Callable[[Block, Sums], T], block: Block, total: Sums, starts: np.ndarray, place: int
) -> list[T]:
    return [finish(block, total[starts[place] : starts[place + 1]].copy())]
