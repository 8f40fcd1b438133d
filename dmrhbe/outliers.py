"""The rows of least leave-one-out density, with certainty.

A partial sum is a lower bound. Rows are finished in the order of that bound, until none that is left can be low enough.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Container
from dataclasses import replace
from functools import partial

import numpy as np

from dmrhbe.accuracy.plan import Plan, certain
from dmrhbe.accuracy.promise import lowest
from dmrhbe.accuracy.readout import LN2, Readout
from dmrhbe.estimate import Outliers
from dmrhbe.graph.answers import answer
from dmrhbe.graph.blocks import Block
from dmrhbe.graph.output import Rows
from dmrhbe.graph.progress import progress
from dmrhbe.graph.queries import Chosen, Own, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.tables import Tables
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Request
from dmrhbe.methods.sums import Sums

ROUGH, FINE = 4e-4, 1e-11  # relative errors: of every sum, and of one that is too near another to tell them apart
CANDIDATES = 1024  # rows that a block puts forward at first, at least


def find_outliers(shards: ShardSet, summand: Summand, k: int, show: bool | None) -> Outliers:
    began, search = time.perf_counter(), _Search(shards, summand, k)
    everyone, count = Own(shards, leave_one_out=True), max(2 * k, CANDIDATES)
    with progress(show, everyone.count, "outliers") as advance:
        blocks = search.lowest_sums(everyone, ROUGH, -math.inf, count, advance=advance)
    search.finish(Rows.join(list(blocks.values())))
    # A block whose every candidate is under the limit may have more.
    whole = {n for n, found in blocks.items() if len(found.rows) < count or _logs(found).max() > search.limit}
    if len(whole) < len(blocks):
        more = Rows.join(list(search.lowest_sums(everyone, ROUGH, -math.inf, everyone.count, whole).values()))
        search.finish(more[np.flatnonzero(~np.isin(more.rows, search.tried))])
    found = search.settled()
    report = {
        "method": "cells",
        "work": {"queries": k, "points": everyone.count, "finished": len(search.tried), "evaluations": search.work},
        "seconds": {"total": time.perf_counter() - began},
    }
    return Outliers(found.rows, _logs(found), report)


class _Search:
    def __init__(self, shards: ShardSet, summand: Summand, k: int) -> None:
        self.shards, self.summand, self.k, self.work = shards, summand, k, 0
        self.tried, self.best = np.empty(0, np.int64), Rows(np.empty(0, np.int64), {"log_value": np.empty(0)})
        self.limit = math.inf  # a log density over this is not among the k lowest

    def lowest_sums(
        self,
        queries: Queries,
        error: float,
        log_ceiling: float,
        count: int,
        skipped: Container[int] = (),
        advance: Callable[[int], object] = int,
    ) -> dict[int, Rows]:
        """By block, the lowest that are under the limit. A sum over the ceiling may be left unfinished."""
        n, found = sum(self.shards.sizes), dict[int, Rows]()
        # A few sums are finished sooner by the dense tile than by a tree whose boxes may bound little.
        dense = log_ceiling == math.inf and queries.count < n / 256 and queries.count * n * self.shards.d < 1e10
        plan = Plan(Exact()) if dense else certain(n, error / 2)
        ceiling = (log_ceiling + self.shards.mass.log_total) / LN2
        request = replace(plan.applied(Request(self.summand, error, -math.inf, error / 2, 0.0, 0)), log_ceiling=ceiling)
        tables = Tables.of(self.shards, plan.family)

        def done(result: tuple[int, int, int, Rows]) -> None:
            number, size, work, found[number] = result
            self.work += work
            advance(size)

        finish = partial(_lowest, count, max(self.limit, log_ceiling))
        answer(tables, partial(queries.recipes, tables), request, finish, done, skipped)
        return found

    def finish(self, bounds: Rows) -> None:
        """In batches that grow, each under the limit that those before it have set."""
        left, size = bounds[lowest(bounds.rows, bounds.fields, len(bounds.rows))], self.k + self.k // 4 + 16
        while len(rows := left.rows[:size][_logs(left)[:size] <= self.limit]):
            best = Rows.join([self.best, self._finished(rows, ROUGH, self.limit)])
            if len(best.rows) >= self.k:
                last = np.partition(_logs(best), self.k - 1)[self.k - 1]
                self.limit = last + 3 * ROUGH + 1e-6 * abs(last) if last > -math.inf else last
            self.best, self.tried = best[np.flatnonzero(_logs(best) <= self.limit)], np.append(self.tried, rows)
            left, size = left[np.arange(len(rows), len(left.rows))], 4 * size
            if self.limit == -math.inf:  # only rows with no point in reach are left, and the first of them are found
                left = left[np.flatnonzero(left.rows < np.sort(self.best.rows)[self.k - 1])]

    def settled(self) -> Rows:
        best = self.best[lowest(self.best.rows, self.best.fields, len(self.best.rows))]
        with np.errstate(invalid="ignore"):
            near = np.diff(_logs(best)) < 2 * ROUGH
        if len(tied := np.flatnonzero(np.append(near, False) | np.append(False, near))):
            _logs(best)[tied] = self._finished(best.rows[tied], FINE, math.inf).at(best.rows[tied])["log_value"]
        # Copies of one point differ only by the order of their terms, and should come by row.
        return best[lowest(best.rows, {"log_value": _without_noise(_logs(best))}, self.k)]

    def _finished(self, rows: np.ndarray, error: float, log_ceiling: float) -> Rows:
        found = self.lowest_sums(Chosen(self.shards, True, rows), error, log_ceiling, len(rows))
        finished = Rows.join(list(found.values()))
        return Rows(rows[finished.rows], finished.fields)


def _logs(rows: Rows) -> np.ndarray:
    return rows.fields["log_value"]


def _without_noise(logs: np.ndarray) -> np.ndarray:
    """Ranks, which are equal where values agree but for rounding."""
    order = np.argsort(logs)
    with np.errstate(invalid="ignore"):
        apart = np.append(True, np.diff(logs[order]) > FINE + 1e-15 * np.abs(logs[order][1:]))
    ranks = np.empty(len(logs))
    ranks[order] = np.cumsum(apart)
    return ranks


def _lowest(count: int, limit: float, number: int, block: Block, sums: Sums) -> tuple[int, int, int, Rows]:
    found = Rows(block.rows, {"log_value": Readout(0.0).log_norms(sums, block.log_weight)})
    found = found[np.flatnonzero(_logs(found) <= limit)]
    return number, len(block), int(sums.evaluations.sum()), found[lowest(found.rows, found.fields, count)]
