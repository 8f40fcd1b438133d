"""Choose a family and its effort, by trial draws on queries whose exact sums are known.

Every choice rests on counted work and seeded draws, never on the clock, so that a call can be repeated bit for bit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dmrhbe.accuracy.promise import BANDS, band_overshoots, density_bands, miss_rates, overshoot
from dmrhbe.accuracy.readout import LN2, Fields, Truth
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family, Request
from dmrhbe.methods.uniform import Uniform

PROBES = 256  # that choose the plan at 95% confidence; as many others audit it
MOST_PROBES = 16384
TRIALS = 2048  # estimates that test one effort
FIRST_EFFORT = 7.0
UNCHECKED = 2.5  # times the effort, for a plan that is reused
STEEPEST = 16.0  # ratio of the efforts of two densities
ROUNDS = 8
THIN = 0.6  # of the misses aimed for in a tenth, where no further probes show the sparsest
GAMBLE = 0.25  # of the exact sum's cost, that `auto` may spend to learn whether sampling is cheaper
TRIVIAL = 2e9  # multiply-adds that take less time than any plan
FRUGAL = 8000  # evaluations a query, or 2% of the points, under which no other tables are tried
LEANEST = 1500  # evaluations a query, under which queries that go alone seldom get
RIVAL = 8  # a family is tried if its tables and trials cost under 1 / RIVAL of the best plan so far


@dataclass(frozen=True, eq=False)
class Plan:
    family: Family
    effort: float = 0.0
    cost: float = math.inf  # of one query, in multiply-adds
    wary: bool = False
    grades: np.ndarray | None = None  # (2, k): at these log densities, log2 of a factor on the effort

    @property
    def exact(self) -> bool:
        return isinstance(self.family, Exact)

    def applied(self, request: Request, log_unit: float) -> Request:
        """`log_unit` turns the log of a density into that of a sum."""
        grades = None if self.grades is None else np.array([(self.grades[0] + log_unit) / LN2, self.grades[1]])
        return replace(request, effort=self.effort, wary=self.wary, grades=grades)

    def raised(self, shortfall: float) -> Plan:
        """After an audit found errors this many times too large."""
        factor = min(max(1.6, shortfall**2), 4.0)  # a heavy tail overstates it
        return replace(self, effort=self.effort * factor, cost=self.cost * factor)

    def unchecked(self) -> Plan | None:
        """For queries that no exact sum will check, and that may be unlike the probes.

        Only a graded plan serves, as only its pilot can tell a hard query. Easy probes may have set its efforts low, so
        they get a lower limit, and a higher one at densities that no probe had.
        """
        if self.grades is None or self.family.crew > 1:
            return None
        densities, efforts = self.grades[0], np.maximum(self.effort * np.exp2(self.grades[1]), 0.7 * FIRST_EFFORT)
        ends = np.maximum(efforts[[0, -1]], 4 * FIRST_EFFORT)
        grades = np.array([[densities[0] - 3, *densities, densities[-1] + 2], np.log2([ends[0], *efforts, ends[1]])])
        return Plan(self.family, UNCHECKED, self.cost * UNCHECKED * max(1.2, FIRST_EFFORT / self.effort), True, grades)


class Testbed(Protocol):
    """Some of a call's queries, with their exact results. The first `count` are a fair sample."""

    count: int

    @property
    def truth(self) -> Truth: ...

    def trial(self, plan: Plan, which: np.ndarray, attempt: int) -> Fields:
        """Estimates of these probes, each with fresh draws."""

    def deepen(self, plan: Plan, share: float) -> int:
        """Add probes from this share of the queries that is sparsest, where misses gather. Returns the new total."""


