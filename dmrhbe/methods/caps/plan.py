"""Plan `caps`: take the model's best design, add tables for the worst rows, and hold it to its measured errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.promise import Shortfall, miss_rates
from dmrhbe.methods.caps.design import TABLE_COST, Design
from dmrhbe.methods.caps.hashing import Hashing
from dmrhbe.methods.caps.planted import required_chances
from dmrhbe.methods.caps.rare import RAMP, chance_of_exact
from dmrhbe.methods.caps.search import CLOSE, DOMINANT, LARGE_MISSES, MARGIN, Model
from dmrhbe.methods.caps.spectrum import BINS, COSINES, SLOTS, Spectrum
from dmrhbe.methods.caps.stages import Measurements, fits, stages
from dmrhbe.methods.neighbours import few_in_many_columns
from dmrhbe.methods.protocol import EFFORT_FACTORS, Job, Method, Plan, Quote, Trials, unguardable

LEAST_STDERR = 0.5  # No error bar is under this share of rtol, as the pairs that collided say nothing of the others.
BEYOND_BAR = 5e-4  # Neighbours that escape may put a query beyond its error bar with this chance.
FEWEST_SITES = 100  # A call counts as having at least so many sites. With fewer, the audit sees nearly each of them.
# These shares of the probes may lie under the level for rare queries. The first is not 0, because one or two probes
# of a hard kind would weigh too little in the design to serve that kind.
RARE_SHARES = (0.015, 0.05, 0.15)
RARE_ERROR_BITS = 1.0  # A rare query's estimate may be too high by so many bits.
ESCAPE_PROBES = 64  # The escapes of so many probes' neighbours are measured.
AMPLE_ERROR = 0.6  # Errors that keep the promise at this share of rtol need no more work, whatever the model says.
MAX_ROUNDS = 3  # Calibration ends after so many trials, and leaves the rest to the audit.
EVALUATIONS_PER_ROOT = 14  # On near copies, a query takes about this multiple of √n evaluations.
PLANNING_SUMS = 4  # A plan costs about so many exact sums of each probe.


def unit_cost(d: int) -> float:
    return 1.2 * d + 30


@dataclass(frozen=True, eq=False)
class CapsPlan(Plan):
    """Its effort is in evaluations a query."""

    hashing: Hashing = Hashing()

    @property
    def layout(self) -> Hashing:
        return self.hashing

    def least_stderr(self, rtol: float) -> float:
        return 0.0 if self.hashing.design.exact else LEAST_STDERR * rtol

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> CapsPlan | None:
        plan = self.scaled(min(max(2.0 if shortfall.large else 1.5, shortfall.ratio**2), EFFORT_FACTORS[1]))
        return plan if job.named or fits(plan.hashing, trials) else None

    def warning(self, job: Job, evaluations: int) -> str | None:
        return unguardable(self, job, evaluations)

    def scaled(self, factor: float) -> CapsPlan:
        hashing = replace(self.hashing, design=self.hashing.design.scaled(factor))
        return replace(self, hashing=hashing, effort=self.effort * factor, cost=self.cost * factor)


class Caps(Method):
    name = "caps"
    stages = staticmethod(stages)

    def obstacle(self, job: Job) -> str | None:
        return "needs a kernel that is positive everywhere; use 'cells' or 'auto'" if job.compact else None

    def quote(self, job: Job, trials: Trials) -> Quote | None:
        if not few_in_many_columns(job, trials):
            return None
        evaluations = min(EVALUATIONS_PER_ROOT * math.sqrt(job.n), job.n / 8)
        return Quote(evaluations * unit_cost(job.d), PLANNING_SUMS * job.probes * job.exact_cost)

    def plan(self, job: Job, trials: Trials, limit: float) -> CapsPlan | None:
        """Try the draft on the tables that will answer. Unless it was named, it also gives up if memory is short."""
        draft, truth = _draft(job, trials, limit), trials.truth
        plan = draft.plan
        for number in range(MAX_ROUNDS + 1):
            if not job.named and (plan.cost > limit or not fits(plan.hashing, trials)):
                return None
            if plan.hashing.design.exact or number == MAX_ROUNDS:
                break
            errors = truth.errors(trials.trial(plan, np.arange(len(truth))).fields)[0]
            # Near points collide in the same tables, so errors pass the model's by a factor that only a trial shows.
            excess = np.mean(np.minimum(errors, 2 * job.rtol) ** 2) / (MARGIN * draft.variance)
            if excess <= 1 or np.mean(errors > AMPLE_ERROR * job.rtol) <= draft.miss_rate:
                break
            plan = plan.scaled(min(1.1 * excess, EFFORT_FACTORS[1]))
            if plan.effort >= job.n:
                plan = replace(plan, hashing=replace(plan.hashing, design=Design()))
        return plan


CAPS = Caps()


class _Draft(NamedTuple):
    """A plan for which only the probes' neighbours have been hashed."""

    plan: CapsPlan
    variance: float  # The probes should have this variance on average.
    miss_rate: float  # The plan aims for this.


