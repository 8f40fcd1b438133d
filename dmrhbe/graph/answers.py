"""Submit the graph that answers a call's blocks, and hand their results on as they come.

Blocks, seeds and the order of additions depend on the data alone, so one plan gives the same bits on any cluster.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Container
from functools import partial

import numpy as np

from dmrhbe.graph.blocks import Block, Finish, Recipe, T
from dmrhbe.graph.broadcast import answer_block, in_one_task
from dmrhbe.graph.exchange import exchange
from dmrhbe.graph.streaming import Streamed
from dmrhbe.graph.tables import Tables
from dmrhbe.graph.visiting import answer_visits, finish_blocks
from dmrhbe.graph.walking import walk_blocks
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.request import Request
from dmrhbe.summation.sums import Sums

WAVES = 4  # that a call is cut into at least, so that results come, and are stored, as it goes
AHEAD = 3  # waves that a worker may have under way, or a quick one would fill its memory with visits to a slow one
WAVE_SHARE = 1 / 24  # of a thread's memory, that its queries of one wave take; their visits take several times that
WAVE_BYTES = 256 << 20  # and at most this

Results = list[tuple[Handle[list[T]], int]]  # each with its worker


def answer(
    tables: Tables,
    recipes: Callable[[], list[Recipe]],
    request: Request,
    finish: Finish[T],
    done: Callable[[T], None],
    skipped: Container[int] = (),
) -> None:
    """`done` gets the result of each block whose number is not `skipped`, once, in any order."""
    finished: set[int] = set()

    def stage() -> list[Handle[list[tuple[int, T]]]]:
        left = {
            number: recipe for number, recipe in enumerate(recipes()) if not (number in finished or number in skipped)
        }
        return [handle for handle, _ in submit_blocks(tables, left, request, partial(_numbered, finish))]

    def receive(_: int, results: list[tuple[int, T]]) -> None:
        for number, result in results:
            finished.add(number)
            done(result)

    tables.shards.runner.run(stage, receive)


def submit_blocks(
    tables: Tables, recipes: dict[int, Recipe], request: Request, finish: Finish[T], pinned: bool = True
) -> Results[T]:
    if isinstance(tables, Streamed):
        return tables.submit_blocks(recipes, request, finish, pinned)
    whole = in_one_task(tables, len(recipes))
    if whole or tables.family.group == 1 or any(recipe.shard is None for recipe in recipes.values()):
        return [answer_block(tables, *each, request, finish, whole, pinned) for each in recipes.items()]
    submitted: list[Results[T]] = []
    for rank, wave in enumerate(_waves(tables, recipes)):
        before = submitted[rank - AHEAD] if rank >= AHEAD else []
        submitted.append(_submit_wave(tables, wave, request, finish, pinned, rank, before))
    return [result for results in submitted for result in results]


Wave = list[tuple[int, dict[int, Recipe]]]  # for each task of the walk, its worker and its blocks


def _waves(tables: Tables, recipes: dict[int, Recipe]) -> list[Wave]:
    """Only a few waves' visits need be in memory at a time."""
    shards, by_worker = tables.shards, defaultdict(list)
    runner, row_bytes = shards.runner, shards.d * shards.dtype.itemsize + 150
    for number, recipe in recipes.items():
        by_worker[shards.homes[recipe.shard or 0]].append(number)
    loads = np.bincount([shards.homes[r.shard or 0] for r in recipes.values()], [r.rows for r in recipes.values()])
    heaviest = (loads / np.bincount(runner.slots)[: len(loads)]).max(initial=0) * row_bytes
    count = max(WAVES, math.ceil(heaviest / min(WAVE_SHARE * runner.memory, WAVE_BYTES)))
    waves: list[Wave] = [[] for _ in range(count)]
    for worker, numbers in by_worker.items():
        threads = runner.slots.count(worker)
        for turn, run in enumerate(np.array_split(numbers, min(len(numbers), count * threads))):
            waves[turn // threads].append((worker, {number: recipes[number] for number in run.tolist()}))
    return [wave for wave in waves if wave]


def _submit_wave(
    tables: Tables, wave: Wave, request: Request, finish: Finish[T], pinned: bool, rank: int, before: Results[T]
) -> Results[T]:
    shards, family = tables.shards, tables.family
    submit = partial(shards.runner.submit, pinned=pinned, rank=rank)
    walked, owners = [], np.full(1 + max(max(blocks) for _, blocks in wave), wave[0][0])
    for worker, blocks in wave:
        work = [[number, r.shard, r.make, *tables.beside(r.shard), *r.args(worker)] for number, r in blocks.items()]
        after = [handle for handle, home in before if home == worker]
        walked.append(
            (submit(walk_blocks, family, tables.digest_on(worker), request, work, after, home=worker), worker)
        )
        owners[list(blocks)] = worker
    visits, answered = exchange(submit, walked, shards.homes), []
    for worker, numbers in shards.bundles():
        held = [[number, *tables.beside(number)] for number in numbers]
        answered.append((submit(answer_visits, family, request, visits[worker], held, home=worker), worker))
    replies = exchange(submit, answered, owners.tolist())
    return [(submit(finish_blocks, finish, handle, replies[worker], home=worker), worker) for handle, worker in walked]


def _numbered(finish: Finish[T], number: int, block: Block, sums: Sums) -> tuple[int, T]:
    return number, finish(number, block, sums)
