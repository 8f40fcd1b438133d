"""Plan `caps`: search designs against the probes' spectrum, then hold the best to its measured errors."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from dmrhbe.accuracy.plan import Job, Plan, Testbed
from dmrhbe.accuracy.promise import Shortfall, miss_rates
from dmrhbe.methods.caps import Caps
from dmrhbe.methods.caps.design import Design, Resolution, weigh
from dmrhbe.methods.caps.spectrum import BINS, COSINES, SLOTS, Directions, Spectrum

HASHES = ((0.25, 5), (1.0, 15), (1.5, 40))  # thresholds, each with the caps that hold 92% of all vectors
UNIFORM_SHARES = (0.1, 0.25, 0.5)  # of the work
TRUSTS = (2.0, 8.0)  # as in `Design`
TABLE_COST = 40  # evaluations that it costs a query to be sorted, fetched and packed for one table
MOST_TABLES = 512  # whose keys are kept
LEAST_WORK = 256  # evaluations a query
CLOSE = 0.75  # the cosine from which a query's neighbours are taken to lie close to each other too
ALIKE = 0.1  # the correlation of two such points' escaping every table, until a trial measures more
MARGIN = 1.3  # on the variance, for errors' tails and for the probes being a sample
DOMINANT = 0.4  # of a sum: to miss such a term is a large miss
LARGE_MISSES = (0.2, 1e-4)  # allowed to expect: too low in a call, as all those show among the lowest; too high a query
UNSEEN = 0.5  # of rtol: the least error bar, as the pairs that collided say nothing of those that did not
BEYOND_BAR = 5e-4  # the chance allowed that neighbours who escape put a query beyond its error bar
FEWEST_SITES = 100  # that a call counts as having: with fewer, the audit sees nearly each of them
HARDEST = 64  # probes whose neighbours' escapes are measured
ROUNDS = 3  # of trials, at most; the audit has the last word


class CapsTestbed(Testbed, Protocol):
    @property
    def directions(self) -> Directions:
        """Of the probes."""

    @property
    def centre(self) -> tuple[float, ...]:
        """Of the points."""

    def spectrum(self) -> Spectrum:
        """Of the probes, about that centre."""

    def escapes(self, family: Caps, which: np.ndarray, slots: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """`escape_chances` of these probes. Slots hold the numbers of points, as `Spectrum.picks` does."""

    def fits(self, family: Caps) -> bool:
        """Whether the workers have the memory."""


@dataclass(frozen=True, eq=False)
class CapsPlan(Plan):
    """Its effort is in evaluations a query."""

    family: Caps

    def unseen(self, rtol: float) -> float:
        return UNSEEN * rtol if self.family.design.buckets > 1 else 0.0

    def raised(self, shortfall: Shortfall) -> Plan:
        factor = min(max(2.0 if shortfall.large else 1.5, shortfall.ratio**2), 4.0)
        return self.scaled(factor)

    def scaled(self, factor: float) -> CapsPlan:
        family = replace(self.family, design=self.family.design.scaled(factor))
        return CapsPlan(family, self.effort * factor, self.cost * factor)


def calibrate_caps(job: Job, family: Caps, testbed: CapsTestbed, limit: float = math.inf) -> Plan | None:
    """None if a query, with its share of hashing the points, would cost over `limit`."""
    spectrum, truth, unit = testbed.spectrum(), testbed.truth, family.unit_cost(job.d)
    # Queries that lie close together miss together, so luck has as much room as in a smaller call.
    rates = miss_rates(min(job.m, max(testbed.directions.sites, FEWEST_SITES)), job.confidence)
    model = Model(job, spectrum, np.argsort(truth.log_norms, kind="stable"), rates)
    design, work, variance = model.cheapest(min(job.n, limit / unit))
    family = replace(family, design=design, centre=testbed.centre)
    if design.resolutions:
        more = _tables_for_the_tail(job, family, spectrum, testbed)
        work += (more - 1) * (work - job.n / design.buckets)
        family, work = (replace(family, design=design.with_tables(more)), work) if work < job.n else (Caps(), job.n)
    plan = CapsPlan(family, work, work * unit + job.tables_cost(family) / job.m)
    for _ in range(ROUNDS):
        if plan.cost > limit or (limit < math.inf and not testbed.fits(plan.family)):
            return None
        if plan.family.design.buckets == 1:
            break
        errors = truth.errors(testbed.trial(plan, np.arange(len(truth))).fields)[0]
        # Near points collide in the same tables, so errors pass the model's by a factor that only a trial shows.
        excess = np.mean(np.minimum(errors, 2 * job.rtol) ** 2) / (MARGIN * variance)
        if excess <= 1 or np.mean(errors > 0.6 * job.rtol) <= model.rates[0]:
            break
        plan = plan.scaled(min(1.1 * excess, 4))
    return plan if plan.cost <= limit else None


def _tables_for_the_tail(job: Job, family: Caps, spectrum: Spectrum, testbed: CapsTestbed) -> float:
    """Times the design's tables, at least 1, with which hardly a query loses many of its neighbours at once."""
    design, (probe, point, cosine) = family.design, spectrum.picks.T
    escaping = (1 - design.weights(BINS)[0].chance) / (1 - 1 / design.buckets)
    order = np.lexsort((-escaping[cosine], probe))
    order = order[escaping[cosine[order]] < 0.5]  # the others are small terms
    probe, point, cosine = probe[order], point[order], cosine[order]
    place = np.arange(len(probe)) - np.searchsorted(probe, probe)
    slots, escapes = np.full((len(spectrum.sums), SLOTS), -1), np.zeros((len(spectrum.sums), SLOTS + 1))
    kept = probe[place < SLOTS], place[place < SLOTS]
    slots[kept], escapes[kept] = point[place < SLOTS], escaping[cosine[place < SLOTS]]

    # Slots that may be lost with no large miss, and within the error bar. Those found make up for the mean loss.
    losses = np.array([[DOMINANT], [-math.expm1(-4 * UNSEEN * job.rtol - 0.05)]])
    mean_loss, allowed = escapes.sum(axis=1), np.array([[LARGE_MISSES[0] / job.m], [BEYOND_BAR]])
    limits = mean_loss + losses * SLOTS * (1 - mean_loss / np.maximum((slots >= 0).sum(axis=1), 1))
    # The chance is greatest if neighbours always escape together, the likeliest first.
    risks = escapes[np.arange(len(slots)), np.minimum(limits, SLOTS).astype(int)] / allowed
    if risks.mean(axis=1).max() <= 1:
        return 1.0
    hardest = np.argsort(-risks.max(axis=0), kind="stable")[:HARDEST]
    safe = (testbed.escapes(family, hardest, slots[hardest], limits[:, hardest]) <= allowed).all(axis=0)
    return max(1.0, (1 + int(safe.argmax())) / (design.tables - 1)) if safe.any() else math.inf


