"""Cells for all pairs: the points that follow each other in the tree are queries that need about the same points.

So CREW of them go as one. Each meets more points than it would alone, but at a fraction of the cost a point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dmrhbe.compute import scores
from dmrhbe.compute.crews import CREW
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.cells.atlas import Atlas
from dmrhbe.methods.cells.budget import BOUNDLESS, LEAST, LOG_RATE, Sighting, Tilt, log_rates, sighted, visits_of
from dmrhbe.methods.cells.march import Orders, log_shares, march, members_of
from dmrhbe.methods.cells.tables import CellTables
from dmrhbe.methods.chance import derive
from dmrhbe.methods.family import Family, Request, Visit
from dmrhbe.methods.precision import narrow_reach
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.sums import Sums

TILT = Tilt(gain=1.2, surplus=0.0, sharers=0.13, term=0.3, doubt=5.0)
PILOT_POINTS = 12.0  # about what a pilot draws for one member of a crew, were its scores right


@dataclass(frozen=True)
class Crews(Cells):
    """Takes the index's own points in the tree's order, in whole crews but for a batch's last."""

    crew = CREW

    @staticmethod
    def serves(request: Request) -> bool:
        """Densities and gradients of radial kernels without an edge, where float32 can do."""
        summand = request.summand
        plain = summand.radial and (summand.turn is None or summand.from_query)
        return plain and narrow_reach(summand, request.tolerance) > 0

    def alone(self) -> Family:
        return Cells()

    def pilot(
        self, shard: Shard, tables: CellTables, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sighting:
        orders = _orders(batch, number, np.full(len(batch), BOUNDLESS), np.full(len(batch), BLOCK / len(shard)))
        sums = march(shard, tables, orders, request, derive(request.seed, number, 0), math.log2(PILOT_POINTS))
        sums = sums[: len(batch)]
        return Sighting(*sighted(sums, TILT), np.full(len(batch), np.inf), orders.place[: len(batch)], sums.evaluations)

    def allot(
        self, atlas: Atlas, batch: Batch, scouts: list[Visit], pilots: list[Sighting], request: Request
    ) -> tuple[list[Visit], np.ndarray]:
        m, shards, seen = len(batch), len(atlas.blocks), Sighting.joined(scouts, pilots)
        log_rate, filled = log_rates(seen.log_sum, seen, atlas.log_weight, request, TILT), _filled(m)
        needs, count = np.zeros((shards, -(-m // CREW))), -(-m // CREW)
        if shards > 1:
            shares = log_shares(atlas.fans, atlas.origin, batch.points[filled], log_rate[filled], request)
            owed = np.exp2(shares.clip(-60, 0)) * atlas.fans[:, len(atlas.origin) + scores.BLOCKS].ravel()
            needs = np.log2(owed[:, : shards * atlas.width].reshape(count, shards, -1).sum(axis=2).T)

        # A crew visits a shard whole or not at all.
        visits, none, seed = [], np.zeros(count), derive(request.seed, shards, 2)
        for visit in visits_of(np.arange(count), batch.shard[::CREW], none, none, needs, atlas.blocks, seed):
            which = members_of(visit.which)
            which = which[which < m]
            assert visit.chance is not None
            budget, chance = (each.repeat(CREW, axis=0)[: len(which)] for each in (visit.budget, visit.chance))
            budget[:, LOG_RATE] += log_rate[which]
            visits.append(Visit(visit.shard, which, budget, chance))
        return visits, seen.evaluations + (atlas.roots if shards > 1 else 0)

    def draw(
        self, shard: Shard, tables: CellTables, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        orders = _orders(batch, number, budget[:, LOG_RATE], budget[:, LEAST])
        return march(shard, tables, orders, request, derive(request.seed, number, 1))[: len(batch)]

    def unit_cost(self, d: int) -> float:
        return 1.1 * d + 15


def _filled(count: int) -> np.ndarray | slice:
    """Picks whole crews, with the last query repeated as needed."""
    return np.minimum(np.arange(count + -count % CREW), count - 1) if count % CREW else slice(None)


def _orders(batch: Batch, number: int, log_rate: np.ndarray, least: np.ndarray) -> Orders:
    assert batch.place is not None, "crews are made of the index's own points"
    place, deepest = np.where(batch.shard == number, batch.place, -1), np.clip(-np.log2(least), 0, 30)
    columns = batch.own(number), place.astype(np.int32), log_rate.astype(np.float32), deepest.astype(np.int32)
    return Orders(*(column[_filled(len(batch))] for column in (batch.points, *columns)))
