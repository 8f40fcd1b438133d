"""The paper's multi-resolution estimator, as the graph knows it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dmrhbe.compute.tiles import padded
from dmrhbe.errors import InputError
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.caps.design import TABLE_COST, Design
from dmrhbe.methods.family import Family


@dataclass(frozen=True)
class Caps(Family):
    """Its queries visit no shards: all of them meet all points, one table at a time.

    The tables' sums are unbiased over `seed`. For one seed, queries that lie close together err alike.
    """

    name = "caps"
    fewest = 5000
    seed: int = 0
    design: Design = Design()
    centre: tuple[float, ...] = ()  # about which angles are taken; exact in the points' precision
    level: float = -math.inf  # log2 of the sum under which queries start to be summed exactly

    @classmethod
    def for_call(cls, seed: int, summand: Summand, rtol: float) -> Caps:
        if summand.compact:
            raise InputError("method 'caps' needs a kernel that is positive everywhere; use 'cells' or 'auto'")
        return cls(seed)

    def unit_cost(self, d: int) -> float:
        return 1.2 * d + 30

    def build_cost(self, n: int, d: int) -> float:
        return n * (self.design.projections + TABLE_COST * self.design.cap_tables) * self.unit_cost(d)

    def table_bytes(self, n: int, d: int) -> int:
        return n * padded(self.design.tables) * self.design.key_type.itemsize * (1 + self.design.two_sided)
