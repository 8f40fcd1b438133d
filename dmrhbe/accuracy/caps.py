"""Plan `caps`: take the model's best design, add tables for the worst rows, and hold it to its measured errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from dmrhbe.accuracy.designs import CLOSE, DOMINANT, LARGE_MISSES, MARGIN, Model
from dmrhbe.accuracy.plan import Job, Plan, Testbed
from dmrhbe.accuracy.promise import Shortfall, miss_rates
from dmrhbe.methods.caps import Caps
from dmrhbe.methods.caps.design import Design
from dmrhbe.methods.caps.planted import required_chances
from dmrhbe.methods.caps.rare import RAMP, chance_of_exact
from dmrhbe.methods.caps.spectrum import BINS, COSINES, SLOTS, Directions, Layout, Spectrum
from dmrhbe.methods.family import Family

UNSEEN = 0.5  # of rtol: the least error bar, as the pairs that collided say nothing of those that did not
BEYOND_BAR = 5e-4  # the chance allowed that neighbours who escape put a query beyond its error bar
FEWEST_SITES = 100  # that a call counts as having: with fewer, the audit sees nearly each of them
# These shares of the probes may lie under the level for rare queries. The first is not 0, because one or two probes
# of a hard kind would weigh too little in the design to serve that kind.
RARE_SHARES = (0.015, 0.05, 0.15)
SURELY = 1.0  # bits by which a rare query's estimate may be too high
HARDEST = 64  # probes whose neighbours' escapes are measured
COMFORT = 0.6  # of rtol. Errors that would keep the promise at this tolerance need no more work, whatever the model.
ROUNDS = 3  # of trials, at most; the audit has the last word


class CapsTestbed(Testbed, Protocol):
    @property
    def directions(self) -> Directions:
        """Of the probes."""

    @property
    def layout(self) -> Layout:
        """Of the points."""

    @property
    def log_sums(self) -> np.ndarray:
        """Of the probes, or the floor where that is more, in the units of `Request.log_floor`."""

    @property
    def log_floor(self) -> float:
        """In the same units."""

    def planted_terms(self) -> np.ndarray:
        """`planted_terms` of the probes, times the largest weight."""

    def spectrum(self) -> Spectrum:
        """Of the probes, in that layout."""

    def escapes(self, family: Caps, which: np.ndarray, slots: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """`escape_chances` of these probes. Slots hold the numbers of points, as `Spectrum.picks` does."""

    def fits(self, family: Family) -> bool:
        """Whether the workers have the memory."""


@dataclass(frozen=True, eq=False)
class CapsPlan(Plan):
    """Its effort is in evaluations a query."""

    family: Caps

    def unseen(self, rtol: float) -> float:
        return 0.0 if self.family.design.exact else UNSEEN * rtol

    def raised(self, job: Job, shortfall: Shortfall) -> CapsPlan:
        factor = min(max(2.0 if shortfall.large else 1.5, shortfall.ratio**2), 4.0)
        return self.scaled(factor)

    def scaled(self, factor: float) -> CapsPlan:
        family = replace(self.family, design=self.family.design.scaled(factor))
        return CapsPlan(family, self.effort * factor, self.cost * factor)


class Draft(NamedTuple):
    """A plan for which only the probes' neighbours have been hashed."""

    plan: CapsPlan
    variance: float  # that the probes should have, on average
    rate: float  # of misses, that it aims for


def draft_caps(job: Job, family: Caps, testbed: CapsTestbed, limit: float = math.inf) -> Draft:
    """The exact sum, if no design serves for `limit`. A query's cost includes its share of hashing the points."""
    spectrum, layout, unit = testbed.spectrum(), testbed.layout, family.unit_cost(job.d)
    # Queries that lie close together miss together, so luck has as much room as in a smaller call.
    rates = miss_rates(min(job.m, max(testbed.directions.sites, FEWEST_SITES)), job.confidence)
    log_sums, most, drafts = testbed.log_sums, min(job.n, limit / unit), []
    far = spectrum.sums @ np.tile(COSINES < CLOSE, spectrum.annuli)
    planted = testbed.planted_terms(), log_sums + np.log2(np.maximum(far, 1e-300)), testbed.log_floor
    for level, share in _levels(log_sums, job.rtol):
        rare = share * job.exact.cost / unit  # evaluations a query that their exact sums come to
        served = spectrum.without(log_sums < level - RAMP - SURELY)
        required = required_chances(*planted, level)
        model = Model(job, served, layout.edges, np.argsort(log_sums, kind="stable"), rates, required)
        design, work, variance = model.cheapest(most - rare)
        drafts.append((work + rare, replace(family, design=design, centre=layout.centre, level=level), variance, model))
        most = min(most, work + rare)
    work, family, variance, model = min(drafts, key=lambda draft: draft[0])
    if family.design.resolutions:
        more = _tables_for_the_tail(job, family, model.spectrum, testbed)
        work = min(work + (more - 1) * model.cap_work(family.design), job.n)
        family = replace(family, design=family.design.with_tables(more) if work < job.n else Design())
    return Draft(CapsPlan(family, work, work * unit + job.tables_cost(family) / job.m), variance, rates[0])


def _levels(log_sums: np.ndarray, rtol: float) -> list[tuple[float, float]]:
    """Levels for rare queries that each relieve the tables of more probes, with the share that is summed exactly."""
    levels: dict[int, tuple[float, float]] = {}
    for lowest in np.quantile(log_sums.clip(-1e300), RARE_SHARES, method="lower").tolist():
        level = lowest - math.log2(1 + 2 * rtol)  # out of the reach of that probe's errors
        share = float(chance_of_exact(log_sums, level).mean())
        levels.setdefault(int((log_sums < level - RAMP - SURELY).sum()), (level, share))
    return list(levels.values())


def calibrate_caps(job: Job, draft: Draft, testbed: CapsTestbed, limit: float = math.inf) -> Plan | None:
    """Try it on the tables that will answer. None if a query would cost over a `limit`, or memory is short."""
    plan, truth = draft.plan, testbed.truth
    for number in range(ROUNDS + 1):
        if limit < math.inf and (plan.cost > limit or not testbed.fits(plan.family)):
            return None
        if plan.family.design.exact or number == ROUNDS:
            break
        errors = truth.errors(testbed.trial(plan, np.arange(len(truth))).fields)[0]
        # Near points collide in the same tables, so errors pass the model's by a factor that only a trial shows.
        excess = np.mean(np.minimum(errors, 2 * job.rtol) ** 2) / (MARGIN * draft.variance)
        if excess <= 1 or np.mean(errors > COMFORT * job.rtol) <= draft.rate:
            break
        plan = plan.scaled(min(1.1 * excess, 4))
        if plan.effort >= job.n:
            plan = replace(plan, family=replace(plan.family, design=Design()))
    return plan


def _tables_for_the_tail(job: Job, family: Caps, spectrum: Spectrum, testbed: CapsTestbed) -> float:
    """Times the design's tables, at least 1, with which hardly a query loses many of its neighbours at once."""
    design, (probe, point, cosine) = family.design, spectrum.picks.T
    by_caps = np.prod([(1 - each.probability(BINS)) ** each.tables for each in design.resolutions], axis=0)
    # Small terms are left out, and so is an annulus that is summed exactly.
    escaping = np.concatenate([by_caps if buckets > 1 else np.ones(len(by_caps)) for buckets in design.buckets])
    order = np.lexsort((-escaping[cosine], probe))
    order = order[escaping[cosine[order]] < 0.5]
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
    return max(1.0, (1 + int(safe.argmax())) / design.cap_tables) if safe.any() else math.inf
