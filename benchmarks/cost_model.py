"""What all pairs cost on a partitioned index of float32 points. docs/scaling.md explains each term."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from dmrhbe.graph.exchange import WAYS
from dmrhbe.graph.loading import SHARD_BYTES
from dmrhbe.graph.patterns.home_first import WAVE_BYTES, WAVE_SHARE, WAVES
from dmrhbe.methods.cells.stages import CellSteps

D = 75
QUERY = 4 * D + 100  # bytes that travel: the point, its sketch, its sum so far and its labels
VISIT = 60  # bytes beside those: its address out, and its partial sum back
SAMPLED = 4 * D + 88  # bytes of a point in the digest, with its share of the boxes
PROBING = 22  # tasks a thread that plan and audit
NETWORK = 1.25e9  # bytes a second of a worker, in the projection


class Cost(NamedTuple):
    evaluations: float  # a query
    sent: float  # bytes, from worker to worker
    tasks: float
    digest_bytes: float
    serial: float  # processor seconds of the client and the scheduler


def steps_of(workers):
    """The ways that each step of an exchange splits its parcels."""
    steps = math.ceil(math.log(workers, WAYS) - 1e-9)
    return [workers ** (1 / steps)] * steps if steps else []


def waves_of(n, threads, memory):
    return max(WAVES, math.ceil(n / threads * (4 * D + 150) / min(WAVE_SHARE * memory, WAVE_BYTES)))


def graph_tasks(n, shards, workers, threads, memory):
    shares = workers * sum(ways - 1 for ways in steps_of(workers))
    return 4 * shards + PROBING * threads + waves_of(n, threads, memory) * (3 * threads + 2 * shares)


def least_squares(rows, values):
    """Of relative errors, with no negative factor."""
    return nnls(np.array(rows) / np.array(values)[:, None], np.ones(len(values)))[0]


class CostModel(NamedTuple):
    visits: np.ndarray  # a query makes visits[0] × (S − 1) ^ visits[1]
    evaluations: np.ndarray  # a query takes these times 1 and √S
    more_tasks: float
    serial: np.ndarray  # seconds a task, and a shard
    apart: float = 1.0  # share of the visits that fall at random; the others stay with a neighbour on the same worker

    @classmethod
    def fit(cls, runs):
        exponent, log_factor = np.polyfit(*np.log([(run.shards - 1, run.visits) for run in runs[1:]]).T, 1)
        rest = [run.tasks - graph_tasks(run.points, run.shards, run.workers, run.workers, run.memory) for run in runs]
        busy = [run.serial - run.idle * run.seconds for run in runs]
        model = cls(
            np.array([math.exp(log_factor), exponent]),
            least_squares([(1, math.sqrt(run.shards)) for run in runs], [run.evaluations for run in runs]),
            float(np.mean(rest)),
            least_squares([(run.tasks, run.shards) for run in runs], busy),
        )

        def misfit(model):
            sent = [model.cost(run.points, run.shards, run.workers, run.workers, run.memory).sent for run in runs]
            return np.square(np.log(sent) - np.log([run.sent for run in runs])).sum()

        return min((model._replace(apart=share / 100) for share in range(1, 101)), key=misfit)

    def visits_of(self, shards):
        return self.visits[0] * (shards - 1) ** self.visits[1]

    def cost(self, n, shards, workers, threads, memory, idle=0.0):
        """`idle` is the processor time that Dask takes meanwhile, with no job."""
        visits = self.visits_of(shards) * (self.apart if shards > workers else 1)
        digest = n / CellSteps().sample_step((n / shards,) * shards, 4 * D, n) * SAMPLED
        each, groups = 0.0, 1.0
        for ways in steps_of(workers):
            # A query goes once to a group of workers, however many of their shards it visits. Its visits are geometric.
            groups *= ways
            each += (1 - 1 / ways) * shards / (shards - 1) * visits * (QUERY / (1 + visits / groups) + VISIT)
        tasks = graph_tasks(n, shards, workers, threads, memory) + self.more_tasks
        evaluations, serial = self.evaluations @ [1, math.sqrt(shards)], self.serial @ [tasks, shards] + idle
        return Cost(evaluations, n * each + digest * (workers - 1 / workers), tasks, digest, serial)

    def beside(self, run):
        cost = self.cost(run.points, run.shards, run.workers, run.workers, run.memory, run.idle * run.seconds)
        pairs = ((name, getattr(run, name), value) for name, value in cost._asdict().items())
        return ", ".join(f"{name} {found:.4g} / {value:.4g} ({value / found - 1:+.0%})" for name, found, value in pairs)

    def projection(self, like, n=10**9, workers=100, threads=400, memory=4e9):
        """With an evaluation at its price in the run `like`. The three times are added, though they overlap."""
        shards = math.ceil(n * (4 * D + 16) / min(SHARD_BYTES, memory / 14) / threads) * threads
        cost, price = self.cost(n, shards, workers, threads, memory), like.working / like.points / like.evaluations
        seconds = n * cost.evaluations * price / threads, cost.sent / workers / NETWORK, cost.serial
        return (
            f"projection: {n:.0e} points in {shards} shards on {workers} workers, {threads} threads, at"
            f" {price * 1e9:.0f} ns an evaluation: {cost.evaluations:.0f} evaluations and {self.visits_of(shards):.0f}"
            f" visits a query, {cost.sent / 1e12:.1f} TB, {cost.tasks:,.0f} tasks,"
            f" {cost.sent / workers / waves_of(n, threads, memory) / 1e9:.0f} GB a worker in a wave\n"
            "    minutes: {:.1f} computing + {:.1f} network + {:.1f} serial".format(*np.divide(seconds, 60))
            + f" = {sum(seconds) / 60:.1f}"
        )
