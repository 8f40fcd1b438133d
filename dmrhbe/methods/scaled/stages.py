"""The tasks of the sum with scales: each shard is cut into leaves, and every query visits all shards."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.formats.sources import Part, Source, open_source
from dmrhbe.graph.loading import load_shards
from dmrhbe.graph.patterns.broadcast import Broadcast
from dmrhbe.graph.queries import Given, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.steps import Site, Steps
from dmrhbe.graph.survey import Survey, transformed
from dmrhbe.graph.tables import Tables
from dmrhbe.kernels import RadialKernel
from dmrhbe.methods.scaled.leaves import OCTAVE, Leaf, cut_into_leaves, log_sums
from dmrhbe.runtime.clients import runner_for
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import SCALE, TOTAL, Sums

SHARD_VALUES = 1 << 20  # A shard has about so many coordinates. With the next, that keeps a task's bounds under 100 MB.
QUERIES = 2048  # So many queries are bounded against a shard's leaves at once.


@dataclass(frozen=True)
class ScaledSteps(Steps):
    name = "direct"
    has_tables = True
    min_block_rows = QUERIES
    kernel: RadialKernel

    def build(self, shard: Shard, site: Site, fitted: None = None) -> list[Leaf]:
        return cut_into_leaves(shard, site.scale)

    def visit(
        self, shard: Shard, tables: list[Leaf], number: int, batch: Batch, notes: np.ndarray, request: Request
    ) -> Sums:
        sums = Sums.zeros(len(batch))
        for start in range(0, len(batch) if tables else 0, QUERIES):
            some = slice(start, start + QUERIES)
            queries, own = batch.points[some, :-1], batch.points[some, -1].astype(np.int64)
            logs, sums.evaluations[some] = log_sums(tables, self.kernel, queries, own, request.tolerance)
            met = start + np.flatnonzero(logs > -np.inf)
            sums.table[met, SCALE], sums.table[met, TOTAL] = logs[met - start] / math.log(2), 1
        return sums


def stages(plan: Any, queries: Queries, request: Request, seed: int) -> Broadcast:
    return Broadcast(queries, Tables.of(queries.shards, ScaledSteps(plan.kernel)))


def scaled_shards(survey: Survey, kernel: RadialKernel, scales: np.ndarray | None) -> ShardSet:
    """Load the points with their scales. Rows are numbered in the order in which they are stored."""
    points, runner, (n, d) = survey.points, runner_for(survey.client), survey.points.shape
    log_scales = np.zeros(n) if scales is None else np.log2(scales)

    def fetch(start: int, stop: int) -> Part:
        return transformed(points, partial(_with_column, log_scales[start:stop]), d + 1).part(start, stop)

    source = Source(points.name, (n, d + 1), np.dtype(np.float64), fetch, points.edges)
    scale = np.append(2.0 ** -np.median(log_scales) / kernel.bandwidths(d), OCTAVE)
    handles = load_shards(runner, source, open_source(survey.weights), scale, SHARD_VALUES // d, 0)
    return ShardSet.of(runner, handles, d=d + 1, dtype=source.dtype, replicate=None, radial=True, scale=scale, seed=0)


def scaled_queries(shards: ShardSet, rows: np.ndarray, own: np.ndarray) -> Given:
    """Each query carries the row that it leaves out, or −1, as its last column. That need not be a row at its place."""
    return Given(open_source(np.column_stack([rows, own]).astype(np.float64), name="queries"), shards)


def _with_column(column: np.ndarray, rows: np.ndarray, start: int, name: str) -> np.ndarray:
    return np.column_stack([rows, column])
