"""No hashing: every query meets every point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.methods.evaluate import sum_all
from dmrhbe.methods.family import Family, Request, Visit
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.sums import Sums


@dataclass(frozen=True)
class Exact(Family):
    name = "exact"

    def allot(
        self, atlas: Any, batch: Batch, scouts: list[Visit], pilots: list[Any], request: Request
    ) -> tuple[list[Visit], np.ndarray]:
        everyone = np.arange(len(batch))
        return [Visit(number, everyone, everyone) for number in range(len(atlas))], np.zeros(len(batch), np.int64)

    def draw(self, shard: Shard, tables: Any, number: int, batch: Batch, budget: np.ndarray, request: Request) -> Sums:
        return sum_all(shard, request.summand, batch.points, batch.own(number), request.tolerance)

    def unit_cost(self, d: int) -> float:
        return d + 12
