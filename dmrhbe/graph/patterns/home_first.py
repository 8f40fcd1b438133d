"""Each query walks its home shard, and then visits only the other shards that it needs.

Queries go in waves. A wave is one task a thread for the walks, an exchange, one for the visits, and an exchange back.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import partial

import numpy as np

from dmrhbe.graph.blocks import Finish, Recipe, T
from dmrhbe.graph.exchange import exchange
from dmrhbe.graph.patterns.base import Results
from dmrhbe.graph.patterns.broadcast import Broadcast
from dmrhbe.graph.patterns.visiting import answer_visits, finish_blocks
from dmrhbe.graph.patterns.walking import walk_blocks
from dmrhbe.summation.request import Request

WAVES = 4  # A call has at least so many waves, so that results come, and are stored, as it goes.
MAX_WAVES_UNDER_WAY = 3  # With more, a quick worker would fill its memory with visits to a slow one.
WAVE_SHARE = 1 / 24  # A thread's queries of one wave take this share of its memory. Their visits take several times it.
WAVE_BYTES = 256 << 20  # They take no more than this.

Wave = list[tuple[int, dict[int, Recipe]]]  # Each task of the walk has its worker and its blocks.


class HomeFirst(Broadcast):
    """A replica holds every home, and a small call is not worth sorting by home. Both are broadcast instead."""

    def recipes(self) -> list[Recipe]:
        return self.queries.recipes(self.tables, by_home=True)

    def submit(self, recipes: dict[int, Recipe], request: Request, finish: Finish[T], pinned: bool) -> Results[T]:
        if self.on_replicas(len(recipes)) or any(recipe.shard is None for recipe in recipes.values()):
            return super().submit(recipes, request, finish, pinned)
        submitted: list[Results[T]] = []
        for rank, wave in enumerate(self._waves(recipes)):
            before = submitted[rank - MAX_WAVES_UNDER_WAY] if rank >= MAX_WAVES_UNDER_WAY else []
            submitted.append(self._submit_wave(wave, request, finish, pinned, rank, before))
        return [result for results in submitted for result in results]

    def _waves(self, recipes: dict[int, Recipe]) -> list[Wave]:
        """Cut the blocks into waves, so that only a few waves' visits need be in memory at a time."""
        shards, by_worker = self.shards, defaultdict(list)
        runner, row_bytes = shards.runner, shards.d * shards.dtype.itemsize + 150
        row_bytes += self.tables.steps.note_bytes(sum(shards.sizes))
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
        self, wave: Wave, request: Request, finish: Finish[T], pinned: bool, rank: int, before: Results[T]
    ) -> Results[T]:
        shards, tables, steps = self.shards, self.tables, self.tables.steps
        submit = partial(shards.runner.submit, pinned=pinned, rank=rank)
        walked, owners = [], np.full(1 + max(max(blocks) for _, blocks in wave), wave[0][0])
        for worker, blocks in wave:
            tasks = [tables.task(recipe, worker) for recipe in blocks.values()]
            after = [handle for handle, home in before if home == worker]
            walking = submit(
                walk_blocks, steps, tables.digest_on(worker), request, list(blocks), tasks, after, home=worker
            )
            walked.append((walking, worker))
            owners[list(blocks)] = worker
        visits, answered = exchange(submit, walked, shards.homes), []
        for worker, numbers in shards.bundles():
            held = list(map(tables.held, numbers))
            answered.append((submit(answer_visits, steps, request, visits[worker], held, home=worker), worker))
        replies = exchange(submit, answered, owners.tolist())
        return [(submit(finish_blocks, finish, each, replies[worker], home=worker), worker) for each, worker in walked]
