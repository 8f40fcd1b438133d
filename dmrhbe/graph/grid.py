"""The grid's stage: shards spread their points, the grids add, and each block keeps only its sparse queries.

Those go on through the usual stages: to the tree, or to the exact sum if they are too few to pay for a tree.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.graph.blocks import Block, Recipe
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.tables import Tables
from dmrhbe.kernels import Gaussian, Kernel
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.grid import SMOOTH
from dmrhbe.methods.grid.bricks import Census
from dmrhbe.methods.grid.field import Field, Spread
from dmrhbe.methods.grid.layout import Layout, may_win, tree_pays
from dmrhbe.methods.grid.splines import REACH, splines_for
from dmrhbe.runtime.budget import thread_bytes
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import SCALE, TOTAL, Sums

ROOM = 1 / 8  # of a thread's memory, for one step of the convolution; two are held at once
USABLE_ROOM = 1 / 4  # of what the worker's own process leaves of that memory. It is less only on a small worker.
FAN_IN = 8  # grids that one task adds
PROBED = (1024, 1 / 32, 32768)  # queries that tell where the others lie: at least, as a share, and at most

sized(Field)


@dataclass(frozen=True)
class Stragglers(Exact):
    """The exact sum, in blocks as long as suits the grid, since it meets hardly any of their queries."""

    fewest = 1 << 16


@dataclass(frozen=True, eq=False)
class GridTables(Tables):
    """The tables that answer the sparse queries, and the field that answers the others."""

    field: Handle[Field]

    def narrowed(self, recipes: list[Recipe]) -> list[Recipe]:
        def narrow(recipe: Recipe) -> Recipe:
            make = partial(_sparse_part, recipe.make, self.shards.mass.log_total)
            return recipe._replace(make=make, args=lambda worker: [*recipe.args(worker), self.field])

        return list(map(narrow, recipes))


@sized
@dataclass(frozen=True, eq=False)
class SparsePart(Block):
    """A block's sparse queries, which carry the grid's answers to the others."""

    whole: Block  # without its points
    shares: np.ndarray  # of the total weight; 0 for the sparse queries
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


def grid_tables(queries: Queries, kernel: Kernel, rtol: float, named: bool) -> GridTables | None:
    """None if a grid would not win, unless the caller `named` it."""
    assert isinstance(kernel, Gaussian)
    shards, m, runner = queries.shards, queries.count, queries.shards.runner
    splines, sides = splines_for(min(rtol, SMOOTH), shards.d), REACH * kernel.bandwidths(shards.d)
    if not (named or may_win(sum(shards.sizes), m, splines, shards.d)):
        return None
    least, share, most = PROBED
    probed = np.sort(np.random.default_rng(0).choice(m, min(m, most, max(least, int(share * m))), replace=False))
    census, probes = Census.join(shards.ask(partial(_census, sides)), shards.d), queries.pick(probed)
    asked = None if type(queries) is Own else runner.gather([runner.submit(_census_of_block, sides, probes)])[0]
    room = min(ROOM * runner.memory, USABLE_ROOM * thread_bytes(runner))
    layout = Layout.of(census, asked, m, splines, sides, int(room))
    if not (named or layout.wins(census.points * m, rtol)):
        return None
    field = _field(shards, layout)
    (found,) = runner.gather([runner.submit(_count_sparse, probes, shards.mass.log_total, field)])
    sparse = found + (found + 1) * (m / len(probed) - 1)
    rest = Tables.of(shards, Cells() if tree_pays(sum(shards.sizes), sparse) else Stragglers())
    return GridTables(shards, rest.family, rest.handles, rest.digest, field)


def _field(shards: ShardSet, layout: Layout) -> Handle[Field]:
    submit = shards.runner.submit
    shared = submit(replace, layout, home=shards.homes[0])  # so that it travels once to each worker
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
    # The weight that a row leaves out is known from what remains, but for the rounding of the two logarithms.
    rounding = 4 * (1 + abs(log_total)) * float(np.finfo(float).eps)
    return field.sums(block.batch.points, -np.expm1(block.log_weight - log_total), rounding)


def _count_sparse(block: Block, log_total: float, field: Field) -> int:
    return int(np.count_nonzero(_shares(block, log_total, field) == 0))


def _sparse_part(make: Callable[..., Block], log_total: float, *args: Any) -> SparsePart:
    block = make(*args[:-1])
    shares = _shares(block, log_total, args[-1])
    part, whole = block[np.flatnonzero(shares == 0)], replace(block, batch=block.batch[np.empty(0, int)])
    return SparsePart(part.batch, part.rows, part.log_weight, whole, shares, log_total)
