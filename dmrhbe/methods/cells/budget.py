"""From what the pilot saw of a query, to its sampling rate and the shards that it visits."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.cells.walk import NEVER
from dmrhbe.methods.family import Request, Visit
from dmrhbe.methods.sums import SQUARES, Sums

FEWEST = 3  # blocks that a query's neediest cells get, however far under the floor it lies
ABROAD = 0.1  # blocks a query draws from other shards than its home, whatever their scores
CROWD = 8  # a batch visits a shard for certain once one query would with probability 1 / CROWD
BOUNDLESS = -NEVER  # the log2 rate that draws everything in reach
LOG_RATE, LEAST, PLACE = range(3)  # the columns of a budget; PLACE is in the home shard's order, and -1 elsewhere


class Tilt(NamedTuple):
    """Powers by which the rate departs from 1 / sum, to even out misses. Found as `scores.Model` was."""

    gain: float = 1.0  # on the effort
    surplus: float = 0.23
    sharers: float = 0.08
    term: float = 0.14  # makes up for the model's shrunken distances
    floor: float = 0.63  # under 1, as a pilot that finds a query under the floor may be wrong
    doubt: float = 3.0  # times its relative variance, discounts a pilot's sum that rests on a lucky draw


class Sighting(NamedTuple):
    """What the pilot saw of each query in its home shard."""

    log_sum: np.ndarray
    log_squares: np.ndarray
    log_need: np.ndarray
    place: np.ndarray  # in the tree's order
    evaluations: np.ndarray

    @classmethod
    def joined(cls, scouts: list[Visit], pilots: list[Sighting]) -> Sighting:
        """In the order of the batch, each of whose queries went to one shard."""
        back = np.argsort(np.concatenate([visit.which for visit in scouts]), kind="stable")
        return cls(*(np.concatenate(column)[back] for column in zip(*pilots, strict=True)))


def sighted(sums: Sums, tilt: Tilt) -> tuple[np.ndarray, np.ndarray]:
    """A pilot's `log_sum` and `log_squares`."""
    doubt = np.log2(1 + tilt.doubt * sums.relative_variance())
    return sums.log2() - doubt, sums.log2(SQUARES) - 2 * doubt


def log_rates(log_sum: np.ndarray, seen: Sighting, log_weight: float, request: Request, tilt: Tilt) -> np.ndarray:
    """log2 of the blocks to draw for each unit of need, given a guess at the sum over all shards."""
    own = np.maximum(seen.log_sum, NEVER)
    sharers = np.clip(2 * own - seen.log_squares, 0, 20)  # log2 of how many terms make up the sum
    surplus = np.clip(seen.log_need + math.log2(BLOCK) - own, -2, 12)  # of the scores over the sum
    log_rate = math.log2(tilt.gain * request.effort / request.rtol**2) - log_sum
    log_rate -= tilt.surplus * surplus + tilt.sharers * sharers
    if request.grades is not None:
        log_rate += np.interp(log_sum, *request.grades)
    if request.summand.radial:
        log_rate += tilt.term * np.clip(own - sharers - log_weight, -20, 0)
    if request.log_floor > -np.inf and not request.summand.compact:
        under = np.maximum(request.log_floor - np.maximum(log_sum, NEVER), 0)
        log_rate -= np.maximum(tilt.floor * under, under - 3)
    return np.minimum(np.maximum(log_rate, math.log2(FEWEST) - seen.log_need), BOUNDLESS)


def budget_of(log_rate: np.ndarray, least: np.ndarray | float, place: np.ndarray | int) -> np.ndarray:
    budget = np.empty((len(log_rate), 3))
    budget[:, LOG_RATE], budget[:, LEAST], budget[:, PLACE] = log_rate, least * (1 + 1e-4), place
    return budget


def visits_of(
    order: np.ndarray,
    home: np.ndarray,
    place: np.ndarray,
    log_rate: np.ndarray,
    needs: np.ndarray,
    blocks: np.ndarray,
    seed: int,
) -> list[Visit]:
    """A query goes home for certain, and to another shard with the probability that it is owed a block there.

    `needs` is (shards, queries), and `blocks` one a shard. Queries are sent in `order`.
    """
    rng, least, visits = np.random.default_rng(seed), ABROAD / blocks.sum(), []
    home, place, log_rate = home[order], place[order], log_rate[order]
    for number, size in enumerate(blocks):
        need, at_home = needs[number].take(order), home == number
        chance = np.maximum(np.exp2(np.clip(need + log_rate, -60, 0)), least * size)
        chance = np.where(at_home | (log_rate >= BOUNDLESS), 1.0, chance) * (need > -np.inf)
        # Queries that seldom come here come together, so that most pairs of batch and shard exchange nothing.
        gate = min(1.0, CROWD * chance.max())
        if rng.random() < gate and len(sent := np.flatnonzero(rng.random(len(order)) * gate < chance)):
            chance, at_home = chance[sent], at_home[sent]
            floor, own = np.where(at_home, 1 / size, least / chance), np.where(at_home, place[sent], -1)
            visits.append(Visit(number, order[sent], budget_of(log_rate[sent] - np.log2(chance), floor, own), chance))
    return visits
