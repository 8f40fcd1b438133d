"""The tasks of `cells`: build each shard's tree, walk a query group's home shard and the digest, and visit others."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dask.sizeof import sizeof

from dmrhbe.graph.mapped import resident_table_bytes
from dmrhbe.graph.patterns.home_first import HomeFirst
from dmrhbe.graph.queries import Queries
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.steps import Site, Steps, Visit
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.cells.bounds import OWN, PLACE
from dmrhbe.methods.cells.digest import Digest, places_of
from dmrhbe.methods.cells.sketch import SAMPLE, Axes
from dmrhbe.methods.cells.traversal import Bounder, Groups
from dmrhbe.methods.cells.tree import CellTables, build_tables
from dmrhbe.methods.cells.walk import Thinning, in_lanes, states_of, walk
from dmrhbe.methods.protocol import Plan
from dmrhbe.summation.chance import derive, seeds_from
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums
from dmrhbe.summation.tree import GROUP, START

DIGEST_BYTES = 56 << 20  # The sampled points of a digest take at most so many bytes.
LEAST_STEP = 8  # At most one point in so many is sampled, or the queries would share too much of their error.


class AtHome(NamedTuple):
    order: np.ndarray  # of the visit's queries, in which they were grouped
    sums: Sums  # in that order


@dataclass(frozen=True)
class CellSteps(Steps):
    """A query group walks its home shard, then the digest, and then the shards whose digest is too thin for it."""

    name = "cells"
    has_tables = maps_tables = has_walks = True
    group = GROUP

    def sample(self, shard: Shard, site: Site) -> np.ndarray:
        return site.share_of(shard, SAMPLE)

    def fit(self, samples: list[np.ndarray], site: Site) -> Axes:
        return Axes.fit(np.concatenate(samples), site.scale, site.radial)

    def build(self, shard: Shard, site: Site, fitted: Axes | None = None) -> CellTables:
        assert fitted is not None
        return build_tables(shard, fitted, site.radial)

    def sample_step(self, sizes: tuple[int, ...], row_bytes: int, queries: int) -> int:
        """Without a sample every query visits every shard. A sampled point costs about as much as a group's visit."""
        visits = queries * (len(sizes) - 1) / GROUP
        if visits < 2 * self.min_block_rows:
            return 0
        return max(LEAST_STEP, math.ceil(sum(sizes) / min(visits, DIGEST_BYTES / (row_bytes + 64))))

    def digest(self, shard: Shard, tables: CellTables, every: int = 0, seed: int = 0) -> Digest:
        return Digest.of(shard, tables, every, seed)

    def join(self, digests: list[Digest]) -> Digest:
        return Digest.join(digests)

    def query_order(self, tables: CellTables) -> np.ndarray:
        return tables.order

    def homes(self, digest: Digest, batch: Batch) -> np.ndarray:
        if len(digest.roots) == 1 or batch.shard.min() >= 0:
            return np.maximum(batch.shard, 0)
        return digest.homes(digest.tables.axes.sketches(batch.points))

    def places(self, tables: CellTables, batch: Batch) -> np.ndarray:
        if batch.position.min() < 0:
            return places_of(tables.links, tables.boxes, tables.axes.sketches(batch.points))
        # A bound must know which cell holds the point that is left out.
        found = np.flatnonzero(np.isin(tables.order, batch.position, kind="table"))
        found = found[np.argsort(tables.order[found])]
        return found[np.searchsorted(tables.order[found], batch.position)].astype(np.int32)

    def plan_walks(self, digest: Digest, batch: Batch, request: Request) -> list[Visit]:
        """Each query's note is its sketch."""
        sketches, home = digest.tables.axes.sketches(batch.points), self.homes(digest, batch)
        groups = {int(number): np.flatnonzero(home == number) for number in np.flatnonzero(np.bincount(home))}
        return [Visit(number, which, sketches.take(which, axis=0)) for number, which in groups.items()]

    def walk(
        self, shard: Shard, tables: CellTables, number: int, batch: Batch, notes: np.ndarray, request: Request
    ) -> AtHome:
        place = self.places(tables, batch) if batch.place is None else batch.place
        order = np.argsort(place, kind="stable")
        groups = _groups(_filled(order), notes, -np.inf, request, derive(request.seed, number, 0))
        words = groups.states.view(np.int32)
        words[:, PLACE], words[:, OWN] = place[groups.members], batch.own(number)[groups.members]
        return AtHome(order, walk(shard, tables, batch.points, groups, request)[: len(batch)])

    def plan_visits(
        self, digest: Digest, batch: Batch, walks: list[Visit], found: list[AtHome], request: Request
    ) -> tuple[list[Visit], Sums]:
        """A group travels whole. A query's note is its sketch, log2 of S, and the two halves of the group's seed."""
        width, d = digest.tables.axes.width, batch.points.shape[1]
        orders, parts, every_note, journeys = list[np.ndarray](), [], [], []
        for visit, (order, sums) in zip(walks, found, strict=True):
            which, before = visit.which[order], sum(map(len, orders))
            sums = sums.copy()  # Dask may run this again
            sums.evaluations[:] += len(digest.tables.directions)
            orders.append(which)
            parts.append(sums)
            if len(digest.roots) > 1:
                known = sums.log2()[_filled(np.arange(len(order)))]
                groups = _groups(_filled(order), visit.notes, known, request, derive(request.seed, visit.shard, 1))
                needed, boxes = _far_draws(
                    digest, batch, visit.shard, groups._replace(members=_filled(which)), sums, request
                )
                sums.evaluations[:] += -(-boxes * width // d).repeat(GROUP)[: len(which)]
                halves = groups.seeds.view(np.float32).reshape(-1, 2).repeat(GROUP, axis=0)[: len(which)]
                known = sums.log2().clip(-3e38, 3e38).astype(np.float32)
                every_note.append(np.column_stack([visit.notes.take(order, axis=0), known, halves]))
                journeys.append((needed, before, len(which)))
        order = np.concatenate(orders)
        inverse = np.empty_like(order)
        inverse[order] = np.arange(len(order))
        return _by_shard(
            journeys, order, np.concatenate(every_note).take(inverse, axis=0)
        ) if journeys else [], Sums.join(parts)[inverse]

    def visit(
        self, shard: Shard, tables: CellTables, number: int, batch: Batch, notes: np.ndarray, request: Request
    ) -> Sums:
        seeds = np.ascontiguousarray(notes[:, -2:]).view(np.int64)[:, 0]
        starts = np.flatnonzero(np.diff(seeds, prepend=-1))
        lanes, stops = starts[:, None] + np.arange(GROUP), np.append(starts[1:], len(batch))[:, None]
        members = np.minimum(lanes, stops - 1).astype(np.int32)
        sketches = np.ascontiguousarray(in_lanes(notes, members)[:, :-3])
        states = states_of(sketches, notes[members, -3], request)
        groups = Groups(members, sketches, states, seeds_from(derive(number), seeds[starts]))
        return walk(shard, tables, batch.points, groups, request)[np.flatnonzero(lanes < stops)]


sized(Digest)
sizeof.register(CellTables)(resident_table_bytes)


def stages(plan: Plan, queries: Queries, request: Request, seed: int) -> HomeFirst:
    # A plan that draws nothing at random has no use for a sample in the digest.
    sampled_for = 0 if plan.guarantee == "certain" else queries.count
    return HomeFirst(queries, Tables.of(queries.shards, CellSteps(), sampled_for, seed))


def _filled(rows: np.ndarray) -> np.ndarray:
    """As (groups, GROUP). The last row fills the last group."""
    return np.append(rows, rows[-1:].repeat(-len(rows) % GROUP)).astype(np.int32).reshape(-1, GROUP)


def _groups(
    members: np.ndarray, sketches: np.ndarray, known: np.ndarray | float, request: Request, seed: int
) -> Groups:
    lanes = in_lanes(sketches, members)
    return Groups(members, lanes, states_of(lanes, known, request), seeds_from(seed, np.arange(len(members))))


def _far_draws(
    digest: Digest, batch: Batch, home: int, groups: Groups, sums: Sums, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """Add the digest's draws to `sums`. Returns `Digest.needed`, which is settled first: no sampled point sways it."""
    every = 0 if request.guarantee == "certain" else digest.every
    log_rate = -1.0 if request.guarantee == "certain" else -math.log2(every) if every else -math.inf
    # No cell that holds the home shard, and so perhaps a point that is left out, may give a lower bound.
    groups.states.view(np.int32)[:, PLACE] = digest.tables.links[digest.roots[home], START]
    needed, boxes = digest.needed(Bounder.of(request, digest.tables.axes), groups, home, log_rate)
    if every:
        skipped = np.zeros((len(needed), len(digest.roots) + 1), np.int32)
        skipped[:, 1:], skipped[:, 1 + home] = needed, 1
        thinning = Thinning(every, digest.spans, np.cumsum(skipped, axis=1, dtype=np.int32))
        far = walk(digest.sample, digest.tables, batch.points, groups, request, thinning)
        sums.add(np.arange(len(sums)), far[: len(sums)])
    return needed, boxes


def _by_shard(journeys: list[tuple[np.ndarray, int, int]], order: np.ndarray, notes: np.ndarray) -> list[Visit]:
    """From each home's `Digest.needed`, with the start and the length of its queries in `order`."""
    firsts = np.concatenate([np.arange(start, start + count, GROUP) for _, start, count in journeys])
    shards, groups = np.nonzero(np.concatenate([needed for needed, _, _ in journeys]).T)
    lanes = firsts[groups, None] + np.arange(GROUP)
    real = lanes < np.append(firsts[1:], len(order))[groups, None]
    going, counts = lanes[real], np.bincount(shards, real.sum(axis=1)).astype(int)
    which, stops = order.astype(np.int32)[going], np.cumsum(counts)
    spans = {int(number): slice(stops[number] - counts[number], stops[number]) for number in np.flatnonzero(counts)}
    return [Visit(number, which[span], notes, shared=True) for number, span in spans.items()]
