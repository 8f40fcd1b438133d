"""The hash tables that a call uses, and the factor by which a colliding pair's term is multiplied."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dmrhbe.methods.caps.bucket_tiles import STEPS
from dmrhbe.methods.caps.collision import FloatArray, collision_probability

# A pair that expects this many collisions counts only at its first. Rarer pairs seldom collide twice, so they skip
# that test and count at every collision.
MIN_COLLISIONS_TO_COUNT_ONCE = 0.25
TABLE_COST = 60  # To sort, fetch and pack a vector for one table takes as long as this many evaluations.
MAX_TABLES = 512  # The search proposes at most this many tables, because each vector keeps a key for each.
ROUNDING_STEPS = 8  # Rounding leaves the cosine of a point with itself at most this many of the STEPS under 1.
MAX_SHORT_KEY = int(np.iinfo(np.uint16).max)


class Resolution(NamedTuple):
    """Some independent tables. Each concatenates `depth` copies of D₊(threshold, caps), or of D₋ if `sign` is −1."""

    threshold: float
    caps: int
    depth: int
    sign: int
    tables: int

    def probability(self, steps: int) -> FloatArray:
        """Return the chance of colliding in one table, at steps + 1 evenly spaced cosines from −1 to 1.

        One more entry follows, which is 0. It is for a pair with a vector that cannot be hashed.
        """
        return np.append(_base_probability(self.threshold, self.caps, steps)[:: self.sign] ** self.depth, 0)


@lru_cache(maxsize=32)
def _base_probability(threshold: float, caps: int, steps: int) -> FloatArray:
    return collision_probability(np.linspace(-1, 1, steps + 1), threshold, caps)


class Weights(NamedTuple):
    """How a design weighs the pairs that collide. The last axis of each array runs over the cosines."""

    chance: FloatArray  # This is π, the chance of colliding in any table.
    once: np.ndarray  # Where this is true, a pair counts only in its first table, with the factor 1 / π.
    shares: FloatArray  # These p² weights divide any other pair's term among the resolutions, on axis −2.


def weigh(probabilities: FloatArray, tables: FloatArray, uniform_weight: FloatArray | float) -> Weights:
    """Compute the weights from each resolution's chance of colliding in one table, and its number of tables.

    The shapes are (..., resolutions, cosines) and (..., resolutions, 1). The uniform resolution comes first.
    """
    expected = tables * probabilities
    with np.errstate(divide="ignore"):
        chance = -np.expm1((tables * np.log1p(-probabilities)).sum(axis=-2))
    squares = expected**2
    squares[..., 0, :] *= np.square(uniform_weight)
    once = expected.sum(axis=-2) >= MIN_COLLISIONS_TO_COUNT_ONCE
    return Weights(chance, once, squares / squares.sum(axis=-2, keepdims=True))


@dataclass(frozen=True)
class Design:
    """The tables of one call. One uniform table for each annulus comes first, and the tables of caps follow.

    A uniform table deals all queries, and the points of its annulus, into buckets at random.
    """

    buckets: tuple[int, ...] = (1,)  # Each annulus has this many uniform buckets. With one, it is summed exactly.
    resolutions: tuple[Resolution, ...] = ()
    # The p² weights count a uniform table this many times, as its buckets vary less in size than those of caps.
    uniform_weight: float = 1.0
    edges: tuple[float, ...] = ()  # These radii separate the annuli.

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
        return np.dtype(np.uint16 if self.largest_key <= MAX_SHORT_KEY else np.uint32)

    @property
    def two_sided(self) -> bool:
        """Whether a vector has other keys as a query than as a point."""
        return self.annuli > 1 or any(each.sign < 0 for each in self.resolutions)

    def resolution_of(self, table: int) -> int:
        """Return the number of the table's resolution. The uniform resolution has the number 0."""
        return int(np.searchsorted(np.cumsum([self.annuli - 1, *(each.tables for each in self.resolutions)]), table))

    def weights(self, steps: int = STEPS) -> tuple[Weights, FloatArray]:
        """Return the weights, and the number of collisions that a pair expects in each resolution.

        The last axis runs through the cosines of the first annulus, then those of the second, and so on.
        """
        by_caps = (np.tile(each.probability(steps), self.annuli) for each in self.resolutions)
        chances = np.array([np.repeat(1 / np.array(self.buckets), steps + 2), *by_caps])
        tables = np.array([1.0, *(each.tables for each in self.resolutions)])[:, None]
        return weigh(chances, tables, self.uniform_weight), tables * chances

    def factors(self) -> np.ndarray:
        """Return the factors on colliding terms, with one row for each resolution, laid out as `weights`.

        A negative factor tells the sweep to use its magnitude at the pair's first collision, and 0 at any later one.
        """
        (chance, once, shares), expected = self.weights()
        # These pairs may be a query and its own point, so they are marked for the sweep to check.
        identical = np.arange(len(once)) % (STEPS + 2) >= STEPS - ROUNDING_STEPS
        every = np.divide(shares, expected, out=np.zeros_like(shares), where=shares > 1e-12)
        factors = np.where(once | identical, -1 / chance, every)
        # A collision in a uniform table is always the first, so it needs no check.
        factors[0] = np.where(identical, factors[0], np.abs(factors[0]))
        return factors.astype(np.float32)

    def with_tables(self, factor: float) -> Design:
        """Return the design with `factor` times as many tables of caps."""
        more = tuple(each._replace(tables=math.ceil(each.tables * factor - 1e-9)) for each in self.resolutions)
        return replace(self, resolutions=more)

    def scaled(self, factor: float) -> Design:
        """Return a design that does about `factor` times the work, or the exact sum if that is reached."""
        buckets = tuple(max(1, math.floor(each / factor)) for each in self.buckets)
        return replace(self.with_tables(factor), buckets=buckets) if max(buckets) > 1 else Design()
