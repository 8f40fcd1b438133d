"""A plan is a family and its effort. Choosing one rests on counted work and seeded draws, never on the clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from dmrhbe.accuracy.promise import Shortfall
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family, Request

PROBES = 256  # queries that audit a plan at 95% confidence
MOST_PROBES = 16384
TRIVIAL = 2e9  # multiply-adds that take less time than any plan
GUARDS = (0.1, 1.0, 10.0)  # the least K, one between, and the K at which no miss is large
UNCHECKED = 2.0  # times the effort, for a plan that is reused


@dataclass(frozen=True, eq=False)
class Plan:
    family: Family
    effort: float = 0.0  # as in `Request`
    cost: float = math.inf  # of one query, in multiply-adds
    guard: float = 0.0  # K
    guarantee: str = "audited"

    @property
    def exact(self) -> bool:
        return isinstance(self.family, Exact)

    def applied(self, request: Request) -> Request:
        return replace(request, effort=self.effort, guard=self.guard, guarantee=self.guarantee)

    def unseen(self, rtol: float) -> float:
        """The draws' variance cannot show a term that none of them met, so no error bar is under one draw's worth.

        Where a draw is worth more than most of `rtol`, the trials found that few terms are left to chance.
        """
        return min(max(rtol**2 / self.effort, rtol / 4), 0.7 * rtol) if self.guard and self.effort else 0.0

    def raised(self, shortfall: Shortfall) -> Plan:
        """After a failed audit. Large misses call for a higher K, in a family that has one."""
        guard = max(GUARDS[1], 10 * self.guard) if shortfall.large and self.guard else self.guard
        factor = 1.0 if guard > self.guard and not shortfall.ratio else min(max(1.6, shortfall.ratio**2), 4.0)
        return replace(self, effort=self.effort * factor, cost=self.cost * factor, guard=guard)

    def unchecked(self) -> Plan | None:
        """For unaudited queries, which may be unlike the probes. Only bounds can vouch for them."""
        if not self.guard:
            return None
        # Easy probes may have set the effort low, and a small call's groups do not lift each other's rates.
        effort = UNCHECKED * max(self.effort, 0.6)
        return replace(self, effort=effort, cost=self.cost * UNCHECKED * self.family.group / 4, guard=GUARDS[-1])


def certain(n: int, rtol: float) -> Plan:
    """Nothing is drawn at random. A cell is summed whole, unless each of its terms is under rtol / n of the sum."""
    return Plan(Cells(), guard=n / rtol, guarantee="certain")


class Trial(NamedTuple):
    plan: Plan
    share: float = 1.0  # of the sampled groups


class Testbed(Protocol):
    """Some of a call's queries. Every trial has fresh draws."""

    @property
    def survey(self) -> Truth:
        """Exact sums of a fair sample, which the audit needs anyway."""

    @property
    def truth(self) -> Truth:
        """Exact sums of another, the probes."""

    def trial(self, plan: Plan, which: np.ndarray) -> Truth:
        """Estimates of these probes."""

    def group_trials(self, groups: int, trials: Sequence[Trial]) -> list[Truth]:
        """Estimates of about so many query groups, which are the same each time."""


@dataclass(frozen=True)
class Job:
    """m queries against n points in d dimensions, and their promise."""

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

    def cost(self, family: Family, trial: Truth) -> float:
        """Of one query."""
        return float(trial.fields["evaluations"].mean()) * family.unit_cost(self.d)

    def tables_cost(self, family: Family) -> float:
        """Counted even where the tables exist, so that a plan does not depend on earlier calls."""
        return family.build_cost(self.n, self.d)
