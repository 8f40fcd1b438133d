"""The tasks of the exact sum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.graph.patterns.broadcast import Broadcast
from dmrhbe.graph.queries import Queries
from dmrhbe.graph.steps import Steps
from dmrhbe.graph.tables import Tables
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums


@dataclass(frozen=True)
class ExactSteps(Steps):
    name = "exact"
    splits_by_shard = True

    def visit(self, shard: Shard, tables: Any, number: int, batch: Batch, notes: np.ndarray, request: Request) -> Sums:
        return sum_all(shard, request.summand, batch.points, batch.own(number), request.tolerance)


def stages(plan: object, queries: Queries, request: Request, seed: int) -> Broadcast:
    return Broadcast(queries, Tables.of(queries.shards, ExactSteps()))
