"""One call from start to end: plan on probes, answer every block, audit, and spend more if the audit says so."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmrhbe.accuracy import worst_case
from dmrhbe.accuracy.choice import (
    after_failed_audit,
    calibrated,
    choose,
    for_small_calls,
    without_calibration,
    worth_planning,
)
from dmrhbe.accuracy.plan import MAX_COST_SHARE, PROBES, TRIVIAL, Job, Plan, certain
from dmrhbe.accuracy.promise import ROUNDING, audit, lowest, shortfall
from dmrhbe.accuracy.readout import LN2, Readout, mostly_noise
from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.families import FAMILIES
from dmrhbe.graph.grid import GridTables, grid_tables
from dmrhbe.graph.output import InMemory, InStore, OnWorkers, Outcome, Output, Rows
from dmrhbe.graph.probes import Probes
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.kernels import Kernel
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods import grid
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.family import Family
from dmrhbe.options import Options
from dmrhbe.runtime.progress import progress
from dmrhbe.stores.arrays import digest
from dmrhbe.stores.results import ResultStore
from dmrhbe.summation.chance import derive
from dmrhbe.summation.request import Request

SAMPLER = 4  # raise it when a job's parts would come out otherwise, so that no result mixes two kinds
GROUPS = 512  # of a call's queries that draw independently, at least
MOST_SHARING = 2048
SHORT_AUDIT = 32  # So many random queries audit a plan that keeps the promise on any data.
PATIENCE = 4 * PROBES  # queries that small calls sum exactly before a plan is made for their like


@dataclass
class Experience:
    """What earlier calls with the same sum and promise have taught."""

    plan: Plan | None = None
    summed: int = 0  # queries, exactly, for want of a plan


@dataclass
class Call:
    queries: Queries
    summand: Summand
    readout: Readout
    options: Options
    kernel: Kernel
    experience: Experience = field(default_factory=Experience)

    def __post_init__(self) -> None:
        options, shards = self.options, self.queries.shards
        width = 0 if self.readout.columns is None else len(self.readout.columns)
        self.shards = shards
        self.job = Job(self.queries.count, sum(shards.sizes), shards.d, options.rtol, options.confidence, width > 0)
        log_floor = (self.readout.log_floor + shards.mass.log_total - self.readout.log_stretch) / LN2
        self.request = Request(self.summand, options.rtol, log_floor, self._tolerance(), 0.0, options.seed, width=width)
        self.probes = Probes(self.queries, self.job.probes, self.request, self.readout)
        self.obstacle = grid.obstacle(self.kernel, shards.d, width > 0)
        if options.method == "grid" and self.obstacle:
            raise InputError(f"the method 'grid' {self.obstacle}")
        self.grid: GridTables | None = None

    def run(self) -> Estimate:
        began, options, output = time.perf_counter(), self.options, self._output()
        plan, origin = self._plan()
        planned, attempts = time.perf_counter(), 0
        while True:
            attempts += 1
            checked = origin == "calibrated" and not plan.exact
            outcome = self._answer(plan, attempts, output, checked)
            audited = self._audit(outcome.watched, checked)
            short = shortfall(audited, self.job.m, options.rtol, options.confidence)
            if not any(short):
                break
            plan = after_failed_audit(self.job, plan, short, attempts, options.method == "auto", self.probes)
        if origin == "calibrated" and plan.reusable(self.job):
            self.experience.plan = plan
        if (
            isinstance(plan.family, worst_case.WorstCase)
            and not outcome.sampled
            and outcome.evaluations >= self.job.m * self.job.n
        ):
            plan = self.job.exact  # it gave up on every query
        ended = time.perf_counter()
        report = {
            "method": "grid" if self.grid else plan.family.name,
            **{name: getattr(options, name) for name in ("guarantee", "rtol", "confidence", "floor", "seed")},
            "plan": {"origin": origin, "attempts": attempts, **_described(plan, options.rtol)},
            "audit": audited,
            "work": {
                "queries": self.job.m,
                "points": self.job.n,
                "evaluations": outcome.evaluations,
                "probe_evaluations": self.probes.evaluations,
            },
            "seconds": {"plan": planned - began, "sum": ended - planned, "total": ended - began},
        }
        estimate = Estimate(**output.fields(outcome.watched.fields, report), report=report)
        # A warning may be turned into an error, so it waits until a stored result is finished.
        for message in self._warnings(outcome):
            warnings.warn(message, stacklevel=4)
        return estimate

    def _warnings(self, outcome: Outcome) -> Iterator[str]:
        job, options = self.job, self.options
        if job.vector and mostly_noise(outcome.watched.at(self._spaced_rows())):
            yield (
                "the signed terms of these sums cancel, so most results are under twice their standard error "
                f"(see `stderr`): rtol={options.rtol:g} is relative to the terms' norms, not to the result. "
                "Pass a much smaller rtol, or rtol=0 for the exact sums"
            )
        named = options.method in ("uniform", "caps") and options.guarantee == "audited" and not options.exact
        if named and job.m * job.exact.cost > TRIVIAL and outcome.evaluations > MAX_COST_SHARE * job.m * job.n:
            yield (
                f"method {options.method!r} cannot both reach rtol and guard against a lost near neighbour by sampling "
                "these data, so it did about the work of the exact sum: method='auto' may be much quicker"
            )

    def _spaced_rows(self) -> np.ndarray:
        """Return the rows by which a vector sum is judged to cancel. Unlike the audit's, every call has them."""
        return np.arange(0, self.job.m if self.job.vector else 0, -(-self.job.m // PROBES))

    def _tolerance(self) -> float:
        """The relative error left to rounding. Whoever asks for the exact sum of float64 gets float64."""
        if self.options.method == "exact":
            narrow = self.shards.dtype == self.queries.dtype == np.float32
            return min(self.options.rtol * ROUNDING, 1e-3) if narrow else 0.0
        return self.options.rtol * ROUNDING

    def _output(self) -> Output:
        options, common = self.options, (self.queries, self.readout)
        if options.out is None:
            return OnWorkers(*common) if self.queries.lazy else InMemory(*common)
        formulas = [formula.to_json() for formula in (self.summand.term, self.summand.turn) if formula is not None]
        job = {
            "sampler": SAMPLER,
            "shards": [self.shards.seed, *self.shards.checksums()],
            "queries": self.queries.identity(),
            "kernel": digest(self.summand.scale, np.array([str(formulas)], "S")),
            **{name: getattr(options, name) for name in ("rtol", "confidence", "floor", "method", "seed", "guarantee")},
        }
        return InStore(*common, ResultStore.open(options.out, job, self.queries.count, options.overwrite))

    def _family(self, name: str) -> Family:
        return FAMILIES[name].for_call(self.options.seed, self.summand, self.options.rtol)

    def _plan(self) -> tuple[Plan, str]:
        """The plan, and where it came from."""
        options, job = self.options, self.job
        if options.exact:
            return job.exact, "exact"
        if options.method in ("auto", "grid") and not self.obstacle and (plan := self._grid_plan()):
            return plan, "bounded"
        if options.guarantee == "worst_case":
            return worst_case.plan(job, options.method, self.request, self.probes), "bounded"
        if options.method != "auto":
            return calibrated(job, self._family(options.method), self.probes) or job.exact, "calibrated"
        if not worth_planning(job):
            return self._small_plan()
        if plan := without_calibration(job, self.probes):
            self.probes.shorten_audit(SHORT_AUDIT)
            return plan, "calibrated"
        # Only cells can tell a query with no point in reach from one whose few neighbours were not drawn.
        names = ["cells"] if self.summand.compact else [name for name in FAMILIES if name != "exact"]
        return choose(job, list(filter(self.shards.fits, map(self._family, names))), self.probes), "calibrated"

    def _grid_plan(self) -> Plan | None:
        """For the queries that the grid leaves, unless `auto` does better without one."""
        self.grid = grid_tables(self.queries, self.kernel, self.options.rtol, named=self.options.method == "grid")
        if self.grid is None:
            return None
        error = min(self.options.rtol, grid.SMOOTH)
        self.request = replace(self.request, rtol=error, log_floor=-np.inf, tolerance=error / 4)
        return replace(certain(self.job.n, error / 2), family=self.grid.family)

    def _small_plan(self) -> tuple[Plan, str]:
        """For a call too small to pay for probes. A stored job ignores earlier calls, or it could not resume."""
        job, experience = self.job, self.experience
        if job.m * job.exact.cost < TRIVIAL / 4 or self.options.out is not None:
            return job.exact, "exact"
        if experience.plan is None and experience.summed >= PATIENCE and self.shards.mass.others > 0:
            points = Own(self.shards, leave_one_out=True)
            probes = Probes(points, job.probes, self.request, self.readout)
            experience.plan = for_small_calls(replace(job, m=points.count), probes)
            self.probes.evaluations += probes.evaluations
        plan = experience.plan and experience.plan.reusable(job)
        if plan and plan.cost < job.exact.cost:
            return plan, "reused"
        experience.summed += job.m
        return job.exact, "exact"

    def _answer(self, plan: Plan, attempt: int, output: Output, checked: bool) -> Outcome:
        tables, outcomes = self.grid or self.probes.tables(plan.family, attempt), list[Outcome]()
        sharing, seed = int(np.clip(self.job.m // GROUPS, 1, MOST_SHARING)), derive(self.request.seed, 2, attempt)
        request = replace(plan.applied(self.request), sharing=sharing, seed=seed)
        watched = np.union1d(self.probes.audited.rows, self._spaced_rows()) if checked else self._spaced_rows()
        name = f"grid and {plan.family.name}" if self.grid else plan.family.name
        with progress(self.options.progress, self.job.m, name) as advance:

            def done(outcome: Outcome) -> None:
                outcomes.append(outcome)
                advance(outcome.count)

            output.readout = replace(self.readout, unseen=plan.unseen(self.options.rtol))
            output.fill(f"{name.replace(' ', '-')}-{attempt}", tables, request, watched, done)
        return Outcome.join(outcomes)

    def _audit(self, watched: Rows, checked: bool) -> dict[str, Any]:
        """Of a fair sample, and under "lowest" of the lowest estimates."""
        if not checked:
            return {**audit(None, {}, 0), "lowest": {**audit(None, {}, 0), "rows": []}}
        low = self.probes.exactly(self.queries.numbers_of(watched.rows[lowest(watched.rows, watched.fields)]))
        fair, tail = (
            audit(each.truth, watched.at(each.rows), self.options.rtol) for each in (self.probes.audited, low)
        )
        return {**fair, "lowest": {**tail, "rows": low.rows.tolist()}}


def _described(plan: Plan, rtol: float) -> dict[str, Any]:
    bounded = isinstance(plan.family, Cells)
    rates = {"K": plan.guard if bounded else None, "E": plan.effort / rtol**2 if bounded else None}
    return {"effort": plan.effort, "crew": plan.family.group, **rates}
