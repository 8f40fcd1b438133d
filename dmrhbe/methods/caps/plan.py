"""Plan `caps`: take the model's best design, add tables for the worst rows, and hold it to its measured errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.promise import MAX_ESCAPE_CHANCE, UNSEEN_SHARE, Shortfall, density_tenths, miss_rates
from dmrhbe.methods.caps.design import TABLE_COST, Design
from dmrhbe.methods.caps.hashing import Hashing
from dmrhbe.methods.caps.planted import required_chances
from dmrhbe.methods.caps.rare import chance_of_exact, surely_exact
from dmrhbe.methods.caps.search import (
    CLOSE_COSINE,
    LARGE_LOSS_SHARE,
    MAX_LARGE_LOSSES,
    VARIANCE_MARGIN,
    WORK_PRECISION,
    Model,
)
from dmrhbe.methods.caps.spectrum import BINS, COSINES, SLOTS, Spectrum
from dmrhbe.methods.caps.stages import Measurements, fits, stages
from dmrhbe.methods.protocol import (
    MAX_ROUNDS,
    MAX_STEP,
    MIN_STEP,
    Job,
    Method,
    Plan,
    Quote,
    Trials,
    compact_obstacle,
    fills_many_dimensions,
    has_few_terms,
    unguardable,
)

BAR_STDERRS, BAR_SLACK = 4, 0.05  # The promise's error bar, in log Z, is this many standard errors plus this slack.
MIN_SITES = 100  # A call counts as having this many clusters of queries, since with fewer the audit sees nearly each.
# These shares of the probes may lie under the level for rare queries. The first is not 0, because one or two probes
# of a hard kind would weigh too little in the design to serve that kind.
RARE_SHARES = (0.015, 0.05, 0.15)
ESCAPE_PROBES = 64  # Escapes are measured only for this many probes, which are those most at risk.

EVALUATIONS_PER_ROOT = 14  # On near copies, a query takes about this multiple of √n evaluations.
PLANNING_SUMS = 4  # A plan costs about this many exact sums of each probe.


@dataclass(frozen=True, eq=False)
class CapsPlan(Plan):
    """A plan for `caps`. Its effort is in evaluations a query."""

    hashing: Hashing = Hashing()

    @property
    def layout(self) -> Hashing:
        return self.hashing

    def least_stderr(self, rtol: float) -> float:
        return 0.0 if self.hashing.design.exact else UNSEEN_SHARE * rtol

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> CapsPlan | None:
        plan = self.scaled(float(np.clip(shortfall.ratio**2, MIN_STEP, MAX_STEP)))
        return plan if job.named or fits(plan.hashing, trials) else None

    def warning(self, job: Job, evaluations: int) -> str | None:
        return unguardable(self, job, evaluations)

    def scaled(self, factor: float) -> CapsPlan:
        hashing = replace(self.hashing, design=self.hashing.design.scaled(factor))
        return replace(self, hashing=hashing, effort=self.effort * factor, cost=self.cost * factor)


class Caps(Method):
    name = "caps"
    stages = staticmethod(stages)
    obstacle = staticmethod(compact_obstacle)

    def quote(self, job: Job, trials: Trials) -> Quote | None:
        if not (has_few_terms(trials) and fills_many_dimensions(job, trials)):
            return None
        evaluations = EVALUATIONS_PER_ROOT * math.sqrt(job.n)
        return Quote(evaluations * job.drawn_cost, PLANNING_SUMS * job.probes * job.exact_cost)

    def plan(self, job: Job, trials: Trials, limit: float) -> CapsPlan | None:
        """Draft a plan from the model, and raise it until a trial on the tables that will answer agrees.

        Unless the caller named the method, it gives up if the plan costs over `limit` or does not fit in memory.
        """
        draft, truth = _draft(job, trials, limit), trials.truth
        plan = draft.plan
        for number in range(MAX_ROUNDS + 1):
            if not job.named and (plan.cost > limit or not fits(plan.hashing, trials)):
                return None
            if plan.hashing.design.exact or number == MAX_ROUNDS:
                break
            errors = truth.errors(trials.trial(plan, np.arange(len(truth))).fields)[0]
            # Close points collide in the same tables, so errors exceed the model's by a factor that only a trial shows.
            excess = np.mean(np.minimum(errors, 2 * job.rtol) ** 2) / (VARIANCE_MARGIN * draft.variance)
            # A trial that keeps the promise with a step to spare passes, whatever the model predicted.
            if excess <= 1 or np.mean(errors > job.rtol / MIN_STEP) <= draft.miss_rate:
                break
            plan = plan.scaled(min(WORK_PRECISION * excess, MAX_STEP))
            if plan.effort >= job.n:
                plan = replace(plan, hashing=replace(plan.hashing, design=Design()))
        return plan


CAPS = Caps()


class _Draft(NamedTuple):
    """A plan from the model, before any trial."""

    plan: CapsPlan
    variance: float  # The probes should have this variance on average.
    miss_rate: float  # The plan aims for this chance of a miss.


def _draft(job: Job, trials: Trials, limit: float) -> _Draft:
    """Return the model's cheapest plan, or the exact sum if no design costs under `limit`.

    A query's cost includes its share of hashing the points.
    """
    measured, unit = Measurements(trials), job.drawn_cost
    spectrum, layout, log_sums = measured.spectrum(), measured.layout, measured.log_sums
    # Queries that lie close together miss together, so the call needs the margin of a smaller one.
    rates = miss_rates(min(job.m, max(trials.directions.sites, MIN_SITES)), job.confidence)
    far = spectrum.sums @ np.tile(COSINES < CLOSE_COSINE, spectrum.annuli)
    planted = measured.planted_terms(), log_sums + np.log2(np.maximum(far, 1e-300)), trials.request.log_floor
    most, drafts, tenths = min(job.n, limit / unit), [], density_tenths(log_sums)
    for level, share in _levels(log_sums, job.rtol):
        rare = share * job.exact_cost / unit  # The rare queries' exact sums add so many evaluations a query.
        served = spectrum.without(surely_exact(log_sums, level))
        model = Model(job, served, layout.edges, tenths, rates, required_chances(*planted, level))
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
    """Return the levels for rare queries to try, each with the share of queries that it has summed exactly.

    Of levels that relieve the tables of the same probes, only the lowest is kept.
    """
    levels: dict[int, tuple[float, float]] = {}
    for lowest in np.quantile(log_sums.clip(-1e300), RARE_SHARES, method="lower").tolist():
        level = lowest - math.log2(1 + 2 * rtol)  # That probe's own errors must not reach the level.
        share = float(chance_of_exact(log_sums, level).mean())
        levels.setdefault(int(surely_exact(log_sums, level).sum()), (level, share))
    return list(levels.values())


def _tables_for_the_tail(job: Job, hashing: Hashing, spectrum: Spectrum, measured: Measurements) -> float:
    """Return the factor on the tables, at least 1, at which hardly any query loses many neighbours at once."""
    design, (probe, point, cosine) = hashing.design, spectrum.picks.T
    by_caps = np.prod([(1 - each.probability(BINS)) ** each.tables for each in design.resolutions], axis=0)
    # Only points that the caps more often find than miss count as neighbours. None can be lost from an annulus that is
    # summed exactly.
    escaping = np.concatenate([by_caps if buckets > 1 else np.ones(len(by_caps)) for buckets in design.buckets])
    order = np.lexsort((-escaping[cosine], probe))
    order = order[(escaping < 1 - escaping)[cosine[order]]]
    probe, point, cosine = probe[order], point[order], cosine[order]
    place = np.arange(len(probe)) - np.searchsorted(probe, probe)
    slots, escapes = np.full((len(spectrum.sums), SLOTS), -1), np.zeros((len(spectrum.sums), SLOTS + 1))
    kept = probe[place < SLOTS], place[place < SLOTS]
    slots[kept], escapes[kept] = point[place < SLOTS], escaping[cosine[place < SLOTS]]

    # Count the slots that a query may lose without a large miss, and within its error bar. The factors on the slots
    # that are found make up for the mean loss.
    losses = np.array([[LARGE_LOSS_SHARE], [-math.expm1(-BAR_STDERRS * UNSEEN_SHARE * job.rtol - BAR_SLACK)]])
    mean_loss, allowed = escapes.sum(axis=1), np.array([[MAX_LARGE_LOSSES / job.m], [MAX_ESCAPE_CHANCE]])
    limits = mean_loss + losses * SLOTS * (1 - mean_loss / np.maximum((slots >= 0).sum(axis=1), 1))
    # Bound the chance first. It is greatest if the neighbours always escape together, the likeliest first.
    risks = escapes[np.arange(len(slots)), np.minimum(limits, SLOTS).astype(int)] / allowed
    if risks.mean(axis=1).max() <= 1:
        return 1.0
    hardest = np.argsort(-risks.max(axis=0), kind="stable")[:ESCAPE_PROBES]
    safe = (measured.escapes(hashing, hardest, slots[hardest], limits[:, hardest]) <= allowed).all(axis=0)
    return max(1.0, (1 + int(safe.argmax())) / design.cap_tables) if safe.any() else math.inf
