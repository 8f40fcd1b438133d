"""`guarantee="worst_case"`: by the bounds of cells, or by an adaptive median of means in each shard."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.accuracy.choice import bounded_or_exact, worth_planning
from dmrhbe.accuracy.median_of_means import adaptive_median, cheapest_median
from dmrhbe.accuracy.plan import Job, Plan, Testbed
from dmrhbe.errors import InputError
from dmrhbe.methods.caps.bounded.estimator import Bounded
from dmrhbe.methods.caps.bounded.geometry import Geometry, View
from dmrhbe.methods.caps.bounded.variance import log_largest_terms
from dmrhbe.methods.family import Family, Site, Visit
from dmrhbe.summation.chance import derive
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums

PATIENCE = 4.0  # the median of means samples until it would evaluate a shard this many times over
PIECE = 6144  # queries whose designs and keys are held at once
FLOOR_SHARE = 0.25  # of the floor, that several shards divide among them


def plan(job: Job, method: str, request: Request, testbed: Testbed) -> Plan:
    """Nothing is calibrated. A trial only tells `auto` whether cells are cheaper than the exact sum."""
    if method in ("caps", "uniform"):
        if request.summand.compact:  # its estimate may be 0 only where its sum is, which no sample can show
            raise InputError(f"method {method!r} has no worst-case bound for a compact kernel: use 'cells' or 'auto'")
        copies, miss = cheapest_median(1 - job.confidence)
        fewest = copies / miss / job.rtol**2  # draws, were all terms equal
        return job.exact if fewest > PATIENCE * job.n else Plan(WorstCase(method, job.confidence))
    if method == "cells":
        return job.bounded
    return bounded_or_exact(job, testbed) if worth_planning(job) else job.exact


@dataclass(frozen=True)
class WorstCase(Family):
    """Each query is within the tolerance with probability `confidence`, for any data."""

    fewest = 5000
    has_first_visits = False
    method: str = "caps"
    confidence: float = 0.95

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method

    def build(self, shard: Shard, site: Site, fitted: None = None) -> Geometry:
        return Geometry.of(shard, site.scale)

    def later_visits(
        self, digest: list[int], batch: Batch, first: list[Visit], found: list[Any], request: Request
    ) -> tuple[list[Visit], Sums]:
        """A budget is a shard's rtol, log2 floor and failure probability."""
        everyone, rtol, floors = np.arange(len(batch)), request.rtol - request.tolerance, np.array(digest) / sum(digest)
        if len(digest) > 1 and request.log_floor > -math.inf:
            # Σ max(sum, floor) over the shards is at most (1 + FLOOR_SHARE) max(sum, floor) of the whole.
            rtol, floors = rtol / (1 + FLOOR_SHARE), floors * FLOOR_SHARE
        budgets = [(rtol, request.log_floor + math.log2(part), (1 - self.confidence) / len(digest)) for part in floors]
        visits = [Visit(number, everyone, np.tile(each, (len(batch), 1))) for number, each in enumerate(budgets)]
        return visits, Sums.zeros(len(batch), request.width)

    def later_sums(
        self, shard: Shard, tables: Geometry, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        (rtol, floor, failure), own, limit = budget[0], batch.own(number), PATIENCE * len(shard)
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

        step, seed = -(-len(batch) // -(-len(batch) // PIECE)), derive(request.seed, number)
        return Sums.join([answer(slice(at, at + step), derive(seed, at)) for at in range(0, len(batch), step)])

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
