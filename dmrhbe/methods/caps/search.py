"""Search the designs of `caps` for the cheapest that keeps the promise, as far as the probes' spectrum can tell."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dmrhbe.accuracy.promise import DEFAULT_RTOL
from dmrhbe.methods.caps.bucket_tiles import CAP_GROUP
from dmrhbe.methods.caps.design import MAX_SHORT_KEY, MAX_TABLES, TABLE_COST, Design, Resolution, weigh
from dmrhbe.methods.caps.spectrum import BINS, COSINES, Spectrum
from dmrhbe.methods.protocol import Job

# The search tries every combination of these.
THRESHOLDS = (0.25, 1.0, 1.5)  # A cap begins this many standard deviations along its normal.
UNIFORM_SHARES = (0.1, 0.25, 0.5, 0.75)  # The uniform tables get this share of the work.
UNIFORM_WEIGHTS = (2.0, 8.0)  # These are values of `Design.uniform_weight`.

MAX_UNHASHED_SHARE = 0.08  # A hash has enough caps that only this share of the vectors lies in none.
MAX_KEYS_PER_POINT = 4  # With more keys a table is mostly empty. Keys of 32 bits need this many points a key instead.
WORK_PRECISION = 1.06  # The least work that keeps the promise is sought to within this factor.
EVEN_SHARE = 0.2  # All annuli get this share of the uniform draws at one rate, for queries that are unlike the probes.
MIN_ANNULI_GAIN = 3  # Annuli must cut the variance by this factor, as with them a pair no longer serves both points.

CLOSE_COSINE = 0.75  # A query's neighbours above this cosine are taken to lie close to each other too.
ESCAPE_CORRELATION = 0.04  # Two such neighbours escape all tables with this correlation, unless a trial shows more.
VARIANCE_MARGIN = 1.3  # This factor allows for the errors' heavy tails, and for the probes being a sample.
LARGE_LOSS_SHARE = 1 / 2 - DEFAULT_RTOL  # A row that loses this share of its sum may end too low by a factor of 2.
MAX_LARGE_LOSSES = 0.03  # A call may expect this many such rows, as the audit finds each among the lowest and fails.
MAX_DOUBLING_CHANCE = 1e-4  # One collision may double a query's sum with this chance, which is 0.2 in 2,000 rows.


class Candidate(NamedTuple):
    design: Design
    work: float  # This is in evaluations a query.
    variance: float  # This is the mean of the probes' relative variances.


def annulus_rates_of(spectrum: Spectrum) -> np.ndarray:
    """Return each annulus's sampling rate over the mean rate, by Neyman allocation.

    If annuli would gain little, the result has one entry, and they are to be merged.
    """
    points = spectrum.points.mean(axis=0).reshape(spectrum.annuli, -1).sum(axis=1) + 1
    squares = spectrum.squares.mean(axis=0).reshape(spectrum.annuli, -1) @ (COSINES < CLOSE_COSINE) + 1e-300
    annulus_rates = np.sqrt(squares / points)
    annulus_rates = EVEN_SHARE + (1 - EVEN_SHARE) * annulus_rates / np.average(annulus_rates, weights=points)
    return annulus_rates if squares.sum() > MIN_ANNULI_GAIN * (squares / annulus_rates).sum() else np.ones(1)


class Model:
    """A model of the probes' errors under each mix of resolutions, at any amount of work."""

    def __init__(
        self,
        job: Job,
        spectrum: Spectrum,
        edges: tuple[float, ...],
        tenths: list[np.ndarray],
        rates: tuple[float, float],
        required: np.ndarray,
    ) -> None:
        """`required` is the least chance of colliding that a design may have, for each column of the spectrum."""
        self.annulus_rates = annulus_rates_of(spectrum)
        self.required = required if len(self.annulus_rates) > 1 else required.reshape(spectrum.annuli, -1).max(axis=0)
        spectrum, self.edges = (spectrum, edges) if len(self.annulus_rates) > 1 else (spectrum.merged(), ())
        self.job, self.spectrum, self.rates, self.cosines = job, spectrum, rates, np.tile(COSINES, spectrum.annuli)
        self.tenths = tenths
        self.mixes = list(itertools.product(self._pairs(), UNIFORM_SHARES, UNIFORM_WEIGHTS))
        pairs, self.uniform, self.uniform_weight = zip(*self.mixes, strict=True)
        chances = {each: np.tile(each.probability(BINS), spectrum.annuli) for pair in set(pairs) for each in pair}
        self.chances = np.array([[chances[each] for each in pair] for pair in pairs])
        projections = np.array([[each.depth * each.caps for each in pair] for pair in pairs])
        self.table_costs = self.chances @ spectrum.points.mean(axis=0) + projections + TABLE_COST
        self.split = np.array([[each.tables for each in pair] for pair in pairs], float)
        self.split /= self.split.sum(axis=1, keepdims=True)
        variances = {each: _bucket_size_variance(each) for each in chances}
        self.size_variances = np.array([[variances[each] for each in pair] for pair in pairs])

    def _pairs(self) -> list[tuple[Resolution, Resolution]]:
        """List the resolutions to try: each alone, with the next coarser one, and with its opposite.

        In a pair, `tables` gives the proportions in which the two share the work.
        """
        # D₋ serves only a kernel that rises towards opposite points.
        sums, points, n = self.spectrum.sums.sum(axis=0), self.spectrum.points.sum(axis=0), self.job.n
        behind, across = self.cosines < 0, np.abs(self.cosines) < 1 / BINS
        opposite = sums[behind].sum() * points[across].sum() > sums[across].sum() * points[behind].sum()
        # Keys of over 16 bits take twice the memory, and pay only where buckets would be large.
        max_keys = max(min(MAX_KEYS_PER_POINT * n, MAX_SHORT_KEY), n / MAX_KEYS_PER_POINT)
        hashes, pairs = [(threshold, _caps_at(threshold)) for threshold in THRESHOLDS], []
        for threshold, caps in hashes:
            depth = 1
            while caps**depth <= max_keys:
                for sign in (1, -1) if opposite else (1,):
                    one = Resolution(threshold, caps, depth, sign, 1)
                    pairs.append((one, one._replace(tables=0)))
                    if depth > 1:
                        pairs.append((one, one._replace(depth=depth - 1)))
                    if sign < 0:
                        pairs.append((one._replace(sign=1), one))
                depth += 1
        return pairs or [(Resolution(*hashes[0], 1, 1, 1),) * 2]

    def cheapest(self, most: float) -> Candidate:
        """Return the cheapest design that keeps the promise, or the exact sum if that takes over `most` evaluations."""
        best, low, high = Candidate(Design(), self.job.n, 0.0), float(TABLE_COST), most
        while low < high / WORK_PRECISION:
            if found := self._best_at(work := min(2 * low, math.sqrt(low * high))):
                best, high = found, work
            else:
                low = work
        return best

    def cap_work(self, design: Design) -> float:
        """Return a query's evaluations in the tables of caps."""
        met = design.weights(BINS)[1][1:].sum(axis=0) @ self.spectrum.points.mean(axis=0)
        return float(met + design.projections + TABLE_COST * design.cap_tables)

    def _best_at(self, work: float) -> Candidate | None:
        job, spectrum, uniform = self.job, self.spectrum, np.array(self.uniform)
        tables = np.floor((work * (1 - uniform))[:, None] * self.split / self.table_costs)
        tables = np.floor(tables * np.minimum(1, MAX_TABLES / np.maximum(tables.sum(axis=1, keepdims=True), 1)))
        buckets = np.ceil(job.n / (work - (tables * self.table_costs).sum(axis=1))[:, None] / self.annulus_rates)
        chances = np.concatenate([np.repeat(1 / buckets[:, None], len(COSINES), axis=2), self.chances], axis=1)
        counts = np.column_stack([np.ones(len(tables)), tables])[:, :, None]
        chance, once, shares = weigh(chances, counts, np.array(self.uniform_weight)[:, None])

        # The variance has three parts: each term's own, that of close neighbours which escape together, and that of the
        # size of the query's bucket.
        every = (shares**2 * (1 - chances) / np.maximum(counts * chances, 1e-300)).sum(axis=1)
        alone = np.where(once, 1 / chance - 1, every)
        close = once * (self.cosines >= CLOSE_COSINE)
        together = close * np.sqrt((1 - chance) * np.maximum(chance - chances[:, 0], 0)) / chance
        variance = alone @ spectrum.squares.T + ESCAPE_CORRELATION * (together @ spectrum.sums.T) ** 2
        for i in range(tables.shape[1]):
            expected = counts[:, 1 + i] * chances[:, 1 + i]
            carried = np.where(once, expected * (1 - chance) / chance, shares[:, 1 + i]) @ spectrum.sums.T
            variance += carried**2 * (self.size_variances[:, i] / np.maximum(tables[:, i], 1))[:, None]
        misses = 2 * ndtr(-job.rtol / np.sqrt(VARIANCE_MARGIN * variance + 1e-300))

        too_low = (1 - chance) @ (spectrum.largest > LARGE_LOSS_SHARE).mean(axis=0) * job.m
        jumps = spectrum.largest.max(axis=0) * alone  # One collision adds at most this share of a sum.
        too_high = (alone * (jumps > 1) / np.maximum(jumps, 1)) @ spectrum.squares.mean(axis=0)
        in_tenth = np.max([misses[:, tenth].mean(axis=1) for tenth in self.tenths], axis=0)
        shortfalls = misses.mean(axis=1), in_tenth, too_low, too_high
        limits = *self.rates, MAX_LARGE_LOSSES, MAX_DOUBLING_CHANCE
        worst = np.max([x / limit for x, limit in zip(shortfalls, limits, strict=True)], axis=0)
        worst[(chance < self.required).any(axis=1)] = math.inf
        if not worst[best := int(np.argmin(worst))] <= 1:
            return None
        pair, _, uniform_weight = self.mixes[best]
        used = tuple(each._replace(tables=int(count)) for each, count in zip(pair, tables[best], strict=True) if count)
        design = Design(tuple(map(int, buckets[best])), used, uniform_weight, self.edges)
        return Candidate(design, work, max(float(variance[best].mean()), 1e-300))


def _caps_at(threshold: float) -> int:
    """Return the number of caps for a hash. The tile takes them in whole groups."""
    return CAP_GROUP * math.ceil(math.log(MAX_UNHASHED_SHARE) / math.log(ndtr(threshold)) / CAP_GROUP)


def _bucket_size_variance(resolution: Resolution) -> float:
    """Return the relative variance of a query's bucket's size.

    It varies because the first caps hold the most vectors.
    """
    held = ndtr(-resolution.threshold) * ndtr(resolution.threshold) ** np.arange(resolution.caps)
    return float(((held**3).sum() / (held**2).sum() ** 2) ** resolution.depth - 1)
