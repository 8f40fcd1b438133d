"""The hash families D+, D-, their products and subsamples, each with its exact collision probability."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr, owens_t

FloatArray = NDArray[np.float64]


def collision_probability(cosine: ArrayLike, threshold: float, caps: int) -> FloatArray:
    """Return the chance that two unit vectors at this cosine first land in the same cap."""
    half_angle = np.arccos(np.clip(np.asarray(cosine, dtype=np.float64), -1, 1)) / 2
    tail = ndtr(-threshold)
    both = np.maximum(tail - 2 * owens_t(threshold, np.tan(half_angle)), 0)
    either = np.minimum(2 * tail - both, 1 - 1e-16)
    # The first cap that holds either vector decides, if there is one.
    return both / either * -np.expm1(caps * np.log1p(-either))


def caps_to_cover(threshold: float, miss: float) -> int:
    """Return the paper's m(t, zeta), the number of caps that a vector misses with a chance under `miss`."""
    return math.ceil(math.sqrt(2 * math.pi) * (threshold + 1) * math.log(2 / miss) * math.exp(threshold**2 / 2))


@dataclass(frozen=True)
class CapHash:
    """The paper's hash D+(t, m). With `sign=-1` it is D-(t, m), which negates the query."""

    threshold: float
    caps: int
    sign: int = 1

    def probability(self, cosine: ArrayLike) -> FloatArray:
        return collision_probability(self.sign * np.asarray(cosine), self.threshold, self.caps)


@dataclass(frozen=True)
class Scheme:
    """A concatenation of independent cap hashes, over a subsample that keeps each point with probability `keep`.

    This is the paper's definition, which the notebook on the method draws. A call uses `design.Resolution`.
    """

    hashes: tuple[CapHash, ...] = ()
    keep: float = 1.0

    def probability(self, cosine: ArrayLike) -> FloatArray:
        """Return the chance that a point at this cosine to the query is kept and lies in the query's bucket."""
        return math.prod((part.probability(cosine) for part in self.hashes), start=np.full(np.shape(cosine), self.keep))

    def collide(self, points: FloatArray, queries: FloatArray, rng: np.random.Generator) -> NDArray[np.bool_]:
        """Draw the hashes once, and return which unit `queries` (rows) collide with which unit `points` (columns)."""
        met = np.tile(rng.random(len(points)) < self.keep, (len(queries), 1))
        for part in self.hashes:
            vectors = rng.standard_normal((points.shape[1], part.caps))
            held, asked = points @ vectors >= part.threshold, part.sign * queries @ vectors >= part.threshold
            met &= (
                (asked.argmax(axis=1)[:, None] == held.argmax(axis=1))
                & asked.any(axis=1, keepdims=True)
                & held.any(axis=1)
            )
        return met


def distance_sensitive(toward: float, away: float, miss: float, keep: float = 1.0) -> Scheme:
    """Return the paper's D_gamma(t, zeta), for t = `toward` and gamma t = `away`.

    A threshold of 0 leaves its hash out. With `keep`, that gives the subsampled schemes at the cosines 1 and -1.
    """
    parts = (CapHash(t, caps_to_cover(t, miss), sign) for t, sign in ((toward, 1), (away, -1)) if t > 0)
    return Scheme(tuple(parts), keep)


def squared_weights(probabilities: FloatArray) -> FloatArray:
    """Return the p^2 weights, which divide a point's term among the resolutions on axis 0 and sum to 1."""
    squares = (probabilities / probabilities.max(axis=0)) ** 2
    return squares / squares.sum(axis=0)
