"""Answer a block with no shuffle: in one task beside a replica, or else by sending all of it to every worker.

That suits a small call, and a method whose queries visit every shard.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from dmrhbe.graph.blocks import Block, Finish, Recipe, T, for_block
from dmrhbe.graph.tables import Replica, Tables
from dmrhbe.methods import local
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family, Visit
from dmrhbe.runtime.allocator import keep_small_arrays
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.request import Request
from dmrhbe.summation.sums import Sums

Route = tuple[list[Visit], Sums]  # the later visits, and the sums so far


def in_one_task(tables: Tables, blocks: int) -> bool:
    """For so many blocks side by side. An exact sum splits evenly by shard, and needs no replica for that."""
    shards = tables.shards
    spreads = isinstance(tables.family, Exact) and len(shards.handles) >= max(2, min(shards.runner.threads, blocks))
    return shards.replicated and not spreads


def answer_block(
    tables: Tables, number: int, recipe: Recipe, request: Request, finish: Finish[T], whole: bool, pinned: bool
) -> tuple[Handle[list[T]], int]:
    """The result, alone in a list, and its worker."""
    shards, family, request = tables.shards, tables.family, for_block(request, number)
    runner, finished = shards.runner, partial(finish, number)
    worker = runner.slots[number % runner.threads]
    if whole:
        work = family, request, finished, recipe.make, recipe.shard, recipe.args(worker)
        kept = tables.replica(worker), tables.digest_on(worker)
        return runner.submit(_answer, *kept, *work, home=worker, rank=number), worker

    worker = worker if recipe.shard is None else shards.homes[recipe.shard]
    submit = partial(runner.submit, pinned=pinned, rank=number)
    block = submit(recipe.make, *tables.beside(recipe.shard), *recipe.args(worker), home=worker)
    held = [(home, [[i, *tables.beside(i)] for i in numbers]) for home, numbers in shards.bundles()]

    def step(function: Callable[..., Any], home: int, *args: Any) -> Handle[Any]:
        return submit(function, family, tables.digest_on(home), block, request, *args, home=home)

    route = None
    if family.has_first_visits:
        route = step(_route, worker, [step(_first_sums, *each) for each in held])
    parts = [step(_later_sums, home, route, each) for home, each in held]
    return step(_total, worker, route, parts, finished), worker


def _answer(
    replica: Replica,
    digest: Any,
    family: Family,
    request: Request,
    finish: Callable[[Block, Sums], T],
    make: Callable[..., Block],
    home: int | None,
    args: list[Any],
) -> list[T]:
    keep_small_arrays()
    block = make(*args) if home is None else make(replica.shards[home], replica.tables[home], *args)
    if not len(block):
        return [finish(block, Sums.zeros(0, request.width))]
    return [finish(block, local.answer(family, replica.shards, replica.tables, digest, block.batch, request))]


def _visited(step: Any, visits: list[Visit], block: Block, request: Request, held: list[list[Any]]) -> dict[int, Any]:
    keep_small_arrays()
    shards, tables = ({each[0]: each[column] for each in held} for column in (1, 2))
    return {v.shard: local.visit(step, shards, tables, block.batch, v, request) for v in visits if v.shard in shards}


def _first_sums(family: Family, digest: Any, block: Block, request: Request, held: list[list[Any]]) -> dict[int, Any]:
    visits = family.first_visits(digest, block.batch, request) if len(block) else []
    return _visited(family.first_sums, visits, block, request, held)


def _route(family: Family, digest: Any, block: Block, request: Request, found: list[dict[int, Any]]) -> Route:
    if not len(block):
        return [], Sums.zeros(0, request.width)
    first, by_shard = family.first_visits(digest, block.batch, request), _merged(found)
    return family.later_visits(digest, block.batch, first, [by_shard[visit.shard] for visit in first], request)


def _later_sums(
    family: Family, digest: Any, block: Block, request: Request, route: Route | None, held: list[list[Any]]
) -> dict[int, Sums]:
    visits, _ = route or _route(family, digest, block, request, [])
    return _visited(family.later_sums, visits, block, request, held)


def _total(
    family: Family,
    digest: Any,
    block: Block,
    request: Request,
    route: Route | None,
    parts: list[dict[int, Sums]],
    finish: Callable[[Block, Sums], T],
) -> list[T]:
    (visits, start), by_shard = route or _route(family, digest, block, request, []), _merged(parts)
    return [finish(block, local.combine(visits, (by_shard[visit.shard] for visit in visits), start))]


def _merged(parts: list[dict[int, T]]) -> dict[int, T]:
    return {number: value for part in parts for number, value in part.items()}
