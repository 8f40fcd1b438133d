"""What all pairs cost on a partitioned index of float32 points. docs/scaling.md explains each term."""

import math
from typing import NamedTuple

import numpy as np
from dmrhbe.methods.cells.crews import Crews
from dmrhbe.methods.cells.tables import roots_per_shard

from dmrhbe.graph.queries import BLOCK_BYTES

TASKS_A_BLOCK = 7  # make it, scout, pilot, allot, finish, and twice tell the client where it goes
TASKS_A_SHARD = 30  # its tables, and the probes that plan and audit
BYTES_A_VISIT = 60  # beside the query itself: its place and budget out, its partial sum back


class Cost(NamedTuple):
    evaluations: float  # a query
    sent: float  # bytes, from worker to worker
    tasks: float


class Power(NamedTuple):
    """factor × shards ^ exponent"""

    factor: float
    exponent: float

    @classmethod
    def through(cls, shards, values):
        exponent, log_factor = np.polyfit(np.log(shards), np.log(values), 1)
        return cls(math.exp(log_factor), float(exponent))

    def __call__(self, shards):
        return min(shards, self.factor * shards**self.exponent)

    def __repr__(self):
        return f"{self.factor:.2f} S^{self.exponent:.2f}"


class CostModel(NamedTuple):
    alone: float  # evaluations a query on one shard
    a_visit: float  # more of them, for each further shard that a query visits
    shards_a_query: Power
    shards_a_block: Power

    @classmethod
    def fit(cls, one, *sharded):
        shards = [len(run.sizes) for run in sharded]
        extra = sum(
            run.evaluations - one.evaluations - s * roots_per_shard(s) for run, s in zip(sharded, shards, strict=True)
        )
        return cls(
            round(one.evaluations),
            round(max(0, extra) / sum(run.shards_a_query - 1 for run in sharded)),
            Power.through(shards, [run.shards_a_query for run in sharded]),
            Power.through(shards, [run.shards_a_block for run in sharded]),
        )

    def cost(self, n, shards, workers, d=75):
        further, abroad = self.shards_a_query(shards) - 1, 1 - 1 / workers
        room = max(BLOCK_BYTES, n / shards * (4 * d + 8) / 16)
        blocks = shards * math.ceil(n / shards * (4 * d + 8 * shards // Crews.crew + 100) / room)
        return Cost(
            self.alone + shards * roots_per_shard(shards) + self.a_visit * further,
            n * further * abroad * (4 * d + BYTES_A_VISIT),
            blocks * (TASKS_A_BLOCK + (1 + abroad) * self.shards_a_block(shards)) + TASKS_A_SHARD * shards,
        )