def _draft(job: Job, trials: Trials, limit: float) -> _Draft:
    """It is the exact sum if no design serves for `limit`. A query's cost includes its share of hashing the points."""
    measured, unit = Measurements(trials), unit_cost(job.d)
    spectrum, layout, log_sums = measured.spectrum(), measured.layout, measured.log_sums
    # Queries that lie close together miss together, so luck has as much room as in a smaller call.
    rates = miss_rates(min(job.m, max(trials.directions.sites, FEWEST_SITES)), job.confidence)
    far = spectrum.sums @ np.tile(COSINES < CLOSE, spectrum.annuli)
    planted = measured.planted_terms(), log_sums + np.log2(np.maximum(far, 1e-300)), trials.request.log_floor
    most, drafts, by_density = min(job.n, limit / unit), [], np.argsort(log_sums, kind="stable")
    for level, share in _levels(log_sums, job.rtol):
        rare = share * job.exact_cost / unit  # The rare queries' exact sums add so many evaluations a query.
        served = spectrum.without(log_sums < level - RAMP - RARE_ERROR_BITS)
        model = Model(job, served, layout.edges, by_density, rates, required_chances(*planted, level))
        design, work, variance = model.cheapest(most - rare)
        drafts.append((work + rare, Hashing(trials.request.seed, design, layout.centre, level), variance, model))
        most = min(most, work + rare)
    work, hashing, variance, model = min(drafts, key=lambda draft: draft[0])
    if hashing.design.resolutions:
        more = _tables_for_the_tail(job, hashing, model.spectrum, measured)
        work = min(work + (more - 1) * model.cap_work(hashing.design), job.n)
        hashing = replace(hashing, design=hashing.design.with_tables(more) if work < job.n else Design())
    hashed = job.n * (hashing.design.projections + TABLE_COST * hashing.design.cap_tables)
    return _Draft(CapsPlan(CAPS, work, cost=(work + hashed / job.m) * unit, hashing=hashing), variance, rates[0])


def _levels(log_sums: np.ndarray, rtol: float) -> list[tuple[float, float]]:
    """Return levels for rare queries that each relieve the tables of more probes, and the shares summed exactly."""
    levels: dict[int, tuple[float, float]] = {}
    for lowest in np.quantile(log_sums.clip(-1e300), RARE_SHARES, method="lower").tolist():
        level = lowest - math.log2(1 + 2 * rtol)  # That probe's own errors must not reach the level.
        share = float(chance_of_exact(log_sums, level).mean())
        levels.setdefault(int((log_sums < level - RAMP - RARE_ERROR_BITS).sum()), (level, share))
    return list(levels.values())


def _tables_for_the_tail(job: Job, hashing: Hashing, spectrum: Spectrum, measured: Measurements) -> float:
    """Return the multiple of the design's tables, at least 1, at which hardly a query loses many neighbours at once."""
    design, (probe, point, cosine) = hashing.design, spectrum.picks.T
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
    losses = np.array([[DOMINANT], [-math.expm1(-4 * LEAST_STDERR * job.rtol - 0.05)]])
    mean_loss, allowed = escapes.sum(axis=1), np.array([[LARGE_MISSES[0] / job.m], [BEYOND_BAR]])
    limits = mean_loss + losses * SLOTS * (1 - mean_loss / np.maximum((slots >= 0).sum(axis=1), 1))
    # The chance is greatest if neighbours always escape together, the likeliest first.
    risks = escapes[np.arange(len(slots)), np.minimum(limits, SLOTS).astype(int)] / allowed
    if risks.mean(axis=1).max() <= 1:
        return 1.0
    hardest = np.argsort(-risks.max(axis=0), kind="stable")[:ESCAPE_PROBES]
    safe = (measured.escapes(hashing, hardest, slots[hardest], limits[:, hardest]) <= allowed).all(axis=0)
    return max(1.0, (1 + int(safe.argmax())) / design.cap_tables) if safe.any() else math.inf
