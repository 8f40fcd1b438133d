"""An estimator of known worst-case variance: tables drawn afresh for every use, and dropped once they are read."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.median_of_means.buckets import REPLICATES, Tally, needs_float64
from dmrhbe.methods.median_of_means.design import covering, root_target, usable
from dmrhbe.methods.median_of_means.geometry import Annulus, View
from dmrhbe.methods.median_of_means.hash_tiles import BITS, CAPS, MAX_DEPTH
from dmrhbe.methods.median_of_means.resolutions import COSINES, DEPTHS
from dmrhbe.methods.median_of_means.tables import build_tables, normals, query_keys
from dmrhbe.methods.median_of_means.variance import EDGES, log_largest_terms, variance_bound
from dmrhbe.summation.chance import derive
from dmrhbe.summation.precision import lost
from dmrhbe.summation.sums import Sums

BATCH_ENTRIES = 1 << 22  # Tables, keys and caps are made in batches of about this many 4-byte entries.
UNIFORM_RATES = 4.0 ** -np.arange(1, 7)  # The uniform resolution's rate is one of these shares of the largest P.
# This numbers the range that holds each of COSINES.
NEAREST = np.minimum(np.searchsorted(EDGES, COSINES), len(EDGES) - 2)


class Layer(NamedTuple):
    """The design for one annulus."""

    terms: np.ndarray  # This is the largest term over the guess, for each query and range of cosines.
    rates: np.ndarray  # This is P / p, for each query and resolution.
    thinning: np.ndarray  # The tables of each resolution keep one point in this many.


class Bounded:
    """An unbiased estimator with Var ≤ `variance` × max(sum, guess)² for each query, whatever the data."""

    def __init__(self, view: View, log_guess: np.ndarray, variance: float, hashed: bool) -> None:
        self.view, self.annuli, self.variance = view, view.geometry.annuli, variance
        self.vector = view.summand.turn is not None
        self.layers = [self._design(annulus, log_guess, hashed) for annulus in self.annuli]
        self._scale(self.bound() / variance)

    def bound(self) -> np.ndarray:
        """Return the bound on Var / max(sum, guess)² for the current design."""
        bounds = [
            variance_bound(layer.terms, len(annulus.members), layer.rates, layer.rates * layer.thinning, self.vector)
            for annulus, layer in zip(self.annuli, self.layers, strict=True)
        ]
        return np.max([each.single for each in bounds], axis=0) + np.sum([each.pairs for each in bounds], axis=0)

    def _scale(self, factor: np.ndarray) -> None:
        for layer in self.layers:
            layer.rates[:] *= np.maximum(factor, 1e-3)[:, None]

    def _design(self, annulus: Annulus, log_guess: np.ndarray, hashed: bool) -> Layer:
        """Try each depth and uniform rate on a typical query, and use the cheapest for all queries."""
        view, size = self.view, len(annulus.members)
        logs = np.clip(log_largest_terms(view, annulus) - log_guess[:, None], -60, 60)
        terms, target = np.exp2(logs), root_target(logs[:, NEAREST], np.zeros(len(view)))
        angles = view.has_angles(annulus)
        allowed = usable(view, logs[:, NEAREST]) & hashed
        price = size * annulus.collision_rates + BLOCK

        def shapes(which: np.ndarray, depth: np.ndarray, level: np.ndarray) -> np.ndarray:
            most = np.where((allowed & (depth[:, None] >= DEPTHS) & angles[which, None]) | (DEPTHS == 0), np.inf, 0)
            rates = covering(target[which], price, np.zeros(most.shape), most)
            rates[:, 0] = np.maximum(rates[:, 0], level * target[which].max(axis=1))
            return rates

        depths, levels = np.array([(0, 1.0), *itertools.product(range(1, MAX_DEPTH + 1), UNIFORM_RATES)]).T
        typical = np.full(len(depths), np.argsort(logs.max(axis=1), kind="stable")[len(view) // 2])
        rates = shapes(typical, depths, levels)
        single, pairs = variance_bound(terms[typical], size, rates, rates, self.vector)
        points, projections = rates @ price, rates @ ((CAPS * DEPTHS + BLOCK / 2) * (DEPTHS > 0)) + 1e-300
        # Thinner tables cost projections, and shrink the part of the bound that comes from pairs.
        pairs = pairs * len(self.annuli)
        thin = np.clip(np.sqrt(pairs * points / (single * projections + 1e-300)), 1, size).round()
        hashing = rates @ (CAPS * DEPTHS) * size / len(view)
        best = np.argmin((single + pairs / thin) * (points + hashing + thin * projections))

        rates = shapes(np.arange(len(view)), np.full(len(view), depths[best]), np.full(len(view), levels[best]))
        single, pairs = variance_bound(terms, size, rates, rates * thin[best], self.vector)
        rates *= ((single + pairs * len(self.annuli)) / self.variance)[:, None]
        uniform = np.clip(4 * REPLICATES / np.median(rates[:, 0]), 1, max(size // BLOCK, 1))
        return Layer(terms, rates, np.where(DEPTHS == 0, uniform, thin[best]).astype(np.int64))

    def cost(self) -> np.ndarray:
        """Return each query's expected evaluations. They include an equal share of hashing the points."""
        total = np.zeros(len(self.view))
        for annulus, (_, rates, thinning) in zip(self.annuli, self.layers, strict=True):
            size = len(annulus.members)
            total += rates @ (size * annulus.collision_rates + CAPS * DEPTHS * (thinning + size / len(self.view)))
        return total

    def settle(self) -> None:
        """Round to whole tables. That moves the p² weights, so the bound is checked again."""
        while True:
            for _, rates, thinning in self.layers:
                rates[:] = np.ceil(rates * thinning / REPLICATES - 1e-9) * REPLICATES / thinning
                rates[:, 0] = np.maximum(rates[:, 0], REPLICATES / thinning[0])
            excess = self.bound() / self.variance
            if (excess <= 1).all():
                return
            self._scale(np.where(excess > 1, 1.02 * excess, 1))

    def sample(self, own: np.ndarray, tolerance: float, seed: int) -> Sums:
        """Return one estimate, which is independent of those with other seeds. Call `settle` first."""
        for float64 in (True,) if needs_float64(self.view, tolerance) else (False, True):
            tally, projections = Tally(self.view, own, float64), np.zeros(len(self.view), np.int64)
            for i, (annulus, (_, rates, thinning)) in enumerate(zip(self.annuli, self.layers, strict=True)):
                tally.weigh_by(rates)
                for t in np.flatnonzero(rates.any(axis=0)).tolist():
                    tables = np.rint(rates[:, t] * thinning[t]).astype(np.int64)
                    self._read(tally, annulus, t, tables, int(thinning[t]), derive(seed, i, t))
                    hashed_points = tables.max() * len(annulus.members) // (thinning[t] * len(self.view))
                    projections += (tables + hashed_points) * DEPTHS[t] * CAPS
            sums = tally.sums()
            if not lost(sums, tolerance).any():
                break
        sums.evaluations[:] += projections
        return sums

    def _read(self, tally: Tally, annulus: Annulus, t: int, tables: np.ndarray, thinning: int, seed: int) -> None:
        view, depth = self.view, int(DEPTHS[t])
        m, d = view.queries.shape
        each = len(annulus.members) // thinning + (1 << BITS * depth) + depth * CAPS * d + m
        step = max(BATCH_ENTRIES // each // REPLICATES, 1) * REPLICATES
        for first in range(0, tables.max(), step):
            some = np.clip(tables - first, 0, step)
            vectors = normals(derive(seed, first, 0), some.max(), depth, d)
            built = build_tables(view.shard, view.geometry, annulus, vectors, depth, thinning, derive(seed, first, 1))
            keys = query_keys(view.directions, vectors, some, depth * (some > 0))
            tally.read(built, keys, t, some, np.ones(m), seed)
