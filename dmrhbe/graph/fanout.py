"""The tasks that answer one block: a single task beside a replica, or else a fan over the shards that it visits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.graph.allocator import keep_small_arrays
from dmrhbe.graph.queries import Block, Recipe
from dmrhbe.graph.runner import Handle, Job, Steps
from dmrhbe.graph.shards import Replica, ShardSet, Tables
from dmrhbe.methods import local
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family, Request, Visit
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.sums import Sums

Finish = Callable[[Block, Sums], Any]  # runs on the worker


@dataclass(frozen=True)
class Fanout:
    shards: ShardSet
    tables: Tables
    blocks: int  # that run side by side

    @property
    def whole(self) -> bool:
        """Whether one task answers a block. An exact sum splits evenly by shard, and needs no replica for that."""
        count = len(self.shards.handles)
        spreads = isinstance(self.tables.family, Exact) and count >= max(
            2, min(self.shards.runner.threads, self.blocks)
        )
        return self.shards.replicated and not spreads

    def job(
        self, recipe: Recipe, request: Request, finish: Finish, then: Callable[[Handle, int], Steps] | None = None
    ) -> Job:
        """The job returns what `finish` does, or what `then` makes of its handle."""

        def steps(worker: int) -> Steps:
            if self.whole:
                handle = self._in_one_task(recipe, request, finish, worker)
            else:
                worker = worker if recipe.shard is None else self.shards.homes[recipe.shard]
                handle = yield from self._by_shard(recipe, request, finish, worker)
            return (yield from then(handle, worker)) if then else (yield handle)

        return Job(steps, None if recipe.shard is None else self.shards.homes[recipe.shard], bound=not self.whole)

    def _in_one_task(self, recipe: Recipe, request: Request, finish: Finish, worker: int) -> Handle:
        replica, args = self.shards.replica(self.tables, worker), recipe.args(worker)
        work = (self.tables.family, request, finish, recipe.make, recipe.shard)
        return self.shards.runner.submit(_answer, replica, *work, *args, home=worker)

    def _by_shard(self, recipe: Recipe, request: Request, finish: Finish, worker: int) -> Steps:
        """The client learns which shards each step visits, so that no task is made for the others."""
        family, atlas, here = self.tables.family, self.tables.atlas, partial(self.shards.runner.submit, home=worker)
        beside = () if recipe.shard is None else (self.shards.handles[recipe.shard], self.tables.handles[recipe.shard])
        block = here(recipe.make, *beside, *recipe.args(worker))
        if isinstance(family, Exact):
            return here(
                _finish_exact, block, self.shards.each(_sum_shard, *self._columns(block, request)), request, finish
            )
        scouts = here(_scout, family, atlas, block, request)
        pilots = self._visit(family.pilot, block, scouts, (yield here(_numbers, scouts)), request, worker)
        visits = here(_allot, family, atlas, block, scouts, pilots, request)
        parts = self._visit(family.draw, block, visits, (yield here(_numbers, visits)), request, worker)
        return here(_finish, block, visits, parts, request, finish)

    def _columns(self, block: Handle, request: Request) -> list[list[Any]]:
        count = len(self.shards.handles)
        return [list(range(count)), [block] * count, [request] * count]

    def _visit(
        self, step: Any, block: Handle, route: Handle, numbers: Sequence[int], request: Request, worker: int
    ) -> list[Handle]:
        submit, answers = self.shards.runner.submit, []
        for place, number in enumerate(numbers):
            home, there = self.shards.homes[number], (self.shards.handles[number], self.tables.handles[number])
            if home == worker:
                answers.append(submit(_step_here, step, *there, block, route, place, request, home=home))
            else:
                parcel = submit(_parcel, block, route, place, home=worker)
                answers.append(submit(_step, step, *there, parcel, request, home=home))
        return answers


Route = tuple[list[Visit], np.ndarray | None]  # visits, and the evaluations so far
Parcel = tuple[int, Batch, np.ndarray]


def _answer(
    replica: Replica, family: Family, request: Request, finish: Finish, make: Any, shard: int | None, *args: Any
) -> Any:
    keep_small_arrays()
    block = make(*args) if shard is None else make(replica.shards[shard], replica.tables[shard], *args)
    return finish(block, local.answer(family, replica.shards, replica.tables, replica.atlas, block.batch, request))


def _scout(family: Family, atlas: Any, block: Block, request: Request) -> Route:
    keep_small_arrays()
    return family.scouts(atlas, block.batch, request), None


def _allot(family: Family, atlas: Any, block: Block, scouts: Route, pilots: list[Any], request: Request) -> Route:
    return family.allot(atlas, block.batch, scouts[0], pilots, request)


def _numbers(route: Route) -> list[int]:
    return [visit.shard for visit in route[0]]


def _parcel(block: Block, route: Route, place: int) -> Parcel:
    visit = route[0][place]
    return visit.shard, local.sent(block.batch, visit), visit.budget


def _step(step: Any, shard: Shard, tables: Any, parcel: Parcel, request: Request) -> Any:
    keep_small_arrays()
    return step(shard, tables, *parcel, request)


def _step_here(step: Any, shard: Shard, tables: Any, block: Block, route: Route, place: int, request: Request) -> Any:
    return step(shard, tables, *_parcel(block, route, place), request)


def _finish(block: Block, route: Route, parts: list[Sums], request: Request, finish: Finish) -> Any:
    assert route[1] is not None
    return finish(block, local.combine(route[0], parts, route[1], request.width))


def _sum_shard(shard: Shard, number: int, block: Block, request: Request) -> Sums:
    return Exact().draw(shard, None, number, block.batch, block.rows, request)


def _finish_exact(block: Block, parts: list[Sums], request: Request, finish: Finish) -> Any:
    return _finish(block, Exact().allot(parts, block.batch, [], [], request), parts, request, finish)
