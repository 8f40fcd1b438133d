"""The tasks of the median of means: every query visits every shard, which bounds its own part of the error."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.graph.patterns.broadcast import Broadcast
from dmrhbe.graph.queries import Queries
from dmrhbe.graph.steps import Site, Steps, Visit
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.median_of_means.adaptive import adaptive_median
from dmrhbe.methods.median_of_means.estimator import Bounded
from dmrhbe.methods.median_of_means.geometry import Geometry, View
from dmrhbe.methods.median_of_means.variance import log_largest_terms
from dmrhbe.summation.chance import derive
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums

MAX_PASSES = 4.0  # A query is summed exactly if sampling would take over this many evaluations a point.
PIECE_QUERIES = 6144  # The designs and keys of so many queries are held at once.
FLOOR_SHARE = 0.25  # Several shards divide this share of the floor among them.


@dataclass(frozen=True)
class MedianSteps(Steps):
    """Each query is within the tolerance with probability `confidence`, for any data."""

    has_tables = True
    min_block_rows = 5000
    method: str = "caps"
    confidence: float = 0.95

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method

    def build(self, shard: Shard, site: Site, fitted: None = None) -> Geometry:
        return Geometry.of(shard, site.scale)

    def plan_visits(
        self, digest: list[int], batch: Batch, walks: list[Visit], found: list[Any], request: Request
    ) -> tuple[list[Visit], Sums]:
        """Send every query to every shard. Its note holds that shard's rtol, log2 floor and failure probability."""
        everyone, rtol, floors = np.arange(len(batch)), request.rtol - request.tolerance, np.array(digest) / sum(digest)
        if len(digest) > 1 and request.log_floor > -math.inf:
            # Σ max(sum, floor) over the shards is at most (1 + FLOOR_SHARE) max(sum, floor) of the whole.
            rtol, floors = rtol / (1 + FLOOR_SHARE), floors * FLOOR_SHARE
        limits = [(rtol, request.log_floor + math.log2(part), (1 - self.confidence) / len(digest)) for part in floors]
        visits = [Visit(number, everyone, np.tile(each, (len(batch), 1))) for number, each in enumerate(limits)]
        return visits, Sums.zeros(len(batch), request.width)

    def visit(
        self, shard: Shard, tables: Geometry, number: int, batch: Batch, notes: np.ndarray, request: Request
    ) -> Sums:
        (rtol, floor, failure), own, limit = notes[0], batch.own(number), MAX_PASSES * len(shard)
        if limit * rtol**2 < 1:
            return sum_all(shard, request.summand, batch.points, own, request.tolerance)

        def answer(some: slice, seed: int) -> Sums:
            view = View(shard, tables, request.summand, batch.points[some])
            ceiling = np.max([log_largest_terms(view, annulus).max(axis=1) for annulus in tables.annuli], axis=0)
            estimator = _Estimator(view, own[some], request.tolerance, seed, self.method, limit)
            sums, rest = adaptive_median(
                estimator, ceiling + math.log2(len(shard)), floor, rtol, failure, request.width
            )
            sums.add(rest, sum_all(shard, request.summand, view.points[rest], own[some][rest], request.tolerance))
            return sums

        step, seed = -(-len(batch) // -(-len(batch) // PIECE_QUERIES)), derive(request.seed, number)
        return Sums.join([answer(slice(at, at + step), derive(seed, at)) for at in range(0, len(batch), step)])


def stages(steps: MedianSteps, queries: Queries) -> Broadcast:
    return Broadcast(queries, Tables.of(queries.shards, steps))


class _Estimator:
    """The `Estimator` for `adaptive_median`. It designs a `Bounded` for each subset of a view's queries."""

    def __init__(self, view: View, own: np.ndarray, tolerance: float, seed: int, method: str, limit: float) -> None:
        self.view, self.own, self.tolerance, self.method, self.limit = view, own, tolerance, method, limit
        self.seeds = (derive(seed, count) for count in itertools.count())

    def _bounded(self, which: np.ndarray, guess: np.ndarray, variance: float) -> Bounded:
        view = View(self.view.shard, self.view.geometry, self.view.summand, self.view.points[which])
        return Bounded(view, guess, variance, hashed=self.method != "uniform")

    def affordable(self, which: np.ndarray, guess: np.ndarray, variance: float, copies: int) -> np.ndarray:
        return copies * self._bounded(which, guess, variance).cost() <= self.limit

    def sample(self, which: np.ndarray, guess: np.ndarray, variance: float, copies: int) -> list[Sums]:
        bounded = self._bounded(which, guess, variance)
        bounded.settle()
        return [bounded.sample(self.own[which], self.tolerance, next(self.seeds)) for _ in range(copies)]
