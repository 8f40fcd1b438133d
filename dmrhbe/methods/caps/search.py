"""Search the designs of `caps` for the cheapest that keeps the promise, as far as the probes' spectrum can tell."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from dmrhbe.methods.caps.design import TABLE_COST, Design, Resolution, weigh
from dmrhbe.methods.caps.spectrum import BINS, COSINES, Spectrum
from dmrhbe.methods.protocol import Job

HASHES = ((0.25, 5), (1.0, 15), (1.5, 40))  # thresholds, each with the caps that hold 92% of all vectors
UNIFORM_SHARES = (0.1, 0.25, 0.5, 0.75)  # of the work
TRUSTS = (2.0, 8.0)  # as in `Design`
MOST_TABLES = 512  # whose keys are kept
LEAST_WORK = 256  # evaluations a query
CLOSE = 0.75  # the cosine from which a query's neighbours are taken to lie close to each other too
ALIKE = 0.04  # the correlation of two such points' escaping every table, until a trial measures more
MARGIN = 1.3  # on the variance, for errors' tails and for the probes being a sample
DOMINANT = 0.4  # of a sum: to miss such a term is a large miss
LARGE_MISSES = (
    0.03,
    1e-4,
)  # allowed to expect: too low, in a call, as each of those fails the audit; too high, a query
EVEN = 0.2  # of the uniform draws, that all annuli share alike, for queries unlike the probes
WORTH_ANNULI = 3  # times that they must lower the variance, as a pair is then no longer summed for both its points


class Candidate(NamedTuple):
    design: Design
    work: float  # evaluations a query
    variance: float  # the probes' mean, relative


def lifts_of(spectrum: Spectrum) -> np.ndarray:
    """How many times the mean rate each annulus is drawn at, by Neyman's rule; one entry if annuli gain little."""
    points = spectrum.points.mean(axis=0).reshape(spectrum.annuli, -1).sum(axis=1) + 1
    squares = spectrum.squares.mean(axis=0).reshape(spectrum.annuli, -1) @ (COSINES < CLOSE) + 1e-300
    lifts = np.sqrt(squares / points)
    lifts = EVEN + (1 - EVEN) * lifts / np.average(lifts, weights=points)
    return lifts if squares.sum() > WORTH_ANNULI * (squares / lifts).sum() else np.ones(1)


