"""Choose a family and its effort, by trial draws on queries whose exact sums are known.

Every choice rests on counted work and seeded draws, never on the clock, so that a call can be repeated bit for bit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dmrhbe.accuracy.promise import miss_rates, overshoot
from dmrhbe.accuracy.readout import Fields, Truth
from dmrhbe.hashing.exact import Exact
from dmrhbe.hashing.family import Family
from dmrhbe.hashing.uniform import Uniform

PROBES = 256  # that choose the plan at 95% confidence; as many others audit it
TRIALS = 2048  # estimates that test one effort
FIRST_EFFORT = 5.0
ROUNDS = 8
GAMBLE = 0.25  # of the exact sum's cost, that `auto` may spend to learn whether sampling is cheaper
TRIVIAL = 2e9  # multiply-adds that take less time than any plan
FRUGAL = 4000  # evaluations a query, under which no other tables are tried
RIVAL = 8  # a family is tried if its tables and trials cost under 1 / RIVAL of the best plan so far


@dataclass(frozen=True)
class Plan:
    family: Family
    effort: float = 0.0
    cost: float = math.inf  # of one query, in multiply-adds
    caution: float = 1.0

    @property
    def exact(self) -> bool:
        return isinstance(self.family, Exact)

    def raised(self, shortfall: float) -> Plan:
        """After an audit found errors this many times too large."""
        factor = min(max(2.0, 1.5 * shortfall**2), 16.0)
        return replace(self, effort=self.effort * factor, cost=self.cost * factor)

    def unchecked(self) -> Plan:
        """For queries that no exact sum will check, and that may be unlike the probes."""
        return replace(self, effort=4 * self.effort, cost=4 * self.cost, caution=1.5)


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
        """Enough to see a dozen misses at the allowed rate, where the call can bear it."""
        return int(np.clip(PROBES * 0.05 / (1 - self.confidence), PROBES, max(PROBES, min(self.m // 64, 4096))))

    def tables_cost(self, family: Family) -> float:
        """Counted even where the tables exist, so that a plan does not depend on earlier calls."""
        return family.build_cost(self.n, self.d)

    def worth_planning(self, first: Family) -> bool:
        """Whether the probes and the first tables are a small stake beside the exact sum."""
        stake = 1.25 * self.probes * self.exact.cost + self.tables_cost(first)
        return self.m * self.exact.cost > max(TRIVIAL, stake / GAMBLE)

    def choose(self, families: Sequence[Family], truth: Truth, trial: Trial) -> Plan:
        """The cheapest plan that keeps the promise."""
        best, stake = self.exact, GAMBLE * self.m * self.exact.cost - len(truth) * self.exact.cost
        uniform = self._uniform_cost(truth)
        # Uniform sampling's cost follows from the exact sums. Where it undercuts any tables, none are built.
        if uniform * self.m < min((self.tables_cost(f) for f in families if not isinstance(f, Uniform)), default=0):
            families = sorted(families, key=lambda family: not isinstance(family, Uniform))
        for number, family in enumerate(families):
            entry = self.tables_cost(family) + len(truth) * best.cost / 4
            if isinstance(family, Uniform) and uniform > 0.7 * best.cost:
                continue
            frugal = best.cost < FRUGAL * best.family.unit_cost(self.d)
            if (
                number
                and not isinstance(family, Uniform)
                and (frugal or entry > min(stake, self.m * best.cost / RIVAL))
            ):
                continue
            stake -= entry
            plan = self.calibrate(family, truth, trial, limit=0.75 * best.cost)
            best = plan or best
        return best

    def calibrate(self, family: Family, truth: Truth, trial: Trial, limit: float = math.inf) -> Plan | None:
        """The least effort that keeps the promise on the probes; None if it would cost over `limit` a query."""
        rates, effort = miss_rates(self.m, self.confidence), FIRST_EFFORT
        wanted = TRIALS * max(1.0, 0.05 / (1 - self.confidence))
        # Under a limit, a few probes show first whether the family stands a chance.
        count = len(truth) if limit == math.inf else max(32, min(len(truth), self.m // 100))
        for attempt in range(ROUNDS):
            count = min(count, len(truth)) if attempt == 0 else count
            fields, known = trial(Plan(family, effort), count, attempt)
            ratio = overshoot(known.errors(fields), known, rates) / self.rtol
            cost = float(fields["evaluations"].mean()) * family.unit_cost(self.d)
            # Errors fall as 1 / √effort, or faster as cells fill up. Step up by the first rule, down by less.
            factor = min(ratio**2, 8.0) if ratio > 1 else max(ratio**1.5, 0.2)
            if cost * max(factor, 0.5) > limit:
                return None
            if attempt and ratio <= 1.15 and (ratio > 0.75 or attempt > 1):
                factor = max(factor, 0.65)
                return Plan(family, effort * factor, cost * factor) if cost * factor < limit else None
            effort *= factor
            affordable = self.m * limit / 16 / max(cost * factor, 1.0)
            count = len(truth) * math.ceil(min(wanted, max(affordable, 1.0), 8 * TRIALS) / len(truth))
        return None if limit < math.inf else Plan(family, effort, cost)

    def _uniform_cost(self, truth: Truth) -> float:
        under_floor = np.exp(2 * np.minimum(truth.log_norms - max(truth.log_floor, -1e300), 0))
        variance = np.maximum(self.n * truth.spread - 1, 0) * under_floor
        samples = np.quantile(variance, 0.9) * 4 / self.rtol**2
        return (256 + samples / (1 + samples / self.n)) * Uniform().unit_cost(self.d)


# Estimates `count` probes, going round them again if need be, with the seeds of an attempt; and those probes' truth.
Trial = Callable[[Plan, int, int], tuple[Fields, Truth]]
