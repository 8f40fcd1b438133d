"""A plan is a family and its effort. Choosing one rests on counted work and seeded draws, never on the clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from dmrhbe.accuracy.promise import ROUNDING, Shortfall, freedman_guard
from dmrhbe.accuracy.readout import Truth
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family
from dmrhbe.summation.request import Request

PROBES = 256  # queries that audit a plan at 95% confidence
MOST_PROBES = 16384
TRIVIAL = 2e9  # multiply-adds that take less time than any plan
MAX_COST_SHARE = 0.75  # A plan must cost under this share of the best so far, or of the exact sum, to replace it.
# These are the least and the full K at the default options. At K = 1, a term as large as the rest of its sum is certain
# to be drawn. At K = 10, so is a term as large as the tolerance.
GUARDS = (1.0, 10.0)
REUSE_FACTOR = 2.0  # A reused plan is not audited, so it takes this many times the effort.
LEAST_REUSED_EFFORT = 0.6  # Before that, its effort is raised to this, as its own queries may have been easy.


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
        """Return the least relative error bar, which allows for terms that no draw has met."""
        return 0.0

    def raised(self, job: Job, shortfall: Shortfall) -> Self:
        """Return the plan to try after a failed audit. Too many misses raise the effort, and a large one raises K."""
        guard = 10 * self.guard if shortfall.large else self.guard
        factor = min(max(1.6, shortfall.ratio**2), 4.0) if shortfall.ratio else 1.0
        return replace(self, effort=self.effort * factor, cost=self.cost * factor, guard=guard)

    def reusable(self, job: Job) -> Plan | None:
        """Return a plan for unaudited queries, which may be unlike those of the trials, if this one can give it."""
        return None


@dataclass(frozen=True, eq=False)
class CellsPlan(Plan):
    settled: bool = True  # Whether calibration ended because its errors were near those that it aimed for.

    def unseen(self, rtol: float) -> float:
        """The draws' variance cannot show a term that none of them met, so no error bar is under one draw's worth.

        Where a draw is worth more than most of `rtol`, the trials found that few terms are left to chance.
        """
        return min(max(rtol**2 / self.effort, rtol / 4), 0.7 * rtol) if self.effort else 0.0

    def raised(self, job: Job, shortfall: Shortfall) -> CellsPlan:
        return super().raised(job, shortfall).capped(job)

    def reusable(self, job: Job) -> Plan | None:
        if not self.settled:
            return None
        # The members of a small call's groups lie far apart, so each pays for more of the others' draws.
        cost = self.cost * REUSE_FACTOR * self.family.group / 4
        effort = REUSE_FACTOR * max(self.effort, LEAST_REUSED_EFFORT)
        return replace(self, effort=effort, cost=cost, guard=max(self.guard, job.guards[1])).capped(job)

    def capped(self, job: Job) -> CellsPlan:
        """Hold K and E under the worst case's K, so that no cell is drawn at a higher rate than in the worst case.

        Effort beyond that limit goes to K. When K reaches it too, the plan is the worst case's.
        """
        bounded = job.bounded
        excess = max(self.effort / job.rtol**2 / bounded.guard, 1.0)
        if self.guard * excess >= bounded.guard:
            return replace(bounded, cost=self.cost)
        return replace(self, effort=self.effort / excess, guard=self.guard * excess)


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
    vector: bool = False

    @property
    def exact(self) -> Plan:
        return Plan(Exact(), cost=self.n * Exact().unit_cost(self.d))

    @property
    def bounded(self) -> CellsPlan:
        """The plan that keeps the promise for each query on any data. Its cost is not known."""
        guard = freedman_guard(self.rtol * (1 - ROUNDING), 1 - self.confidence, self.vector)
        return CellsPlan(Cells(), guard=guard, guarantee="worst_case")

    @property
    def strictness(self) -> float:
        """How many times K must exceed its default, as a term of up to 1 / K of a sum is left to chance.

        K follows 1 / rtol, and the logarithm that confidence has in Freedman's inequality. It never falls.
        """
        return max(1.0, 0.1 / self.rtol * math.log(2 / (1 - self.confidence)) / math.log(2 / 0.05))

    @property
    def guards(self) -> tuple[float, float]:
        """The least and the full K."""
        return GUARDS[0] * self.strictness, GUARDS[1] * self.strictness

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
