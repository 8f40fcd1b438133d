"""The paper's multi-resolution estimator as a hash family."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.caps import CAPS
from dmrhbe.errors import InputError
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.caps.buckets import REPLICATES
from dmrhbe.methods.caps.design import design, pilot_design
from dmrhbe.methods.caps.geometry import ANNULI, Geometry, View
from dmrhbe.methods.caps.sampling import in_pieces, sample
from dmrhbe.methods.caps.tables import Grove, depth_for, normals, plant
from dmrhbe.methods.chance import derive
from dmrhbe.methods.family import Family, Request, Site, Visit
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.sums import Sums

PILOT = 128  # points a query from each resolution, over all shards
PILOT_THINNING = 8


class Tables(NamedTuple):
    geometry: Geometry
    pilot: Grove  # kept apart, so that no budget depends on the tables that it is spent in
    main: Grove


@dataclass(frozen=True)
class Caps(Family):
    """Estimates are unbiased over `seed`. For one seed, queries that lie close together err alike."""

    name = "caps"
    fewest = 5000
    seed: int = 0
    tables: int = 96  # a multiple of REPLICATES
    thinning: int = 8  # each table keeps one point in this many

    @classmethod
    def for_call(cls, seed: int, summand: Summand, rtol: float) -> Caps:
        if summand.compact:
            raise InputError("method 'caps' needs a kernel that is positive everywhere; use 'cells' or 'auto'")
        return cls.for_rtol(seed, rtol)

    @classmethod
    def for_rtol(cls, seed: int, rtol: float) -> Caps:
        # Each halving of the error takes four times the tables, which are made thinner to bound their size.
        halvings = int(np.clip(math.ceil(math.log2(0.2 / rtol) - 0.25), 0, 2))
        return cls(seed, cls.tables << 2 * halvings, cls.thinning << halvings)

    def _layout(self, n: int) -> tuple[int, int]:
        """Tables and thinning for n points: fewer where a query's projections would rival the exact sum."""
        tables, thinning = self.tables, self.thinning
        while tables % (4 * REPLICATES) == 0 and tables * max(depth_for(n, thinning), 1) * CAPS > n:
            tables, thinning = tables // 4, max(thinning // 2, 1)
        return tables, thinning

    def table_bytes(self, n: int, d: int) -> int:
        """At most, for a shard of n points in d dimensions."""
        tables, thinning = self._layout(n)
        rows = n * (tables / thinning + REPLICATES / PILOT_THINNING)  # and as many entries of directories
        return int(4 * (n + 2 * rows + (tables + REPLICATES) * (depth_for(n, thinning) * CAPS * d + 3 * ANNULI)))

    def build(self, shard: Shard, site: Site, fitted: None = None) -> Tables:
        n, d = shard.points.shape
        geometry, layout = Geometry.of(shard, site.scale), self._layout(n)
        depths = [
            depth_for(len(a.members), max(layout[1], PILOT_THINNING)) if geometry.has_angles(a) else 0
            for a in geometry.annuli
        ]

        def grove(part: int, tables: int, thinning: int) -> Grove:
            seed = derive(self.seed, site.seed, site.number, part)
            vectors = normals(seed, tables, max(depths), d)
            forests = (
                plant(shard, geometry, annulus, vectors, depths[i], thinning, derive(seed, i))
                for i, annulus in enumerate(geometry.annuli)
            )
            return Grove(vectors, tuple(forests))

        return Tables(geometry, grove(0, REPLICATES, PILOT_THINNING), grove(1, *layout))

    def first_visits(self, digest: list[int], batch: Batch, request: Request) -> list[Visit]:
        everyone, share = np.arange(len(batch)), np.full(len(batch), PILOT / sum(digest))
        return [Visit(number, everyone, share) for number in range(len(digest))]

    def first_sums(
        self, shard: Shard, tables: Tables, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        def answer(some: slice, seed: int) -> Sums:
            view = View(shard, tables.geometry, request.summand, batch.points[some])
            designs = [
                pilot_design(view, annulus, forest, budget[some] * len(annulus.members))
                for annulus, forest in zip(tables.geometry.annuli, tables.pilot.forests, strict=True)
            ]
            # Only budgets depend on the pilot, so all its queries may draw alike.
            return sample(
                view, tables.pilot, designs, batch[some].own(number), replace(request, sharing=len(view)), seed
            )

        return in_pieces(len(batch), derive(request.seed, number, 0), answer)

    def later_visits(
        self, digest: list[int], batch: Batch, first: list[Visit], found: list[Sums], request: Request
    ) -> tuple[list[Visit], Sums]:
        """A budget is log2 of the query's whole sum, and the shard's importance to it."""
        everyone, sums = np.arange(len(batch)), Sums.zeros(len(batch), found[0].vectors.shape[1])
        for pilot in found:
            sums.add(everyone, pilot)
        # One heavy draw would starve the query, so the guess errs low where the pilot is noisy.
        guess = sums.log2() - np.log2(1 + 3 * sums.relative_variance())
        guess, visits = np.maximum(guess, request.log_floor), []
        for number, pilot in enumerate(found):
            with np.errstate(invalid="ignore"):
                seen = np.nan_to_num(np.exp2(pilot.log2() - sums.log2()), nan=1.0)
            visits.append(Visit(number, everyone, np.column_stack([guess, (seen + digest[number] / sum(digest)) / 2])))
        return visits, sums.spent()

    def later_sums(
        self, shard: Shard, tables: Tables, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        def answer(some: slice, seed: int) -> Sums:
            view = View(shard, tables.geometry, request.summand, batch.points[some])
            designs = [
                design(view, annulus, forest, budget[some, 0], request.effort / request.rtol**2, budget[some, 1])
                for annulus, forest in zip(tables.geometry.annuli, tables.main.forests, strict=True)
            ]
            return sample(view, tables.main, designs, batch[some].own(number), request, seed)

        return in_pieces(len(batch), derive(request.seed, number, 1), answer)

    def unit_cost(self, d: int) -> float:
        return 3 * d + 150

    def build_cost(self, n: int, d: int) -> float:
        tables, thinning = self._layout(n)
        rows = n * (tables / thinning + REPLICATES / PILOT_THINNING)
        return rows * ((depth_for(n, thinning) * CAPS + 8) * d + 600)