@dataclass(frozen=True)
class Planner:
    """For m queries against n points in d dimensions."""

    m: int
    n: int
    d: int
    rtol: float
    confidence: float

    @property
    def exact(self) -> Plan:
        return Plan(Exact(), cost=self.n * Exact().unit_cost(self.d))

    @property
    def probes(self) -> int:
        """Enough to see a dozen misses at the allowed rate."""
        return round(min(max(PROBES, PROBES * 0.05 / (1 - self.confidence)), MOST_PROBES))

    @property
    def candidates(self) -> int:
        """Further queries, whose sparsest become probes too."""
        return 2 * self.probes if self.m >= 16 * self.probes else 0

    def bears(self, crew: int) -> bool:
        """Whether the call is large enough for trials in which each probe brings so many queries along."""
        return self.m >= 4 * TRIALS * crew

    def tables_cost(self, family: Family) -> float:
        """Counted even where the tables exist, so that a plan does not depend on earlier calls."""
        return family.build_cost(self.n, self.d)

    def worth_planning(self, first: Family) -> bool:
        """Whether the probes and the first tables are a small stake beside the exact sum."""
        stake = 1.25 * self.probes * self.exact.cost + self.tables_cost(first)
        return self.m * self.exact.cost > max(TRIVIAL, stake / GAMBLE)

    def choose(self, families: Sequence[Family], testbed: Testbed) -> Plan:
        """The cheapest plan that keeps the promise."""
        truth = testbed.truth
        best, stake = self.exact, GAMBLE * self.m * self.exact.cost - len(truth) * self.exact.cost
        uniform = self._uniform_cost(truth)
        # Uniform sampling's cost follows from the exact sums. Where it undercuts any tables, none are built.
        if uniform * self.m < min((self.tables_cost(f) for f in families if not isinstance(f, Uniform)), default=0):
            families = sorted(families, key=lambda family: not isinstance(family, Uniform))
        for number, family in enumerate(families):
            entry = self.tables_cost(family) + len(truth) * best.cost / 4
            if isinstance(family, Uniform):
                hopeful = uniform < 0.7 * best.cost
            else:
                costly = best.cost > max(FRUGAL, self.n / 50) * best.family.unit_cost(self.d)
                hopeful = number == 0 or (costly and entry < min(stake, self.m * best.cost / RIVAL))
            if hopeful:
                stake -= entry
                best = self.calibrate(family, testbed, limit=0.75 * best.cost) or best
        return best

    def calibrate(self, family: Family, testbed: Testbed, limit: float = math.inf) -> Plan | None:
        """The least effort that keeps the promise on the probes; None if it would cost over `limit` a query."""
        rates, typical = miss_rates(self.m, self.confidence), testbed.count
        graded = family.graded and typical >= PROBES
        plan = self._first_plan(family, testbed, graded, limit)
        if plan.cost > limit:
            return None

        family, count = plan.family, testbed.deepen(plan, BANDS[1]) if graded else typical
        efforts = np.full(len(BANDS) + 1 if graded else 1, plan.effort)
        for attempt in range(1, ROUNDS):
            wanted = min(TRIALS * np.clip(0.05 / (1 - self.confidence), 1, 8), self.m * limit / 16 / max(plan.cost, 1))
            fields = testbed.trial(plan, np.tile(np.arange(count), math.ceil(wanted / count)), attempt)
            truth = testbed.truth.first(count)
            errors, bands = truth.errors(fields) / self.rtol, density_bands(truth, typical) if graded else []
            densities = np.maximum([np.median(truth.log_norms[band]) for band in bands], -1e30)
            if graded:
                ratios = band_overshoots(errors, bands, rates, excused=attempt - 1)
            else:
                ratios = np.array([overshoot(errors, truth, (rates[0], THIN * rates[1]))])
            settled = (0.75 if attempt == 1 else 0 if graded else 0.4) <= ratios.max() <= 1.25
            # Errors fall as 1 / √effort, or faster as cells fill up. Step up by the first rule, and down by less,
            # above all in the last step, which no trial checks.
            down = np.maximum(ratios, 0.7) if settled else np.maximum(ratios**1.5, 0.3)
            # Drawing a share p of the points leaves a variance of 1 / p − 1, which is steep where p is near 1.
            spent = fields["evaluations"].reshape(errors.shape)
            drawn = np.minimum([spent[:, band].mean() / self.n for band in bands or [np.arange(count)]], 1)
            down = 1 / (drawn + (1 - drawn) / down) if settled else down
            factors = np.where(ratios > 1, np.minimum(ratios**2, 3), down)
            # A query that misses has mostly been taken for sparser than it is, so sparser bands rise a little too.
            above = np.maximum.accumulate(factors[::-1])[::-1]
            factors = np.where(above > 2, np.maximum(factors, np.sqrt(above)), factors)
            efforts = np.maximum(efforts * factors, (efforts * factors).max() / STEEPEST)
            cost = _cost(family, self.d, spent[:, :typical], factors.mean())
            grades = np.array([densities, np.log2(efforts / efforts.max())]) if graded else None
            plan = Plan(family, float(efforts.max()), cost, grades=grades)
            if settled or cost > limit:
                break
        # Unsettled, the plan is still the best known, and the audit has the last word.
        return plan if plan.cost <= limit else None

    def _first_plan(self, family: Family, testbed: Testbed, graded: bool, limit: float) -> Plan:
        """A small trial shows whether the family stands a chance, and about what effort it needs."""
        count = testbed.count if limit == math.inf else min(testbed.count, max(32, graded * self.m // 100))
        fields, alone = testbed.trial(Plan(family, FIRST_EFFORT), np.arange(count), 0), family.alone()
        cost = _cost(family, self.d, fields["evaluations"], 1)
        if alone != family and cost > LEANEST * alone.unit_cost(self.d):
            # Where neighbours need different points, a crew meets many times what one of its members would.
            other = testbed.trial(Plan(alone, FIRST_EFFORT), np.arange(count), 0)
            if _cost(alone, self.d, other["evaluations"], 1) < cost:
                family, fields = alone, other
        truth = testbed.truth.first(count)
        ratio = overshoot(truth.errors(fields), truth, miss_rates(self.m, self.confidence)) / self.rtol
        factor = np.clip(ratio, 0.25, 1.5) if graded else np.clip(ratio**1.5, 0.25, 8)
        return Plan(family, FIRST_EFFORT * factor, _cost(family, self.d, fields["evaluations"], factor))

    def _uniform_cost(self, truth: Truth) -> float:
        under_floor = np.exp(2 * np.minimum(truth.log_norms - max(truth.log_floor, -1e300), 0))
        variance = np.maximum(self.n * truth.spread - 1, 0) * under_floor
        samples = np.quantile(variance, 0.9) * 4 / self.rtol**2
        return (256 + samples / (1 + samples / self.n)) * Uniform().unit_cost(self.d)


def _cost(family: Family, d: int, evaluations: np.ndarray, factor: float) -> float:
    """Of one query, once the effort is multiplied by the factor."""
    return float(evaluations.mean() * max(factor, 0.5)) * family.unit_cost(d)
