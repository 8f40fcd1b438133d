"""The rows of least leave-one-out density, with certainty.

A partial sum is a lower bound. Rows are finished in the order of that bound, until none that is left can be low enough.
The bounds come from the tree of `cells`, or in many dimensions from more and more of a row's best cells in `ivf`.
Of equal rows only the heaviest is summed, and the others' sums follow from it.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.promise import lowest
from dmrhbe.accuracy.readout import LN2, Readout
from dmrhbe.estimate import Outliers
from dmrhbe.graph.blocks import Block
from dmrhbe.graph.candidates import Candidates
from dmrhbe.graph.exchange import places_of
from dmrhbe.graph.output import Rows
from dmrhbe.graph.queries import Chosen, Own, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.cells.plan import certain_plan
from dmrhbe.methods.exact.plan import EXACT, ExactPlan
from dmrhbe.methods.ivf.plan import partial_plan
from dmrhbe.methods.protocol import MANY_DIMENSIONS, Plan
from dmrhbe.runtime.progress import progress
from dmrhbe.summation.directions import COMPARED, Directions
from dmrhbe.summation.request import Request
from dmrhbe.summation.sums import Sums

ROUGH, FINE = 4e-4, 1e-11  # These are the relative errors of a quick sum, and of one that must settle a near tie.
CANDIDATES = 1024  # A block puts forward at least so many rows at first.
MIN_BOUNDED_ROWS = 1024  # With fewer rows, the first bounds would cost much of the exact sum.
MIN_SCREENED_ROWS = 8192  # With fewer, the centres of `ivf` would.
SCREENS = (1 / 512, 1 / 32, 1 / 8, 1 / 3)  # In turn, the rows that are left sum these shares of the points.
MAX_RESUMMED_SHARE = 0.01  # This share of the rows may be summed twice before any work has been saved.
# The next three are shares of the exact sum's evaluations.
MUTUAL_COST = 0.55  # Evaluating each pair once takes a little over half.
MAX_STAKE = 0.4  # A search that has saved nothing by this point gives way to that, and so never passes the exact sum.
OVERHEAD = 0.06  # The boxes, more bounds and the second sums of the rest of a search take at most this.


def find_outliers(shards: ShardSet, summand: Summand, k: int, show: bool | None) -> Outliers:
    began, search = time.perf_counter(), _Search(shards, summand, k)
    n, count, screened = search.n, max(2 * k, CANDIDATES), False
    if n < MIN_BOUNDED_ROWS or k == n:
        search.finish(Rows(np.arange(n), {"log_value": np.full(n, -np.inf)}))
    elif screened := n >= MIN_SCREENED_ROWS and _fills_many_dimensions(shards, summand):
        with progress(show, n, "outliers") as advance:
            search.screen(advance)
    else:
        with progress(show, n, "outliers") as advance:
            blocks = search.bounds(count, advance=advance)
        search.finish(Rows.join(list(blocks.values())))
        # A block whose every candidate is under the limit may have more.
        whole = {n for n, found in blocks.items() if len(found.rows) < count or _logs(found).max() > search.limit}
        if len(whole) < len(blocks) and not search.complete:
            search.finish(Rows.join(list(search.bounds(n, whole).values())))
    found = search.settled()
    report = {
        "method": "exact" if n < MIN_BOUNDED_ROWS else "ivf" if screened else "cells",
        "work": {"queries": k, "points": n, "finished": search.finished, "evaluations": search.work},
        "seconds": {"total": time.perf_counter() - began},
    }
    return Outliers(found.rows, _logs(found), report)


def _fills_many_dimensions(shards: ShardSet, summand: Summand) -> bool:
    if shards.d < MANY_DIMENSIONS or summand.compact:
        return False
    sample = Own(shards, True).pick(np.random.default_rng(0).choice(sum(shards.sizes), COMPARED, replace=False))
    (block,) = shards.runner.gather([sample])
    return Directions.of(np.unique(block.batch.points, axis=0), summand.scale).dimension >= MANY_DIMENSIONS


class _Searched(NamedTuple):
    """What the client learns of one block."""

    number: int
    size: int
    evaluations: int
    lowest: Rows


class _Search:
    def __init__(self, shards: ShardSet, summand: Summand, k: int) -> None:
        self.shards, self.summand, self.k, self.n = shards, summand, k, sum(shards.sizes)
        self.candidates, self.work, self.finished = Candidates(shards, summand), 0, 0
        self.ruled_out = 0  # Screening has shown that so many rows need no sum.
        self.limit = math.inf  # A log density over this is not among the k lowest.
        self.complete = False  # Whether every row has been summed.
        self.tree_saves = self.n >= MIN_BOUNDED_ROWS

    def bounds(
        self, count: int, skipped: Container[int] = (), advance: Callable[[int], object] = int
    ) -> dict[int, Rows]:
        """Return each block's lowest bounds, which come from a row's neighbours in the tree."""
        return self._lowest(
            Own(self.shards, True), certain_plan(self.n, ROUGH / 2), ROUGH, -math.inf, count, skipped, advance
        )

    def screen(self, advance: Callable[[int], object]) -> None:
        """Rule rows out by ever larger partial sums, and finish the rest. Each round sums its lowest, for the limit."""
        n, candidates, self.tree_saves = self.n, self.candidates, False
        first = self._lowest(Own(self.shards, True), partial_plan(SCREENS[0]), ROUGH, math.inf, n, (), advance)
        bounds, each = Rows.join(list(first.values())), self.work / n
        candidates.add(bounds.rows, _logs(bounds))
        batch = min(self._first_batch(), max(int(MAX_STAKE * n - each), 1))
        self._sum_some(self._unsummed()[:batch])
        for former, share in itertools.pairwise(SCREENS):
            places, before = self._unsummed(), self.work
            self.ruled_out = n - self.finished - len(places)
            stake = len(places) * (each + (share - former) * n) + batch * n
            if not len(places) or self.work + stake > n * (MAX_STAKE * n + self.ruled_out / 2):
                break
            candidates.raise_bounds(places, self._logs_of(places, partial_plan(share), ROUGH, math.inf))
            each = (self.work - before) / len(places)
            self._sum_some(self._unsummed()[:batch])
            if len(self._unsummed()) > (1 - each / n) * len(places):  # The round cost more than it saved.
                break
        self.ruled_out = n - self.finished - len(self._unsummed())
        self.finish(bounds[np.arange(0)])

    def finish(self, bounds: Rows) -> None:
        """Sum these rows in batches, each under the limit that those before it have set."""
        self.candidates.add(bounds.rows, _logs(bounds))
        self._lower_limit()  # Copies of rows that are summed already may count among the lowest.
        for size in self._batch_sizes():
            places, n = self._unsummed(), self.n
            if self.tree_saves and self._saved_sums() < 0:
                size = min(size, int(MAX_STAKE * n - self.work / n))
                self.tree_saves = size > 0
            if not self.tree_saves and len(places) > MUTUAL_COST * n:
                self._sum_all_pairs()
            if self.complete or not len(places := places[: size if size > 0 else None]):
                break
            self._sum_some(places)

    def settled(self) -> Rows:
        candidates = self.candidates
        best = candidates.summed(self.limit)
        leaders = candidates.leaders[best]
        with np.errstate(invalid="ignore"):
            near = (np.diff(candidates.logs[best]) < 2 * ROUGH) & (np.diff(leaders) != 0)
        tied = np.unique(leaders[np.append(near, False) | np.append(False, near)])
        if len(tied := tied[candidates.errors[tied] > FINE]):
            self._sum(tied, FINE, math.inf)
        found = Rows(candidates.rows[best], {"log_value": candidates.logs[best]})
        # Rows in symmetric places differ only by the order of their terms, and should come by row.
        return found[lowest(found.rows, {"log_value": _without_noise(_logs(found))}, self.k)]

    def _sum_some(self, places: np.ndarray) -> None:
        if len(places):
            self._sum(places, ROUGH if self._may_sum_twice(len(places)) else FINE, self.limit)
            self.finished += len(places)

    def _first_batch(self) -> int:
        """Bounds order the rows only roughly, so somewhat more than k are needed for a good limit."""
        return self.k + self.k // 4 + 16

    def _batch_sizes(self) -> Iterator[int]:
        size = self._first_batch()
        # A large first batch starts with a few rows, which show whether the tree saves any work.
        few = max(int(MAX_RESUMMED_SHARE * self.n), 64)
        yield from (few, size - few) if size > few else (size,)
        while True:
            yield (size := 4 * size)

    def _lower_limit(self) -> None:
        if len(best := self.candidates.summed(self.limit)) >= self.k:
            last = self.candidates.logs[best[self.k - 1]]
            self.limit = min(self.limit, last + 3 * ROUGH + 1e-6 * abs(last) if last > -math.inf else last)

    def _unsummed(self) -> np.ndarray:
        candidates = self.candidates
        places = candidates.unsummed(self.limit)
        if self.limit == -math.inf:  # Only rows with no point in reach are left, and the first of them count.
            places = places[candidates.rows[places] < candidates.rows[candidates.summed(self.limit)[self.k - 1]]]
        return places

    def _may_sum_twice(self, count: int) -> bool:
        """A rough sum is done again if it nearly ties. Allow that only for a few rows, or with work that was saved."""
        candidates = self.candidates
        rough = np.unique(candidates.leaders[(candidates.errors == ROUGH) & (candidates.logs <= self.limit)])
        return len(rough) + count <= MAX_RESUMMED_SHARE * self.n + max(self._saved_sums(), 0)

    def _saved_sums(self) -> float:
        """Return by how many rows' exact sums the search would beat the exact sum, if it saved nothing from here on."""
        return self.finished + self.ruled_out - self.work / self.n - OVERHEAD * self.n

    def _sum_all_pairs(self) -> None:
        """Sum roughly if the rows so far show that the near ties, which are then done again, will be few."""
        n, ties = self.n, len(self.candidates.summed(self.limit)) - self.k
        again = self.k + 2 * n * (max(ties, 0) + 1) / max(self.finished - self.k, 1)
        error = ROUGH if again + self.work / n < (1 - MUTUAL_COST) * n else FINE
        everyone = Own(self.shards, True), ExactPlan(EXACT, mutual=True), error, self.limit, n
        found, candidates = Rows.join(list(self._lowest(*everyone).values())), self.candidates
        candidates.add(found.rows, _logs(found))
        logs = np.full(len(candidates.rows), np.inf)
        logs[places_of(found.rows, candidates.rows)] = _logs(found)
        candidates.record(np.arange(len(logs)), logs, error)
        self.complete, self.finished = True, self.n
        self._lower_limit()

    def _sum(self, places: np.ndarray, error: float, log_ceiling: float) -> None:
        n, count = self.n, len(places)
        # A few sums are finished sooner by the dense tile than by a tree whose boxes may bound little.
        few = log_ceiling == math.inf and count < n / 256 and count * n * self.shards.d < 1e10
        plan, before = certain_plan(n, error / 2) if self.tree_saves and not few else ExactPlan(EXACT), self.work
        self.candidates.record(places, logs := self._logs_of(places, plan, error, log_ceiling), error)
        self._lower_limit()
        saved = count * n - (self.work - before)
        # Boxes add to the work where the tree can neither skip a cell nor rule out a row.
        self.tree_saves &= plan.exact or saved > 0 or bool((logs > self.limit).any())

    def _logs_of(self, places: np.ndarray, plan: Plan, error: float, log_ceiling: float) -> np.ndarray:
        """Return these candidates' sums by a plan. One that passes the limit and the ceiling comes out infinite."""
        queries, logs = Chosen(self.shards, True, self.candidates.rows[places]), np.full(len(places), np.inf)
        for found in self._lowest(queries, plan, error, log_ceiling, len(places)).values():
            logs[found.rows] = _logs(found)
        return logs

    def _lowest(
        self,
        queries: Queries,
        plan: Plan,
        error: float,
        log_ceiling: float,
        count: int,
        skipped: Container[int] = (),
        advance: Callable[[int], object] = int,
    ) -> dict[int, Rows]:
        """Return each block's lowest sums that are under the limit. A sum over the ceiling may be left unfinished."""
        ceiling = (log_ceiling + self.shards.mass.log_total) / LN2
        request = replace(plan.applied(Request(self.summand, error, -math.inf, error / 2, 0.0, 0)), log_ceiling=ceiling)
        found, finish = dict[int, Rows](), partial(_lowest, count, max(self.limit, log_ceiling))
        for block in plan.method.stages(plan, queries, request, 0).answers(request, finish, skipped):
            found[block.number] = block.lowest
            self.work += block.evaluations
            advance(block.size)
        return found


def _logs(rows: Rows) -> np.ndarray:
    return rows.fields["log_value"]


def _without_noise(logs: np.ndarray) -> np.ndarray:
    """Return ranks, which are equal where values agree but for rounding."""
    order = np.argsort(logs)
    with np.errstate(invalid="ignore"):
        apart = np.append(True, np.diff(logs[order]) > FINE + 1e-15 * np.abs(logs[order][1:]))
    ranks = np.empty(len(logs))
    ranks[order] = np.cumsum(apart)
    return ranks


def _lowest(count: int, limit: float, number: int, block: Block, sums: Sums) -> _Searched:
    found = Rows(block.rows, {"log_value": Readout(0.0).log_norms(sums, block.log_weight)})
    found = found[np.flatnonzero(_logs(found) <= limit)]
    return _Searched(number, len(block), int(sums.evaluations.sum()), found[lowest(found.rows, found.fields, count)])
