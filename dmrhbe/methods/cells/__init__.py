"""Data-dependent hashing: a point's buckets are its k-means cells, and the levels of their tree are the resolutions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dmrhbe.compute import routing
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.cells.atlas import Atlas, Outline, outline_of
from dmrhbe.methods.cells.budget import (
    BOUNDLESS,
    LOG_RATE,
    PLACE,
    Sighting,
    Tilt,
    budget_of,
    log_rates,
    sighted,
    visits_of,
)
from dmrhbe.methods.cells.pilot import lead, scout
from dmrhbe.methods.cells.tables import CellTables, build_tables
from dmrhbe.methods.cells.walk import NEVER, Cursor, Scorer, walk
from dmrhbe.methods.chance import derive
from dmrhbe.methods.draws import Draws, Segments
from dmrhbe.methods.evaluate import sum_draws
from dmrhbe.methods.family import Family, Request, Site, Visit
from dmrhbe.methods.kmeans import framed
from dmrhbe.methods.shard import Batch, Shard, frozen
from dmrhbe.methods.sums import Sums

TILT = Tilt()
ROOM = 1 << 18  # draws evaluated together
CLOSE = 0.4  # bandwidths, within which a point borrows the pilot of the one before it


@dataclass(frozen=True)
class Cells(Family):
    """A point is drawn with probability effort / rtol² × (its cell's guessed term) / (the sum), or about that."""

    name = "cells"
    graded = True

    def build(self, shard: Shard, site: Site) -> CellTables:
        return build_tables(shard, site)

    def outline(self, shard: Shard, tables: CellTables) -> Outline:
        return outline_of(tables)

    def atlas(self, outlines: list[Outline]) -> Atlas:
        return Atlas.of(outlines)

    def query_order(self, tables: CellTables) -> np.ndarray:
        return tables.order

    def scouts(self, atlas: Atlas, batch: Batch, request: Request) -> list[Visit]:
        home, spent = np.maximum(batch.shard, 0), 0
        if len(atlas.blocks) > 1 and batch.shard.min() < 0:
            home, spent = atlas.survey(batch.points, request)[0].argmax(axis=0), atlas.roots
        groups = {int(number): np.flatnonzero(home == number) for number in np.flatnonzero(np.bincount(home))}
        return [Visit(number, which, np.full(len(which), spent)) for number, which in groups.items()]

    def pilot(
        self, shard: Shard, tables: CellTables, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sighting:
        leaders = follows = np.arange(len(batch))
        # Only for the index's own points: the sums of far queries differ widely over a short step.
        if request.summand.radial and request.sharing > 1 and batch.shard.min() >= 0:
            points = framed(batch.points, tables.origin, tables.scale, reuse=True)[0]
            leaders, follows = lead(points, CLOSE * request.summand.unit)
            budget, batch = budget + 1, batch[leaders]
        log_needs, leaves = np.empty(len(batch), np.float32), np.empty(len(batch), np.int32)
        scorer = Scorer.of(partial(routing.needs, False), tables.fans, tables.origin, batch.points, request)
        seed = derive(request.seed, number, 0)
        sums = _sample(partial(scout, scorer), shard, tables, number, batch, request, seed, log_needs, leaves)
        spent = budget.copy()
        spent[leaders] += sums.evaluations
        seen = (*sighted(sums, TILT), log_needs, tables.start[leaves])
        return Sighting._make([*(column[follows] for column in seen), spent])

    def allot(
        self, atlas: Atlas, batch: Batch, scouts: list[Visit], pilots: list[Sighting], request: Request
    ) -> tuple[list[Visit], np.ndarray]:
        m, shards, seen = len(batch), len(atlas.blocks), Sighting.joined(scouts, pilots)
        home = np.empty(m, np.int64)
        for visit in scouts:
            home[visit.which] = visit.shard
        # Neighbours in the tree meet the same cells, so they go together.
        order = np.argsort(home << 32 | seen.place, kind="stable")
        if shards == 1:
            log_rate = log_rates(seen.log_sum, seen, atlas.log_weight, request, TILT)
            budget = budget_of(log_rate[order], 1 / atlas.blocks[0], seen.place[order])
            return [Visit(0, order, budget)], seen.evaluations

        (needs, lower), log_sum = atlas.survey(batch.points, request), seen.log_sum
        if not request.summand.compact:  # its rate must be boundless unless the pilot itself saw a point
            lower[home, np.arange(m)] = log_sum
            top = np.maximum(lower.max(axis=0), NEVER)
            with np.errstate(divide="ignore"):
                log_sum = top.astype(np.float64) + np.log2(np.exp2(lower - top).sum(axis=0))
        log_rate, seed = log_rates(log_sum, seen, atlas.log_weight, request, TILT), derive(request.seed, shards, 2)
        return visits_of(order, home, seen.place, log_rate, needs, atlas.blocks, seed), seen.evaluations + atlas.roots

    def draw(
        self, shard: Shard, tables: CellTables, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        scorer = Scorer.of(routing.picks, tables.fans, tables.origin, batch.points, request)
        scorer.states[:, [routing.LOG_RATE, routing.LEAST]] = budget[:, :PLACE]
        scorer.states.view(np.int32)[:, routing.PLACE] = budget[:, PLACE]
        sums = _sample(partial(walk, scorer), shard, tables, number, batch, request, derive(request.seed, number, 1))
        if request.summand.compact:
            # The pilot saw a point here, so 0 is surely wrong. A query expects too many hits for this to bias anything.
            sighted = (budget[:, PLACE] >= 0) & (budget[:, LOG_RATE] < BOUNDLESS)
            if len(lost := np.flatnonzero(sighted & (sums.log2() == -np.inf))):
                everything = budget_of(np.full(len(lost), BOUNDLESS), 1, -1)
                sums.add(lost, self.draw(shard, tables, number, batch[lost], everything, request))
        return sums

    def unit_cost(self, d: int) -> float:
        return 1.8 * d + 70

    def build_cost(self, n: int, d: int) -> float:
        return 300.0 * n * (d + 12)


def _sample(
    route: Callable[..., tuple[int, int]],
    shard: Shard,
    tables: CellTables,
    number: int,
    batch: Batch,
    request: Request,
    seed: int,
    *outputs: np.ndarray,
) -> Sums:
    """Route as many queries as there is room for, evaluate their draws, and go on."""
    summand, own, counts = request.summand, batch.own(number), np.zeros(len(batch), np.int64)
    order, start, size, child, first_key, lanes = map(frozen, tables[:6])
    segments = Segments(order, start, size, first_key, BLOCK)
    room = workspace("cell draws", (5, 2 * ROOM + len(shard) // BLOCK + len(size)), np.int32)
    draws = Draws(*room[:3], *room[3:].view(np.float32))
    cursor = Cursor(child, first_key, lanes, draws, ROOM, seed, request.sharing, np.array([16]))
    first, parts = 0, []
    while first < len(batch):
        stop, drawn = route(cursor, first, counts, *outputs)
        queries = batch.points[first:stop]
        parts.append(
            sum_draws(shard, summand, queries, own[first:stop], request.tolerance, segments, draws.first(drawn))
        )
        first = stop
    sums = Sums.join(parts)
    sums.evaluations[:] += counts
    return sums
