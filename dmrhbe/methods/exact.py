"""No hashing: every query meets every point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.methods.family import Family, Visit
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums


@dataclass(frozen=True)
class Exact(Family):
    name = "exact"
    has_first_visits = False

    def later_visits(
        self, digest: Any, batch: Batch, first: list[Visit], found: list[Any], request: Request
    ) -> tuple[list[Visit], Sums]:
        everyone = np.arange(len(batch))
        return [Visit(number, everyone, everyone) for number in range(len(digest))], Sums.zeros(
            len(batch), request.width
        )

    def later_sums(
        self, shard: Shard, tables: Any, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        return sum_all(shard, request.summand, batch.points, batch.own(number), request.tolerance)

    def unit_cost(self, d: int) -> float:
        return d + 12
