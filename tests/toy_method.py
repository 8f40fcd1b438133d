"""A whole method outside the package: each block of queries is summed over a random share of every shard."""

from dataclasses import dataclass

import numpy as np

from dmrhbe.graph.patterns.broadcast import Broadcast
from dmrhbe.graph.steps import Steps
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.protocol import Method, Plan
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import SCALE


@dataclass(frozen=True)
class ToySteps(Steps):
    name = "toy"

    def visit(self, shard, tables, number, batch, notes, request):
        count = int(np.clip(request.effort / request.rtol**2, 1, len(shard)))
        drawn = np.random.default_rng([request.seed, number]).permutation(len(shard))[:count]
        weights = None if shard.weights is None else shard.weights[drawn]
        sample = Shard(shard.points[drawn], shard.rows[drawn], weights)

        # A query that leaves its own row out must be told where that row lies in the sample. −1 means nowhere.
        places = np.full(len(shard) + 1, -1, np.int32)
        places[drawn] = np.arange(count)
        sums = sum_all(sample, request.summand, batch.points, places[batch.own(number)], request.tolerance)
        sums.table[:, SCALE] += np.log2(len(shard) / count)
        return sums


class Toy(Method):
    name = "toy"

    def obstacle(self, job):
        return "serves only densities" if job.vector else None

    def plan(self, job, trials, limit):
        return Plan(self, effort=0.4)  # It is not calibrated. Each failed audit raises the effort.

    def stages(self, plan, queries, request, seed):
        return Broadcast(queries, Tables.of(queries.shards, ToySteps()))
