"""What a method offers, and what it is given. Plans rest on counted work and seeded draws, never on the clock.

Costs are in multiply-adds of the dense tile.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dmrhbe.accuracy.promise import CODED_SHARE, Shortfall, audit_size
from dmrhbe.accuracy.readout import Truth
from dmrhbe.graph.blocks import Block
from dmrhbe.graph.patterns.base import Pattern
from dmrhbe.graph.queries import Queries
from dmrhbe.kernels import Kernel
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.directions import Directions
from dmrhbe.summation.request import Request

KERNEL_COST = 12  # The dense tile spends so many multiply-adds on a term, beside one for each column.
DRAWN_COST = 40  # A term of a drawn block takes so many instead.
SCATTERED_COST = 1.5  # A term costs so many times more if only a few queries share the reading of its point.
CODED_COST = 1 / 3  # A column of 8-bit codes costs this much.
FEW_TERMS = 100  # A sum that so few terms carry cannot be sampled: each of its neighbours must be found.
SEARCHED_SHARE = 1 / 20  # Finding them among cells takes about this share of the points.
MANY_DIMENSIONS = 12  # From so many on, a tree's few cuts leave boxes that bound little.
TRIVIAL_COST = 2e9  # A job of this cost takes less time than any plan for it.
MAX_COST_SHARE = 0.75  # A plan must cost under this share of the best so far, or of the exact sum, to replace it.
MAX_STEP = 4.0  # One trial or audit changes the effort by at most this factor, since its errors are few.
MIN_STEP = 1.6  # A smaller change of the effort is lost in their noise, so it is not worth another trial or attempt.
MAX_ROUNDS = 6  # Calibration ends after so many trials, and leaves the rest to the audit.
GUARD_FACTOR = 10  # An audit with a large miss raises K by this factor.


@dataclass(frozen=True)
class Job:
    """A call of m queries against n points in d columns, and its promise."""

    m: int
    n: int
    d: int
    rtol: float
    confidence: float
    vector: bool = False
    kernel: Kernel | None = None
    guarantee: str = "audited"
    named: bool = False  # Whether the caller named the method, which must then be kept.
    all_pairs: bool = False  # Whether the queries are all the points.

    @property
    def compact(self) -> bool:
        return getattr(self.kernel, "compact", False)

    @property
    def exact_cost(self) -> float:
        """The cost of one query's exact sum."""
        return self.n * (self.d + KERNEL_COST)

    @property
    def drawn_cost(self) -> float:
        """The cost of one term in a block that was drawn, which is sorted and read for fewer queries."""
        return self.d + DRAWN_COST

    @property
    def probes(self) -> int:
        return audit_size(self.confidence)


class Quote(NamedTuple):
    """About what a method would cost, before it is planned. It errs low, as a method that quotes high is not tried."""

    cost: float  # This is for one query.
    setup: float  # This is for its tables and its trials. It counts tables that exist, so that plans repeat.

    def each(self, job: Job) -> float:
        return self.cost + self.setup / job.m


@dataclass(frozen=True, eq=False)
class Plan:
    """A method, and how hard it works. A method with more to remember subclasses this."""

    method: Method
    effort: float = 0.0  # These three go into the `Request`.
    guard: float = 0.0
    guarantee: str = "audited"
    cost: float = math.inf  # This is for one query.
    exact: bool = False
    coded: bool = False  # Whether sweeps of panels may use 8-bit codes.

    @property
    def layout(self) -> Hashable:
        """Plans of one method with equal layouts can share their `Method.stages`."""
        return None

    @property
    def label(self) -> str:
        """The name of the work in a progress bar, and in the parts of a stored result."""
        return self.method.name

    def applied(self, request: Request) -> Request:
        coded = CODED_SHARE * request.rtol if self.coded else 0.0
        return replace(request, effort=self.effort, guard=self.guard, guarantee=self.guarantee, coded=coded)

    def least_stderr(self, rtol: float) -> float:
        """Return the least relative error bar, which allows for terms that no draw has met."""
        return 0.0

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> Plan | None:
        """Return the plan to try after a failed audit, or None for the exact sum."""
        guard = GUARD_FACTOR * self.guard if shortfall.large else self.guard
        only_guard = guard > self.guard and not shortfall.ratio
        factor = 1.0 if only_guard else float(np.clip(shortfall.ratio**2, MIN_STEP, MAX_STEP))
        return replace(self, effort=self.effort * factor, cost=self.cost * factor, guard=guard)

    def reusable(self, job: Job) -> Plan | None:
        """Return a plan for unaudited queries, which may be unlike those of the trials, if this one can give it."""
        return None

    def gave_up(self, job: Job, sampled: bool, evaluations: int) -> bool:
        """Tell whether a finished call is to be reported as the exact sum."""
        return False

    def warning(self, job: Job, evaluations: int) -> str | None:
        """Return what the caller should know of a finished call."""
        return None

    def report(self, rtol: float) -> dict[str, Any]:
        """Return the plan's entries of `report["plan"]`."""
        return {"effort": self.effort, "crew": 1, "K": None, "E": None}


