"""`guarantee="worst_case"`: a family whose one draw in each shard is a whole adaptive median of means."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.accuracy.median_of_means import adaptive_median, cheapest_median
from dmrhbe.accuracy.plan import TRIVIAL, Plan, Planner
from dmrhbe.errors import InputError
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.caps.bounded import Bounded
from dmrhbe.methods.caps.geometry import Geometry, View
from dmrhbe.methods.caps.sampling import in_pieces
from dmrhbe.methods.caps.variance import log_largest_terms
from dmrhbe.methods.chance import derive
from dmrhbe.methods.evaluate import sum_all
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family, Request, Site, Visit
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.sums import Sums

PATIENCE = 4.0  # a named method samples until it would evaluate a shard this many times over
FLOOR_SHARE = 0.25  # of the floor, that several shards divide among them
OVERHEAD = 3e6  # multiply-adds a query that `auto` charges for designs and the search


def plan(planner: Planner, method: str, summand: Summand) -> Plan:
    """For a call with this guarantee. It takes no probes: nothing is calibrated."""
    if method not in ("auto", "caps", "uniform"):
        raise InputError(f"method {method!r} has no worst-case bound: use 'auto', 'caps', 'uniform' or 'exact'")
    if summand.compact:
        # Its estimate may be 0 only where its sum is, which no sample can show.
        if method != "auto":
            raise InputError("a compact kernel has no worst-case bound short of the exact sum: use method='auto'")
        return planner.exact
    family, (copies, miss) = WorstCase(method, planner.confidence), cheapest_median(1 - planner.confidence)
    fewest = copies / miss / planner.rtol**2  # draws, were all terms equal
    small = method == "auto" and planner.m * planner.exact.cost < TRIVIAL
    return planner.exact if small or fewest > family.limit(planner.n, planner.d) else Plan(family)


@dataclass(frozen=True)
class WorstCase(Family):
    """Each query is within the tolerance with probability `confidence`, for any data."""

    fewest = 5000
    method: str = "auto"
    confidence: float = 0.95

    @property
    def name(self) -> str:  # type: ignore[override]
        return "uniform" if self.method == "uniform" else "caps"

    def build(self, shard: Shard, site: Site) -> Geometry:
        return Geometry.of(shard, site.scale)

    def allot(
        self, atlas: list[int], batch: Batch, scouts: list[Visit], pilots: list[Any], request: Request
    ) -> tuple[list[Visit], np.ndarray]:
        """A budget is a shard's rtol, log2 floor and failure probability."""
        everyone, rtol, floors = np.arange(len(batch)), request.rtol - request.tolerance, np.array(atlas) / sum(atlas)
        if len(atlas) > 1 and request.log_floor > -math.inf:
            # Σ max(sum, floor) over the shards is at most (1 + FLOOR_SHARE) max(sum, floor) of the whole.
            rtol, floors = rtol / (1 + FLOOR_SHARE), floors * FLOOR_SHARE
        budgets = [(rtol, request.log_floor + math.log2(part), (1 - self.confidence) / len(atlas)) for part in floors]
        visits = [Visit(number, everyone, np.tile(each, (len(batch), 1))) for number, each in enumerate(budgets)]
        return visits, np.zeros(len(batch), np.int64)

    def draw(
        self, shard: Shard, tables: Geometry, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        (rtol, floor, failure), own, limit = budget[0], batch.own(number), self.limit(*shard.points.shape)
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

        return in_pieces(len(batch), derive(request.seed, number), answer)

    def limit(self, n: int, d: int) -> float:
        """The evaluations a query past which the exact sum takes over."""
        if self.method == "auto":
            return (n * Exact().unit_cost(d) - OVERHEAD) / self.unit_cost(d)
        return PATIENCE * n

    def unit_cost(self, d: int) -> float:
        return 1.5 * d + 130  # all queries read the same few tables, so little goes on fetching points


class _Estimator:
    """`Bounded`, for any of a view's queries."""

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
