"""Send every block to all shards. That suits a small call, and a method whose queries visit every shard.

Where each worker has a replica of the index, a block is one task. Otherwise each step is a task beside its shards.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from dmrhbe.graph.blocks import Block, BlockTask, Finish, Held, Recipe, T, for_block
from dmrhbe.graph.patterns import local
from dmrhbe.graph.patterns.base import Pattern, Results
from dmrhbe.graph.steps import Steps, Visit
from dmrhbe.graph.tables import Replica
from dmrhbe.runtime.allocator import keep_small_arrays
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.request import Request
from dmrhbe.summation.sums import Sums

Route = tuple[list[Visit], Sums]  # These are a block's visits, and its sums before them.


class _Asked(NamedTuple):
    """What every step of one block needs."""

    steps: Steps
    digest: Any
    block: Any
    request: Request


class Broadcast(Pattern):
    def submit(self, recipes: dict[int, Recipe], request: Request, finish: Finish[T], pinned: bool) -> Results[T]:
        return [self._submit_block(i, len(recipes), recipe, request, finish, pinned) for i, recipe in recipes.items()]

    def submit_trial(
        self, number: int, count: int, recipe: Recipe, request: Request, finish: Finish[T]
    ) -> Handle[list[T]]:
        return self._submit_block(number, count, recipe, request, finish, pinned=True)[0]

    def on_replicas(self, blocks: int) -> bool:
        """Tell whether so many blocks go to replicas. Work that splits evenly by shard needs none."""
        threads, shards = self.shards.runner.threads, len(self.shards.handles)
        return self.shards.replicated and not (
            self.tables.steps.splits_by_shard and shards >= max(2, min(threads, blocks))
        )

    def _submit_block(
        self, number: int, count: int, recipe: Recipe, request: Request, finish: Finish[T], pinned: bool
    ) -> tuple[Handle[list[T]], int]:
        shards, tables, runner = self.shards, self.tables, self.shards.runner
        request, finished = for_block(request, number), partial(finish, number)
        worker = runner.slots[number % runner.threads]
        if self.on_replicas(count):
            replica, task = tables.replica(worker), BlockTask(recipe.make, recipe.args(worker))
            asked = _Asked(tables.steps, tables.digest_on(worker), None, request)
            return runner.submit(
                _answer, replica, asked, task, recipe.shard, finished, home=worker, rank=number
            ), worker

        worker = worker if recipe.shard is None else shards.homes[recipe.shard]
        submit = partial(runner.submit, pinned=pinned, rank=number)
        block = submit(BlockTask.block, tables.task(recipe, worker), home=worker)
        bundles = [(home, list(map(tables.held, numbers))) for home, numbers in shards.bundles()]

        def step(function: Callable[..., Any], home: int, *args: Any) -> Handle[Any]:
            return submit(function, _Asked(tables.steps, tables.digest_on(home), block, request), *args, home=home)

        route = step(_route, worker, [step(_walk, *each) for each in bundles]) if tables.steps.has_walks else None
        parts = [step(_visit, home, route, held) for home, held in bundles]
        return step(_total, worker, route, parts, finished), worker


def _answer(
    replica: Replica, asked: _Asked, task: BlockTask, home: int | None, finish: Callable[[Block, Sums], T]
) -> list[T]:
    keep_small_arrays()
    held = replica.held()
    block = task._replace(home=None if home is None else held[home]).block()
    if not len(block):
        return [finish(block, Sums.zeros(0, asked.request.width))]
    return [finish(block, local.answer(asked.steps, held, asked.digest, block.batch, asked.request))]


def _on_held(step: Callable[..., Any], visits: list[Visit], asked: _Asked, held: list[Held]) -> dict[int, Any]:
    keep_small_arrays()
    batch, by_number = asked.block.batch, {each.number: each for each in held}
    ours = [visit for visit in visits if visit.shard in by_number]
    return {visit.shard: local.call_on(step, by_number[visit.shard], batch, visit, asked.request) for visit in ours}


def _walk(asked: _Asked, held: list[Held]) -> dict[int, Any]:
    steps, digest, block, request = asked
    return _on_held(steps.walk, steps.plan_walks(digest, block.batch, request) if len(block) else [], asked, held)


def _route(asked: _Asked, found: list[dict[int, Any]]) -> Route:
    steps, digest, block, request = asked
    if not len(block):
        return [], Sums.zeros(0, request.width)
    walks, by_shard = steps.plan_walks(digest, block.batch, request), _merged(found)
    return steps.plan_visits(digest, block.batch, walks, [by_shard[each.shard] for each in walks], request)


def _visit(asked: _Asked, route: Route | None, held: list[Held]) -> dict[int, Sums]:
    visits, _ = route or _route(asked, [])
    return _on_held(asked.steps.visit, visits, asked, held)


def _total(
    asked: _Asked, route: Route | None, parts: list[dict[int, Sums]], finish: Callable[[Block, Sums], T]
) -> list[T]:
    (visits, start), by_shard = route or _route(asked, []), _merged(parts)
    return [finish(asked.block, local.combine(visits, (by_shard[visit.shard] for visit in visits), start))]


def _merged(parts: list[dict[int, T]]) -> dict[int, T]:
    return {number: value for part in parts for number, value in part.items()}
