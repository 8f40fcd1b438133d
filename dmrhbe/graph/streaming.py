"""The stages of `caps`: hash each vector once, sweep the tables in parts, add those, and sum rare queries exactly.

Shards hold unrelated points, so a bucket spans them all. Neighbouring shards are joined into bands, which keeps buckets
full, and a task sweeps some tables for one band of queries and one of points. All that depends on the data alone.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dmrhbe.graph.blocks import Block, Finish, Recipe, T
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.caps import Caps
from dmrhbe.methods.caps.keys import Keys, keys_of
from dmrhbe.methods.caps.rare import rare_queries
from dmrhbe.methods.caps.sweep import Askers, sum_exactly, sweep_tables
from dmrhbe.runtime.allocator import release_freed
from dmrhbe.runtime.budget import too_large
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import Sums

BAND_BYTES = 512 << 20  # of points, or of queries with their sums
PARTS = 4  # that the tables are swept in, at least; else there is one a shard
SWEEP_BYTES = 200  # that a sweep takes for each query, beside a vector sum

sized(Keys)


def _runs(count: int, nbytes: float, most: int) -> list[range]:
    runs = max(1, min(count, most, math.ceil(nbytes / BAND_BYTES)))
    return [range(count * run // runs, count * (run + 1) // runs) for run in range(runs)]


def _bands(shards: ShardSet) -> list[range]:
    """So few that their pairs grow no faster than the shards."""
    count = len(shards.sizes)
    return _runs(count, sum(facts.nbytes for facts in shards.facts), math.isqrt(16 * count))


def bytes_needed(shards: ShardSet, family: Caps, queries: int, width: int) -> float:
    """On a worker: its shards' keys, a band with the pieces that it is joined from, and each thread's sweep."""
    bands, threads = _bands(shards), shards.runner.threads / shards.runner.workers
    rows = max(sum(shards.sizes[number] for number in band) for band in bands)
    band = family.table_bytes(rows, shards.d) + rows * (shards.d * shards.dtype.itemsize + 8 * width + 16)
    sweeps = min(threads, max(PARTS, len(shards.sizes))) * min(queries, rows) * (SWEEP_BYTES + 16 * width)
    return shards.table_bytes(family) + band * (2 if len(bands) == 1 else 2 + threads) + sweeps


@dataclass(frozen=True, eq=False)
class Streamed(Tables):
    """Its `handles` are empty, as no table outlives its sweep."""

    family: Caps
    queries: Queries
    bands: list[tuple[range, Handle[Shard], Handle[Keys]]]
    parts: int  # of the sweep of one band for another

    @property
    def fewer_parts(self) -> int:
        """For a few of the queries."""
        return min(self.parts, max(PARTS, self.parts // PARTS))

    @classmethod
    def hashed(cls, queries: Queries, family: Caps, request: Request) -> Streamed:
        shards, submit = queries.shards, queries.shards.runner.submit
        if (need := bytes_needed(shards, family, queries.count, request.width)) > shards.room():
            remedy = "raise rtol, add workers or memory, or use method='cells'"
            raise too_large("caps tables", need, shards.room(), remedy)
        # Joining holds the pieces and the whole at once. So points go before keys exist, and keys to another worker.
        runs, firsts = _bands(shards), _edges(shards)[:-1].tolist()
        points = [submit(_band, shards.handles[run.start : run.stop], home=shards.homes[run[0]]) for run in runs]
        shards.runner.gather([submit(len, band) for band in points])
        keys = shards.each(_hash_shard, firsts, [family] * len(firsts), [request.summand.scale] * len(firsts))
        joined = [submit(Keys.join, keys[run.start : run.stop], home=shards.homes[run[-1]]) for run in runs]
        bands = list(zip(runs, points, joined, strict=True))
        parts = min(max(PARTS, len(keys)) // len(bands) ** 2, max(PARTS, family.design.tables // 2))
        return cls(shards, family, [None] * len(keys), shards.sizes, queries, bands, max(parts, 1))

    def submit_blocks(
        self, recipes: dict[int, Recipe], request: Request, finish: Finish[T], pinned: bool
    ) -> list[tuple[Handle[list[T]], int]]:
        """Blocks that are finished already still take part, so that the others come out the same."""
        shards, queries, results = self.shards, self.queries, []
        submit, edges = partial(shards.runner.submit, pinned=pinned), _edges(shards)
        workers = itertools.cycle(_in_turns(shards.runner.slots))
        if type(queries) is Own:
            for band, points, keys in self.bands:
                left = {number: recipe for number, recipe in recipes.items() if recipe.shard in band}
                askers = partial(_own_askers, int(edges[band.start]), not queries.leave_one_out)
                total = self._swept(pinned, workers, request, askers, points, keys, band) if left else None
                for number, recipe in left.items():
                    home, first = shards.homes[recipe.shard or 0], edges[recipe.shard or 0] - edges[band.start]
                    work = recipe.make, *self.beside(recipe.shard), *recipe.args(home)
                    results.append((submit(_finish_own, partial(finish, number), total, first, *work, home=home), home))
            return results
        every = queries.recipes(self)
        row_bytes = shards.d * queries.dtype.itemsize + SWEEP_BYTES + 16 * request.width
        for run in _runs(len(every), queries.count * row_bytes + self.family.table_bytes(queries.count, 0), len(every)):
            if any(number in recipes for number in run):
                results += self._answer({n: every[n] for n in run}, request, finish, pinned, workers, list(recipes))
        return results

    def trial(self, recipe: Recipe, request: Request, finish: Finish[T]) -> Handle[list[T]]:
        """Of one block, within a stage that is watched."""
        workers = itertools.cycle(_in_turns(self.shards.runner.slots))
        return replace(self, parts=self.fewer_parts)._answer({0: recipe}, request, finish, True, workers, [0])[0][0]

    def _answer(
        self,
        recipes: dict[int, Recipe],
        request: Request,
        finish: Finish[T],
        pinned: bool,
        workers: Iterator[int],
        wanted: Sequence[int],
    ) -> list[tuple[Handle[list[T]], int]]:
        """Sweep these blocks as one band, and finish the `wanted` among them."""
        submit = partial(self.shards.runner.submit, pinned=pinned)
        homes = [next(workers) if r.shard is None else self.shards.homes[r.shard] for r in recipes.values()]
        blocks = [
            submit(recipe.make, *self.beside(recipe.shard), *recipe.args(home), home=home)
            for recipe, home in zip(recipes.values(), homes, strict=True)
        ]
        hashing = _hash_block, self.family, request.summand.scale
        keys = [submit(*hashing, block, home=home) for block, home in zip(blocks, homes, strict=True)]
        band, asked = submit(Block.join, blocks, home=homes[0]), submit(Keys.join, keys, home=homes[0])
        total = self._swept(pinned, workers, request, partial(_given_askers, _edges(self.shards)), band, asked, None)
        starts = submit(_starts, blocks, home=homes[0])
        return [
            (submit(_finish_given, partial(finish, number), block, total, starts, place, home=home), home)
            for place, (number, block, home) in enumerate(zip(recipes, blocks, homes, strict=True))
            if number in wanted
        ]

    def _swept(
        self,
        pinned: bool,
        workers: Iterator[int],
        request: Request,
        askers: Callable[..., Askers],
        queries: Handle[Shard] | Handle[Block],
        asked: Handle[Keys],
        own_band: range | None,
    ) -> Handle[Sums]:
        submit, edges, family = partial(self.shards.runner.submit, pinned=pinned), _edges(self.shards), self.family

        def in_parts(step: Callable[..., Sums], parts: int, *args: object) -> Handle[Sums]:
            total = None
            for rank, ((band, points, keys), part) in enumerate(itertools.product(self.bands, range(parts))):
                asking, home = partial(askers, int(edges[band.start])), next(workers)
                vectors = [points, keys] if band == own_band else [points, keys, queries, asked]
                more = submit(step, *args, request, asking, part, parts, *vectors, home=home, rank=rank)
                total = more if total is None else submit(_added, total, more, home=home)
            assert total is not None
            return total

        total, home = in_parts(_sweep, self.parts, family), next(workers)
        if family.design.exact:
            return total
        rare = submit(rare_queries, total, family.level, request.log_floor, family.seed, home=home)
        exact = in_parts(_sum_rare, self.fewer_parts, rare)
        return submit(_completed, total, rare, exact, family.design.projections, home=home)


def _edges(shards: ShardSet) -> np.ndarray:
    return np.cumsum([0, *shards.sizes])


def _in_turns(slots: list[int]) -> list[int]:
    """Each thread's worker, with every worker's first thread first."""
    return [worker for _, worker in sorted((slot - slots.index(worker), worker) for slot, worker in enumerate(slots))]


def _band(shards: list[Shard]) -> Shard:
    release_freed()
    return shards[0] if len(shards) == 1 else Shard.join(shards)


def _hash_shard(shard: Shard, first: int, family: Caps, scale: np.ndarray) -> Keys:
    release_freed()
    return keys_of(family, scale, shard.points, np.arange(first, first + len(shard)))


def _hash_block(family: Caps, scale: np.ndarray, block: Block) -> Keys:
    return keys_of(family, scale, block.batch.points, -2 - block.rows.astype(np.int64))


def _own_askers(start: int, with_own: bool, first: int, band: Shard, keys: Keys) -> Askers:
    """The queries are numbered from `start`, and the points from `first`."""
    return Askers(band.points, keys, np.arange(len(band)) + (start - first), with_own)


def _given_askers(edges: np.ndarray, first: int, block: Block, keys: Keys) -> Askers:
    batch = block.batch
    return Askers(batch.points, keys, np.where(batch.position < 0, -1, edges[batch.shard] + batch.position - first))


def _sweep(
    family: Caps,
    request: Request,
    askers: Callable[..., Askers],
    part: int,
    parts: int,
    band: Shard,
    keys: Keys,
    *queries: Shard | Block | Keys,
) -> Sums:
    """With no `queries` and their keys, the band's own points ask."""
    release_freed()
    return sweep_tables(family, request, askers(*(queries or (band, keys))), band, keys, part, parts)


