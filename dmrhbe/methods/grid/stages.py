"""The tasks of the grid. Shards spread their points, their grids are added, and blocks read their answers.

A block keeps only its sparse queries, whose error the grid cannot bound. They go on to the tree, or to the exact sum if
they are too few to pay for a tree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.graph.blocks import Block, Finish, Recipe, T
from dmrhbe.graph.patterns.base import Pattern, Results
from dmrhbe.graph.patterns.broadcast import Broadcast
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.exact.stages import ExactSteps
from dmrhbe.methods.grid.bricks import Census
from dmrhbe.methods.grid.field import Field, Spread
from dmrhbe.methods.grid.layout import Layout
from dmrhbe.methods.grid.splines import Splines
from dmrhbe.runtime.budget import thread_bytes
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import SCALE, TOTAL, Sums

STEP_MEMORY_SHARE = 1 / 8  # One step of the convolution may take this share of a thread's memory. Two are held at once.
STEP_FREE_MEMORY_SHARE = 1 / 4  # On a small worker, it may take only this share of what the process leaves free.
FAN_IN = 8  # One task adds so many grids.
SAMPLE_SHARE = 1 / 32  # This share of the queries is sampled to tell where the others lie.
MIN_SAMPLE, MAX_SAMPLE = 1024, 32768  # The sample's size stays between these, as one task reads it.

sized(Field)


@dataclass(frozen=True)
class _SparseSteps(ExactSteps):
    """The exact sum of the sparse queries. Its blocks are long, because the grid answers nearly all of each."""

    min_block_rows = 1 << 16


class OnGrid(Pattern):
    """The field answers most of a block's queries. The sparse ones go on through another method's pattern."""

    def __init__(self, field: Handle[Field], sparse: Pattern) -> None:
        super().__init__(sparse.queries, sparse.tables)
        self.field, self.sparse = field, sparse

    def recipes(self) -> list[Recipe]:
        def narrowed(recipe: Recipe) -> Recipe:
            make = partial(_sparse_part, recipe.make, self.shards.mass.log_total)
            return recipe._replace(make=make, args=lambda worker: [*recipe.args(worker), self.field])

        return list(map(narrowed, self.sparse.recipes()))

    def submit(self, recipes: dict[int, Recipe], request: Request, finish: Finish[T], pinned: bool) -> Results[T]:
        return self.sparse.submit(recipes, request, finish, pinned)

    def submit_trial(
        self, number: int, count: int, recipe: Recipe, request: Request, finish: Finish[T]
    ) -> Handle[list[T]]:
        return self.sparse.submit_trial(number, count, recipe, request, finish)


def stages(plan: Any, queries: Queries, request: Request, seed: int) -> OnGrid:
    if plan.sparse.exact:
        return OnGrid(plan.field, Broadcast(queries, Tables.of(queries.shards, _SparseSteps())))
    return OnGrid(plan.field, plan.sparse.method.stages(plan.sparse, queries, request, seed))


@sized
@dataclass(frozen=True, eq=False)
class SparsePart(Block):
    """A block's sparse queries, which carry the grid's answers to the others."""

    whole: Block  # This is the whole block, without its points.
    shares: np.ndarray  # These are the grid's sums over the total weight, or 0 for the sparse queries.
    log_total: float

    def completed(self, sums: Sums) -> tuple[Block, Sums]:
        every = Sums.zeros(len(self.shares))
        every.table[:, SCALE], every.table[:, TOTAL], every.evaluations[:] = (
            self.log_total / math.log(2),
            self.shares,
            1,
        )
        every.put(np.flatnonzero(self.shares == 0), sums)
        return self.whole, every


class Survey:
    """Where a call's points and queries lie, and the grid that would serve them best."""

    def __init__(self, queries: Queries, splines: Splines, sides: np.ndarray) -> None:
        shards, m, runner = queries.shards, queries.count, queries.shards.runner
        size = min(m, MAX_SAMPLE, max(MIN_SAMPLE, int(SAMPLE_SHARE * m)))
        probed = np.sort(np.random.default_rng(0).choice(m, size, replace=False))
        census = Census.join(shards.ask(partial(_census, sides)), shards.d)
        self._shards, self._probes, self._queries_a_probe = shards, queries.pick(probed), m / len(probed)
        asked = (
            None if type(queries) is Own else runner.gather([runner.submit(_census_of_block, sides, self._probes)])[0]
        )
        room = min(STEP_MEMORY_SHARE * runner.memory, STEP_FREE_MEMORY_SHARE * thread_bytes(runner))
        self.layout = Layout.of(census, asked, m, splines, sides, int(room))

    def field(self) -> tuple[Handle[Field], float]:
        """Compute the grid. Return it, and about how many queries it leaves."""
        shards, field = self._shards, _field(self._shards, self.layout)
        (found,) = shards.runner.gather(
            [shards.runner.submit(_count_sparse, self._probes, shards.mass.log_total, field)]
        )
        return field, found + (found + 1) * (self._queries_a_probe - 1)


def _field(shards: ShardSet, layout: Layout) -> Handle[Field]:
    submit = shards.runner.submit
    # As a task's result, the layout travels only once to each worker.
    shared = submit(replace, layout, home=shards.homes[0])
    spread = shards.each(partial(_spread, sum(shards.mass)), [shared] * len(shards.handles))
    parts = list(zip(spread, shards.homes, strict=True))
    while len(parts) > 1:
        runs = [parts[start : start + FAN_IN] for start in range(0, len(parts), FAN_IN)]
        parts = [(submit(Spread.join, [part for part, _ in run], home=run[0][1]), run[0][1]) for run in runs]
    return submit(Field.of, parts[0][0], shared, max(shards.sizes), home=parts[0][1])


def _census(sides: np.ndarray, shard: Shard) -> Census:
    return Census.of(shard.points, sides)


def _census_of_block(sides: np.ndarray, block: Block) -> Census:
    return Census.of(block.batch.points, sides)


def _spread(total: float, shard: Shard, layout: Layout) -> Spread:
    weights = np.broadcast_to(1 / total, len(shard)) if shard.weights is None else shard.weights / total
    return Spread.of(shard.points, weights, layout)


def _shares(block: Block, log_total: float, field: Field) -> np.ndarray:
    if not len(block) or block.batch.position[0] < 0:
        return field.sums(block.batch.points)
    # A row's own weight is the total less the weight that remains. Both are logarithms, which adds this error.
    rounding = 4 * (1 + abs(log_total)) * float(np.finfo(float).eps)
    return field.sums(block.batch.points, -np.expm1(block.log_weight - log_total), rounding)


def _count_sparse(block: Block, log_total: float, field: Field) -> int:
    return int(np.count_nonzero(_shares(block, log_total, field) == 0))


def _sparse_part(make: Callable[..., Block], log_total: float, *args: Any) -> SparsePart:
    block = make(*args[:-1])
    shares = _shares(block, log_total, args[-1])
    part, whole = block[np.flatnonzero(shares == 0)], replace(block, batch=block.batch[np.empty(0, int)])
    return SparsePart(part.batch, part.rows, part.log_weight, whole, shares, log_total)