class Model:
    """The errors that the probes would have under each candidate: a mix of resolutions, to be scaled to some work."""

    def __init__(self, job: Job, spectrum: Spectrum, by_density: np.ndarray, rates: tuple[float, float]) -> None:
        self.job, self.spectrum, self.rates = job, spectrum, rates
        self.tenths = np.array_split(by_density, min(10, max(1, len(by_density) // 8)))
        self.mixes = list(itertools.product(self._pairs(), UNIFORM_SHARES, TRUSTS))
        pairs, self.uniform, self.trust = zip(*self.mixes, strict=True)
        chances = {each: each.probability(BINS) for pair in set(pairs) for each in pair}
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
        away = self.spectrum.squares[:, : BINS // 3].sum() > 0.05 * self.spectrum.squares.sum()
        pairs = []
        for (threshold, caps), depth, sign in itertools.product(HASHES, range(1, 9), (1, -1) if away else (1,)):
            if caps**depth <= 4 * self.job.n:
                one = Resolution(threshold, caps, depth, sign, 1)
                pairs.append((one, one._replace(tables=0)))
                if depth > 1:
                    pairs.append((one, one._replace(depth=depth - 1)))
                if sign < 0:
                    pairs.append((one._replace(sign=1), one))
        return pairs or [(Resolution(*HASHES[0], 1, 1, 1),) * 2]

    def cheapest(self, most: float) -> tuple[Design, float, float]:
        """With its work and the probes' mean variance. It is the exact sum if nothing serves for `most`."""
        best, low, high = (Design(), float(self.job.n), 0.0), float(LEAST_WORK), most
        while low < high / 1.06:
            if found := self._best_at(work := min(2 * low, math.sqrt(low * high))):
                best, high = found, work
            else:
                low = work
        return best

    def _best_at(self, work: float) -> tuple[Design, float, float] | None:
        job, spectrum, uniform = self.job, self.spectrum, np.array(self.uniform)
        tables = np.floor((work * (1 - uniform))[:, None] * self.split / self.prices)
        tables = np.floor(tables * np.minimum(1, MOST_TABLES / np.maximum(tables.sum(axis=1, keepdims=True), 1)))
        buckets = np.maximum(np.ceil(job.n / (work - (tables * self.prices).sum(axis=1))), 2)
        chances = np.concatenate([np.repeat(1 / buckets[:, None, None], BINS + 2, axis=2), self.chances], axis=1)
        counts = np.column_stack([np.ones(len(tables)), tables])[:, :, None]
        chance, once, shares = weigh(chances, counts, np.array(self.trust)[:, None])

        # Of each term by itself, of a bucket's terms together, and of near points that escape together.
        every = (shares**2 * (1 - chances) / np.maximum(counts * chances, 1e-300)).sum(axis=1)
        alone = np.where(once, 1 / chance - 1, every)
        together = once * (COSINES >= CLOSE) * np.sqrt((1 - chance) * np.maximum(chance - chances[:, 0], 0)) / chance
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
        if not worst[best := int(np.argmin(worst))] <= 1:
            return None
        pair, _, trust = self.mixes[best]
        used = tuple(each._replace(tables=int(count)) for each, count in zip(pair, tables[best], strict=True) if count)
        return Design(int(buckets[best]), used, trust), work, max(float(variance[best].mean()), 1e-300)


def _unevenness(resolution: Resolution) -> float:
    """The relative variance of the size of a query's bucket, as the first caps hold more vectors than the last."""
    held = ndtr(-resolution.threshold) * ndtr(resolution.threshold) ** np.arange(resolution.caps)
    return float(((held**3).sum() / (held**2).sum() ** 2) ** resolution.depth - 1)