class Model:
    """The errors that the probes would have under each candidate: a mix of resolutions, to be scaled to some work."""

    def __init__(
        self,
        job: Job,
        spectrum: Spectrum,
        edges: tuple[float, ...],
        by_density: np.ndarray,
        rates: tuple[float, float],
        required: np.ndarray,
    ) -> None:
        """`required` is the least chance of colliding that a design may have, for each column of the spectrum."""
        self.lifts = lifts_of(spectrum)
        self.required = required if len(self.lifts) > 1 else required.reshape(spectrum.annuli, -1).max(axis=0)
        spectrum, self.edges = (spectrum, edges) if len(self.lifts) > 1 else (spectrum.merged(), ())
        self.job, self.spectrum, self.rates, self.cosines = job, spectrum, rates, np.tile(COSINES, spectrum.annuli)
        self.tenths = np.array_split(by_density, min(10, max(1, len(by_density) // 8)))
        self.mixes = list(itertools.product(self._pairs(), UNIFORM_SHARES, TRUSTS))
        pairs, self.uniform, self.trust = zip(*self.mixes, strict=True)
        chances = {each: np.tile(each.probability(BINS), spectrum.annuli) for pair in set(pairs) for each in pair}
        self.chances = np.array([[chances[each] for each in pair] for pair in pairs])
        projections = np.array([[each.depth * each.caps for each in pair] for pair in pairs])
        self.prices = self.chances @ spectrum.points.mean(axis=0) + projections + TABLE_COST
        self.split = np.array([[each.tables for each in pair] for pair in pairs], float)
        self.split /= self.split.sum(axis=1, keepdims=True)
        unevenness = {each: _unevenness(each) for each in chances}
        self.unevenness = np.array([[unevenness[each] for each in pair] for pair in pairs])

    def _pairs(self) -> list[tuple[Resolution, Resolution]]:
        """One resolution, or it and a coarser one, or it and its opposite. `tables` is each one's part of the work."""
        # D₋ serves only a kernel that rises towards opposite points.
        away = self.spectrum.squares[:, self.cosines < -1 / 3].sum() > 0.05 * self.spectrum.squares.sum()
        pairs = []
        for (threshold, caps), depth, sign in itertools.product(HASHES, range(1, 9), (1, -1) if away else (1,)):
            # Keys of over 16 bits take twice the memory, and pay only where buckets would be large.
            if caps**depth <= max(min(4 * self.job.n, 65535), self.job.n / 4):
                one = Resolution(threshold, caps, depth, sign, 1)
                pairs.append((one, one._replace(tables=0)))
                if depth > 1:
                    pairs.append((one, one._replace(depth=depth - 1)))
                if sign < 0:
                    pairs.append((one._replace(sign=1), one))
        return pairs or [(Resolution(*HASHES[0], 1, 1, 1),) * 2]

    def cheapest(self, most: float) -> Candidate:
        """It is the exact sum if nothing serves for `most`."""
        best, low, high = Candidate(Design(), self.job.n, 0.0), float(LEAST_WORK), most
        while low < high / 1.06:
            if found := self._best_at(work := min(2 * low, math.sqrt(low * high))):
                best, high = found, work
            else:
                low = work
        return best

    def cap_work(self, design: Design) -> float:
        """A query's evaluations in the tables of caps."""
        met = design.weights(BINS)[1][1:].sum(axis=0) @ self.spectrum.points.mean(axis=0)
        return float(met + design.projections + TABLE_COST * design.cap_tables)

    def _best_at(self, work: float) -> Candidate | None:
        job, spectrum, uniform = self.job, self.spectrum, np.array(self.uniform)
        tables = np.floor((work * (1 - uniform))[:, None] * self.split / self.prices)
        tables = np.floor(tables * np.minimum(1, MOST_TABLES / np.maximum(tables.sum(axis=1, keepdims=True), 1)))
        buckets = np.ceil(job.n / (work - (tables * self.prices).sum(axis=1))[:, None] / self.lifts)
        chances = np.concatenate([np.repeat(1 / buckets[:, None], len(COSINES), axis=2), self.chances], axis=1)
        counts = np.column_stack([np.ones(len(tables)), tables])[:, :, None]
        chance, once, shares = weigh(chances, counts, np.array(self.trust)[:, None])

        # Of each term by itself, of a bucket's terms together, and of near points that escape together.
        every = (shares**2 * (1 - chances) / np.maximum(counts * chances, 1e-300)).sum(axis=1)
        alone = np.where(once, 1 / chance - 1, every)
        together = (
            once * (self.cosines >= CLOSE) * np.sqrt((1 - chance) * np.maximum(chance - chances[:, 0], 0)) / chance
        )
        variance = alone @ spectrum.squares.T + ALIKE * (together @ spectrum.sums.T) ** 2
        for i in range(tables.shape[1]):
            expected = counts[:, 1 + i] * chances[:, 1 + i]
            carried = np.where(once, expected * (1 - chance) / chance, shares[:, 1 + i]) @ spectrum.sums.T
            variance += carried**2 * (self.unevenness[:, i] / np.maximum(tables[:, i], 1))[:, None]
        misses = 2 * ndtr(-job.rtol / np.sqrt(MARGIN * variance + 1e-300))

        too_low = (1 - chance) @ (spectrum.largest > DOMINANT).mean(axis=0) * job.m
        leaps = spectrum.largest.max(axis=0) * alone  # the most that one collision adds
        too_high = (alone * (leaps > 1) / np.maximum(leaps, 1)) @ spectrum.squares.mean(axis=0)
        in_tenth = np.max([misses[:, tenth].mean(axis=1) for tenth in self.tenths], axis=0)
        shortfalls = misses.mean(axis=1), in_tenth, too_low, too_high
        worst = np.max([x / allowed for x, allowed in zip(shortfalls, self.rates + LARGE_MISSES, strict=True)], axis=0)
        worst[(chance < self.required).any(axis=1)] = math.inf
        if not worst[best := int(np.argmin(worst))] <= 1:
            return None
        pair, _, trust = self.mixes[best]
        used = tuple(each._replace(tables=int(count)) for each, count in zip(pair, tables[best], strict=True) if count)
        design = Design(tuple(map(int, buckets[best])), used, trust, self.edges)
        return Candidate(design, work, max(float(variance[best].mean()), 1e-300))


def _unevenness(resolution: Resolution) -> float:
    """The relative variance of the size of a query's bucket, as the first caps hold more vectors than the last."""
    held = ndtr(-resolution.threshold) * ndtr(resolution.threshold) ** np.arange(resolution.caps)
    return float(((held**3).sum() / (held**2).sum() ** 2) ** resolution.depth - 1)
