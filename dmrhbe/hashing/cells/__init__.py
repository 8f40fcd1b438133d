"""Data-dependent hashing: a point's buckets are its k-means cells, and the levels of their tree are the resolutions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dmrhbe.compute import routing
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.hashing.cells.atlas import Atlas, Outline, outline_of
from dmrhbe.hashing.cells.pilot import scout
from dmrhbe.hashing.cells.tables import CellTables, build_tables
from dmrhbe.hashing.cells.walk import NEVER, Cursor, Scorer, walk
from dmrhbe.hashing.chance import derive
from dmrhbe.hashing.draws import Draws, Segments
from dmrhbe.hashing.evaluate import sum_draws
from dmrhbe.hashing.family import Family, Request, Site, Visit
from dmrhbe.hashing.kmeans import framed
from dmrhbe.hashing.shard import Batch, Shard, frozen
from dmrhbe.hashing.sums import SQUARES, Sums

ROOM = 1 << 18  # draws evaluated together
FEWEST = 3  # blocks that a query's neediest cells get, however far under the floor it lies
ABROAD = 0.1  # blocks a query draws from other shards than its home, whatever their scores
CROWD = 8  # a batch visits a shard for certain once one query would with probability 1 / CROWD
LOG_RATE, LEAST, PLACE = range(3)  # the columns of a budget; PLACE is in the home shard's order, and -1 elsewhere


class Tilt(NamedTuple):
    """Powers by which the rate departs from 1 / sum, to even out misses. Found as `scores.Model` was."""

    surplus: float = 0.2
    sharers: float = 0.11
    term: float = 0.11  # makes up for the model's shrunken distances
    doubt: float = 3.0
    floor: float = 0.56  # under 1, as a pilot that finds a query under the floor may be wrong


TILT = Tilt()


class Sighting(NamedTuple):
    """What the pilot saw of each query in its home shard."""

    log_sum: np.ndarray
    log_squares: np.ndarray
    log_need: np.ndarray
    place: np.ndarray  # in the tree's order
    evaluations: np.ndarray


@dataclass(frozen=True)
class Cells(Family):
    """A point is drawn with probability effort / rtol² × (its cell's modelled root mean square term) / (the sum)."""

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
        log_needs, best = np.empty(len(batch), np.float32), np.empty(len(batch), np.int32)
        scorer, seed = _scorer(tables, batch, request, False), derive(request.seed, number, 0)
        sums = _sample(partial(scout, scorer), shard, tables, number, batch, request, seed, log_needs, best)
        # A sum that rests on one lucky draw would starve its query, so it counts for less.
        doubt = np.log2(1 + TILT.doubt * sums.relative_variance())
        return Sighting(
            sums.log2() - doubt,
            sums.log2(SQUARES) - 2 * doubt,
            log_needs,
            tables.start[best],
            sums.evaluations + budget,
        )

    def allot(
        self, atlas: Atlas, batch: Batch, scouts: list[Visit], pilots: list[Sighting], request: Request
    ) -> tuple[list[Visit], np.ndarray]:
        m, shards = len(batch), len(atlas.blocks)
        back = np.empty(m, np.intp)
        back[np.concatenate([visit.which for visit in scouts])] = np.arange(m)
        seen = Sighting(*(np.concatenate(column)[back] for column in zip(*pilots, strict=True)))
        home = np.repeat([visit.shard for visit in scouts], [len(visit.which) for visit in scouts])[back]
        log_sum, spent = seen.log_sum, seen.evaluations
        # Neighbours in the tree meet the same cells, so they go together.
        order = np.concatenate(
            [v.which[np.argsort(p.place, kind="stable")] for v, p in zip(scouts, pilots, strict=True)]
        )

        if shards > 1:
            needs, lower = atlas.survey(batch.points, request)
            spent += atlas.roots
            if not request.summand.compact:
                lower[home, np.arange(m)] = log_sum
                top = np.maximum(lower.max(axis=0), NEVER)
                with np.errstate(divide="ignore"):
                    log_sum = top + np.log2(np.exp2(lower - top).sum(axis=0))
        log_rate = _log_rates(log_sum, seen, atlas.log_weight, request)
        if shards == 1:
            return [Visit(0, order, _budget(log_rate[order], 1 / atlas.blocks[0], seen.place[order]))], spent

        rng, least, visits = np.random.default_rng(derive(request.seed, shards, 2)), ABROAD / atlas.blocks.sum(), []
        home, log_rate, place = home[order], log_rate[order], seen.place[order]
        for number, blocks in enumerate(atlas.blocks):
            need, at_home = needs[number].take(order), home == number
            chance = np.maximum(np.exp2(np.clip(need + log_rate, -60, 0)), least * blocks)
            chance = np.where(at_home | (log_rate >= -NEVER), 1.0, chance) * (need > -np.inf)
            # Queries that seldom come here come together, so that most pairs of batch and shard exchange nothing.
            gate = min(1.0, CROWD * chance.max())
            if rng.random() < gate and len(sent := np.flatnonzero(rng.random(m) * gate < chance)):
                chance, at_home = chance[sent], at_home[sent]
                floor = np.where(at_home, 1 / blocks, least / chance)
                visits.append(
                    Visit(
                        number,
                        order[sent],
                        _budget(log_rate[sent] - np.log2(chance), floor, np.where(at_home, place[sent], -1)),
                        chance,
                    )
                )
        return visits, spent

    def draw(
        self, shard: Shard, tables: CellTables, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        scorer = _scorer(tables, batch, request, None)
        scorer.states[:, [routing.LOG_RATE, routing.LEAST]] = budget[:, :PLACE]
        scorer.states.view(np.int32)[:, routing.PLACE] = budget[:, PLACE]
        sums = _sample(partial(walk, scorer), shard, tables, number, batch, request, derive(request.seed, number, 1))
        # The pilot saw a point here, so 0 is surely wrong. A query expects too many hits for this to bias anything.
        lost = np.flatnonzero((budget[:, PLACE] >= 0) & (budget[:, LOG_RATE] < -NEVER / 2) & (sums.log2() == -np.inf))
        if len(lost) and request.summand.compact:
            sums.add(
                lost, self.draw(shard, tables, number, batch[lost], _budget(np.full(len(lost), -NEVER), 1, -1), request)
            )
        return sums

    def unit_cost(self, d: int) -> float:
        return 1.8 * d + 70

    def build_cost(self, n: int, d: int) -> float:
        return 300.0 * n * (d + 12)


def _log_rates(log_sum: np.ndarray, seen: Sighting, log_weight: float, request: Request) -> np.ndarray:
    """log2 of the blocks to draw for each unit of need. Where the pilot saw nothing, all in reach are drawn."""
    own = np.maximum(seen.log_sum, NEVER)
    sharers = np.clip(2 * own - seen.log_squares, 0, 20)  # log2 of how many terms make up the sum
    surplus = np.clip(seen.log_need + math.log2(BLOCK) - own, -2, 12)  # of the scores over the sum
    log_rate = math.log2(request.effort / request.rtol**2) - log_sum - TILT.surplus * surplus - TILT.sharers * sharers
    if request.grades is not None:
        log_rate += np.interp(log_sum, *request.grades)
    if request.summand.radial:
        log_rate += TILT.term * np.clip(own - sharers - log_weight, -20, 0)
    if request.log_floor > -np.inf and not request.summand.compact:
        under = np.maximum(request.log_floor - np.maximum(log_sum, NEVER), 0)
        log_rate = np.where(log_sum > -np.inf, log_rate - np.maximum(TILT.floor * under, under - 3), np.inf)
    return np.minimum(np.maximum(log_rate, math.log2(FEWEST) - seen.log_need), -NEVER)


def _budget(log_rate: np.ndarray, least: np.ndarray | float, place: np.ndarray | int) -> np.ndarray:
    budget = np.empty((len(log_rate), 3))
    budget[:, LOG_RATE], budget[:, LEAST], budget[:, PLACE] = log_rate, least * (1 + 1e-4), place
    return budget


def _scorer(tables: CellTables, batch: Batch, request: Request, shared: bool | None) -> Scorer:
    return Scorer.of(
        frozen(tables.fans), request, *framed(batch.points, tables.origin, tables.scale, reuse=True), shared
    )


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
    segments = Segments(
        frozen(tables.order), frozen(tables.start), frozen(tables.size), frozen(tables.first_key), BLOCK
    )
    room = workspace("cell draws", (5, 2 * ROOM + len(shard) // BLOCK + len(tables.size)), np.int32)
    draws = Draws(*room[:3], *room[3:].view(np.float32))
    cursor = Cursor(
        frozen(tables.child),
        segments.first_key,
        frozen(tables.lanes),
        draws,
        ROOM,
        seed,
        request.sharing,
        np.array([16]),
    )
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