class Method(Protocol):
    @property
    def name(self) -> str: ...

    def obstacle(self, job: Job) -> str | None:
        """Say why the method cannot serve this job, in words that follow its name."""
        return None

    def quote(self, job: Job, trials: Trials) -> Quote | None:
        """Return None if `auto` should not try the method on this job."""
        return None

    def plan(self, job: Job, trials: Trials, limit: float) -> Plan | None:
        """Return a plan that keeps the promise, or None if a query would then cost more than `limit`."""

    def stages(self, plan: Any, queries: Queries, request: Request, seed: int) -> Pattern:
        """Put the tables for one of the method's own plans on the workers. Each attempt at a call has its own seed."""


class Trial(NamedTuple):
    plan: Plan
    share: float = 1.0  # It takes this share of the sampled queries, from the first on.


class Trials(Protocol):
    """Some of a call's queries, on which methods may try their plans. Every trial has fresh draws."""

    queries: Queries
    request: Request
    evaluations: int  # All planning and auditing so far has taken so many.

    @property
    def survey(self) -> Truth:
        """The exact sums of a fair sample, which the audit needs anyway."""

    @property
    def truth(self) -> Truth:
        """The exact sums of another sample, the probes."""

    @property
    def probes(self) -> Handle[Block]:
        """The probes themselves."""

    @property
    def log_units(self) -> np.ndarray:
        """The log of each probe's Z, or of the floor where that is more, in the norm that the tiles sum."""

    @property
    def directions(self) -> Directions:
        """How the queries spread about their mean."""

    @property
    def column_cost(self) -> float:
        """The mean cost of a column in a term. It is under 1 as far as 8-bit codes serve the queries."""

    def trial(self, plan: Plan, which: np.ndarray) -> Truth:
        """Estimate these probes."""

    def sample_trials(self, queries: int, trials: Sequence[Trial]) -> list[Truth]:
        """Estimate about so many queries, in whole groups. They are the same each time."""


def fills_many_dimensions(job: Job, trials: Trials) -> bool:
    return job.d >= MANY_DIMENSIONS and trials.directions.dimension >= MANY_DIMENSIONS


def has_few_terms(trials: Trials, share: float = 1 / 2) -> bool:
    """Tell whether few terms carry the sums of this share of the queries, counting them as (Σw)² / Σw²."""
    return bool(np.mean(trials.survey.spread * FEW_TERMS > 1) > share)


def compact_obstacle(job: Job) -> str | None:
    """Only boxes can tell a query with no point in reach from one whose neighbours were not drawn."""
    return "needs a kernel that is positive everywhere; use 'cells' or 'auto'" if job.compact else None


def unguardable(plan: Plan, job: Job, evaluations: int) -> str | None:
    """Return the warning for a named method whose guard left next to nothing to sample."""
    if job.named and job.m * job.exact_cost > TRIVIAL_COST and evaluations > MAX_COST_SHARE * job.m * job.n:
        return (
            f"method {plan.method.name!r} cannot both reach rtol and guard against a lost near neighbour by sampling "
            "these data, so it did about the work of the exact sum: method='auto' may be much quicker"
        )
    return None
