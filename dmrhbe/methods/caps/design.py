"""Which tables a call streams, and the factor that a pair earns when it collides in one."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.collisions import STEPS
from dmrhbe.methods.caps.collision import FloatArray, collision_probability

REPEATED = 0.25  # collisions expected of a pair, from which it is counted once: rarer ones seldom come twice
TABLE_COST = 60  # evaluations that it costs to sort, fetch and pack a vector for one table
IDENTICAL = 8  # steps under a cosine of 1, within which rounding keeps a point and itself


class Resolution(NamedTuple):
    """Independent tables, each of `depth` copies of D₊(threshold, caps), or of D₋ if `sign` is −1."""

    threshold: float
    caps: int
    depth: int
    sign: int
    tables: int

    def probability(self, steps: int) -> FloatArray:
        """In one table, at steps + 1 even cosines from −1 to 1, and last for a pair with no angle."""
        return np.append(_base_probability(self.threshold, self.caps, steps)[:: self.sign] ** self.depth, 0)


@lru_cache(maxsize=32)
def _base_probability(threshold: float, caps: int, steps: int) -> FloatArray:
    return collision_probability(np.linspace(-1, 1, steps + 1), threshold, caps)


class Weights(NamedTuple):
    """By cosine, on the last axis."""

    chance: FloatArray  # π, of colliding at all
    once: np.ndarray  # whether a pair counts in its first table alone, for 1 / π
    shares: FloatArray  # of the other pairs' terms, for each resolution on the axis before: the p² weights


def weigh(probabilities: FloatArray, tables: FloatArray, trust: FloatArray | float) -> Weights:
    """From (..., resolutions, cosines) and (..., resolutions, 1). The uniform resolution comes first."""
    expected = tables * probabilities
    with np.errstate(divide="ignore"):
        chance = -np.expm1((tables * np.log1p(-probabilities)).sum(axis=-2))
    squares = expected**2
    squares[..., 0, :] *= np.square(trust)
    return Weights(chance, expected.sum(axis=-2) >= REPEATED, squares / squares.sum(axis=-2, keepdims=True))


@dataclass(frozen=True)
class Design:
    """The first tables are the uniform resolution, one for each annulus. The tables of caps follow.

    A uniform table deals all queries, and the points of its annulus, into buckets at random.
    """

    buckets: tuple[int, ...] = (1,)  # for each annulus; one bucket sums it exactly
    resolutions: tuple[Resolution, ...] = ()
    trust: float = 1.0  # times that the p² weights count uniform tables, whose buckets do not vary in size as caps do
    edges: tuple[float, ...] = ()  # the radii between annuli

    @property
    def exact(self) -> bool:
        return max(self.buckets) == 1

    @property
    def annuli(self) -> int:
        return len(self.buckets)

    @property
    def cap_tables(self) -> int:
        return sum(each.tables for each in self.resolutions)

    @property
    def tables(self) -> int:
        return self.annuli + self.cap_tables

    @property
    def projections(self) -> int:
        return sum(each.tables * each.depth * each.caps for each in self.resolutions)

    @property
    def largest_key(self) -> int:
        return max([*self.buckets, *(each.caps**each.depth for each in self.resolutions)])

    @property
    def key_type(self) -> np.dtype:
        return np.dtype(np.uint16 if self.largest_key < 1 << 16 else np.uint32)

    @property
    def two_sided(self) -> bool:
        """Whether a vector has other keys as a query than as a point."""
        return self.annuli > 1 or any(each.sign < 0 for each in self.resolutions)

    def resolution_of(self, table: int) -> int:
        """0 is the uniform one."""
        return int(np.searchsorted(np.cumsum([self.annuli - 1, *(each.tables for each in self.resolutions)]), table))

    def weights(self, steps: int = STEPS) -> tuple[Weights, FloatArray]:
        """And the collisions that a pair expects in each resolution. Cosines run through one annulus after another."""
        by_caps = (np.tile(each.probability(steps), self.annuli) for each in self.resolutions)
        chances = np.array([np.repeat(1 / np.array(self.buckets), steps + 2), *by_caps])
        tables = np.array([1.0, *(each.tables for each in self.resolutions)])[:, None]
        return weigh(chances, tables, self.trust), tables * chances

    def factors(self) -> np.ndarray:
        """For the tile, by resolution, annulus and cosine. A negative one holds only for a pair's first collision."""
        (chance, once, shares), expected = self.weights()
        identical = np.arange(len(once)) % (STEPS + 2) >= STEPS - IDENTICAL  # the sweep must look at these pairs
        every = np.divide(shares, expected, out=np.zeros_like(shares), where=shares > 1e-12)
        factors = np.where(once | identical, -1 / chance, every)
        factors[0] = np.where(identical, factors[0], np.abs(factors[0]))  # no table comes before a uniform one
        return factors.astype(np.float32)

    def with_tables(self, factor: float) -> Design:
        """So many times the tables of caps."""
        more = tuple(each._replace(tables=math.ceil(each.tables * factor - 1e-9)) for each in self.resolutions)
        return replace(self, resolutions=more)

    def scaled(self, factor: float) -> Design:
        """With about so many times the work."""
        buckets = tuple(max(1, math.floor(each / factor)) for each in self.buckets)
        return replace(self.with_tables(factor), buckets=buckets) if max(buckets) > 1 else Design()
