"""The tasks of `uniform`. Its walk is a small pilot in every shard, which sets each query's share of the points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmrhbe.graph.patterns.broadcast import Broadcast
from dmrhbe.graph.queries import Queries
from dmrhbe.graph.steps import Site, Steps, Visit
from dmrhbe.graph.tables import Tables
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.chance import derive
from dmrhbe.summation.evaluate import Draws, Segments, sum_draws
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard, norms_of
from dmrhbe.summation.sums import SCALE, SQUARES, TOTAL, Sums

SPAN = 64  # A draw is a block of so many points.
PILOT = 256  # A query's pilot takes so many points, over all shards.
ROOM = 1 << 21  # At most so many draws are evaluated together.


class Extent(NamedTuple):
    """What bounds a shard's terms."""

    size: int
    log_heaviest: float  # This is log2 of the largest weight.
    largest_norm: float

    def log_largest_terms(self, summand: Summand, query_norms: np.ndarray) -> np.ndarray:
        if summand.radial:
            return summand.largest_term(np.zeros(1), np.full(1, np.inf)) + self.log_heaviest
        reach = self.largest_norm * query_norms
        return summand.largest_term(-reach, reach) + self.log_heaviest


@dataclass(frozen=True)
class UniformSteps(Steps):
    name = "uniform"
    has_tables = has_walks = True

    def build(self, shard: Shard, site: Site, fitted: None = None) -> Segments:
        order = np.random.default_rng(site.seed).permutation(len(shard))
        return Segments.of(order, np.zeros(1), np.array([len(shard)]), SPAN)

    def digest(self, shard: Shard, tables: Segments, every: int = 0, seed: int = 0) -> Extent:
        return Extent(len(shard), shard.log_heaviest, shard.largest_norm)

    def plan_walks(self, digest: list[Extent], batch: Batch, request: Request) -> list[Visit]:
        everyone, share = np.arange(len(batch)), np.full(len(batch), PILOT / sum(each.size for each in digest))
        return [Visit(number, everyone, share) for number in range(len(digest))]

    def walk(
        self, shard: Shard, tables: Segments, number: int, batch: Batch, notes: np.ndarray, request: Request
    ) -> Sums:
        return self._sample(shard, tables, batch.own(number), batch, notes, request, derive(request.seed, number, 0))

    def plan_visits(
        self, digest: list[Extent], batch: Batch, walks: list[Visit], found: list[Sums], request: Request
    ) -> tuple[list[Visit], Sums]:
        sums, n = Sums.zeros(len(batch), found[0].vectors.shape[1]), sum(each.size for each in digest)
        for visit, pilot in zip(walks, found, strict=True):
            sums.add(visit.which, pilot)
        # The variance of one draw, relative to the sum or the floor.
        with np.errstate(invalid="ignore"):
            level = 2 * np.maximum(sums.log2(), request.log_floor)
            variance = n * np.exp2(sums.log2(SQUARES) - level) - np.exp2(2 * sums.log2() - level)
        # The pilot's variance is noisy, so use its square root. Calibration corrects the scale.
        spread = np.sqrt(np.clip(np.where(sums.log2() > -np.inf, variance, PILOT), 0.25, PILOT / 8))
        share = request.effort * spread / request.rtol**2 / n
        log_rest, norms, visits = np.maximum(_log_rest(sums, n), request.log_floor), norms_of(batch.points), []
        for number, extent in enumerate(digest):
            with np.errstate(invalid="ignore", over="ignore"):
                guarded = request.guard * np.exp2(extent.log_largest_terms(request.summand, norms) - log_rest)
            visits.append(Visit(number, np.arange(len(batch)), np.fmax(share, np.minimum(guarded, 1))))
        return visits, sums.spent()

    def visit(
        self, shard: Shard, tables: Segments, number: int, batch: Batch, notes: np.ndarray, request: Request
    ) -> Sums:
        return self._sample(shard, tables, batch.own(number), batch, notes, request, derive(request.seed, number, 1))

    def _sample(
        self,
        shard: Shard,
        tables: Segments,
        own: np.ndarray,
        batch: Batch,
        share: np.ndarray,
        request: Request,
        seed: int,
    ) -> Sums:
        """Each query takes a run of blocks from a random start, round the end."""
        blocks, m = int(tables.first_key[-1]), len(batch)
        tables = Segments.of(tables.order, tables.start, tables.size, SPAN)
        take = np.clip(np.ceil(share * blocks), 1, blocks).astype(np.int64)
        start = np.random.default_rng(seed).integers(blocks, size=m)[np.arange(m) // request.sharing]
        cuts = np.unique(np.searchsorted(np.cumsum(take), np.arange(0, take.sum(), ROOM), side="right"))
        parts = []
        for begin, end in zip(cuts, [*cuts[1:], m], strict=True):
            some = take[begin:end]
            key = (np.arange(some.sum()) + np.repeat(start[begin:end] - (np.cumsum(some) - some), some)) % blocks
            draws = Draws(
                np.repeat(np.arange(end - begin, dtype=np.int32), some),
                np.zeros(len(key), np.int32),
                key.astype(np.int32),
                np.repeat((blocks / some).astype(np.float32), some),
                np.ones(len(key), np.float32),
            )
            queries = batch.points[begin:end]
            parts.append(
                sum_draws(
                    shard, request.summand, queries, own[begin:end], request.tolerance, tables, draws, request.coding
                )
            )
        return Sums.join(parts)


def stages(plan: object, queries: Queries, request: Request, seed: int) -> Broadcast:
    return Broadcast(queries, Tables.of(queries.shards, UniformSteps()))


def _log_rest(pilot: Sums, n: int) -> np.ndarray:
    """Return log2 of the pilot's sum less one standard error.

    That takes out any one draw which dominates it. A pilot that met the one near neighbour would else lower the guard.
    """
    rest = pilot.table[:, TOTAL] - np.sqrt(pilot.table[:, SQUARES] * max(n / PILOT, 1))
    with np.errstate(divide="ignore"):
        return np.log2(np.maximum(rest, 0)) + pilot.table[:, SCALE]
