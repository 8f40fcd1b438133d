"""The tasks of the exact sum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.graph.patterns.bands import Bands, BandSteps, bytes_needed
from dmrhbe.graph.patterns.base import Pattern
from dmrhbe.graph.patterns.broadcast import Broadcast
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.graph.steps import Steps
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.exact.mutual import sum_between, sum_within
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.precision import lost, narrow_serves
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Askers, Batch, Shard
from dmrhbe.summation.sums import TOTAL, Sums


@dataclass(frozen=True)
class ExactSteps(Steps):
    name = "exact"
    splits_by_shard = True

    def visit(self, shard: Shard, tables: Any, number: int, batch: Batch, notes: np.ndarray, request: Request) -> Sums:
        return sum_all(shard, request.summand, batch.points, batch.own(number), request.tolerance, request.coding)


@dataclass(frozen=True)
class MutualSteps(BandSteps):
    """The index's own points ask, and each pair of them is evaluated once."""

    name = "exact"
    mutual = True
    narrow: bool  # Whether the tolerance allows float32, which may turn out too coarse for some sums.

    @property
    def redoes(self) -> bool:
        return self.narrow

    def sweep(self, request: Request, askers: Askers, band: Shard, keys: Any, part: int, parts: int) -> Sums:
        return sum_within(band, askers.with_own, request, part, parts)

    def sweep_both(self, request: Request, one: Shard, other: Shard, part: int, parts: int) -> tuple[Sums, Sums]:
        return sum_between(one, other, request, part, parts)

    def to_redo(self, total: Sums, request: Request) -> np.ndarray:
        return np.flatnonzero(lost(total, request.tolerance) | np.isnan(total.table[:, TOTAL]))


def stages(plan: Any, queries: Queries, request: Request, seed: int) -> Pattern:
    if plan.mutual and type(queries) is Own and not request.width:
        steps, shards = MutualSteps(narrow_serves(request.summand, request.tolerance)), queries.shards
        # A band of one shard is no copy, so that serves where no larger band fits.
        counts, room = range(1, len(shards.sizes)), shards.room()
        bands = next((n for n in counts if bytes_needed(shards, steps, queries.count, 0, n) <= room), len(shards.sizes))
        return Bands(queries, steps, request.summand.scale, bands)
    return Broadcast(queries, Tables.of(queries.shards, ExactSteps()))