def _sum_rare(
    rare: np.ndarray,
    request: Request,
    askers: Callable[..., Askers],
    part: int,
    parts: int,
    band: Shard,
    keys: Keys,
    *queries: Shard | Block | Keys,
) -> Sums:
    every = askers(*(queries or (band, keys)))
    return sum_exactly(request, every._replace(vectors=every.vectors[rare], own=every.own[rare]), band, part, parts)


def _completed(total: Sums, rare: np.ndarray, exact: Sums, projections: int) -> Sums:
    total = total.copy()
    total.put(rare, replace(exact, evaluations=exact.evaluations + total.evaluations[rare]))
    return replace(total, evaluations=total.evaluations + projections)


def _added(total: Sums, more: Sums) -> Sums:
    total = total.copy()  # Dask may run this again
    total.add(np.arange(len(more)), more)
    return total


def _starts(blocks: list[Block]) -> np.ndarray:
    return np.cumsum([0, *map(len, blocks)])


def _finish_own(
    finish: Callable[[Block, Sums], T], total: Sums, first: int, make: Callable[..., Block], *args: object
) -> list[T]:
    block = make(*args)
    assert block.batch.place is not None
    return [finish(block, total[first + block.batch.place])]


def _finish_given(
    finish: Callable[[Block, Sums], T], block: Block, total: Sums, starts: np.ndarray, place: int
) -> list[T]:
    return [finish(block, total[starts[place] : starts[place + 1]].copy())]
