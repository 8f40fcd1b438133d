"""One call from start to end: plan on probes, answer every block, audit, and spend more if the audit says so."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmrhbe.accuracy import worst_case
from dmrhbe.accuracy.calibration import calibrate
from dmrhbe.accuracy.choice import calibrated, choose, worth_planning
from dmrhbe.accuracy.plan import PROBES, TRIVIAL, Job, Plan, certain
from dmrhbe.accuracy.promise import Shortfall, audit, lowest, shortfall
from dmrhbe.accuracy.readout import LN2, Readout
from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.families import FAMILIES
from dmrhbe.graph.grid import GridTables, grid_tables
from dmrhbe.graph.output import InMemory, InStore, OnWorkers, Outcome, Output, Rows
from dmrhbe.graph.probes import Probes
from dmrhbe.graph.progress import progress
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.kernels import Kernel
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods import grid
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.chance import derive
from dmrhbe.methods.family import Family, Request
from dmrhbe.methods.uniform import Uniform
from dmrhbe.options import Options
from dmrhbe.stores.arrays import digest
from dmrhbe.stores.results import ResultStore

SAMPLER = 3  # raise it when a job's parts would come out otherwise, so that no result mixes two kinds
ATTEMPTS = 4  # that sample; the next is exact
GROUPS = 512  # of a call's queries that draw independently, at least
MOST_SHARING = 2048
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
        self.shards, self.job = (
            shards,
            Job(self.queries.count, sum(shards.sizes), shards.d, options.rtol, options.confidence),
        )
        log_floor = (self.readout.log_floor + shards.mass.log_total - self.readout.log_stretch) / LN2
        width = 0 if self.readout.columns is None else len(self.readout.columns)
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
            plan = self._raised(plan, short) if attempts < ATTEMPTS else self.job.exact
        if origin == "calibrated" and plan.unchecked():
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
        return Estimate(**output.fields(outcome.watched.fields, report), report=report)

    def _tolerance(self) -> float:
        """The relative error left to rounding. Whoever asks for the exact sum of float64 gets float64."""
        if self.options.method == "exact":
            narrow = self.shards.dtype == self.queries.dtype == np.float32
            return min(self.options.rtol / 20, 1e-3) if narrow else 0.0
        return self.options.rtol / 20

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
        if not worth_planning(job, Cells()):
            return self._small_plan()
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
            experience.plan = calibrate(replace(job, m=points.count), Cells(), probes, job.exact.cost / 4) or job.exact
            self.probes.evaluations += probes.evaluations
        plan = experience.plan and experience.plan.unchecked()
        if plan and plan.cost < job.exact.cost:
            return plan, "reused"
        experience.summed += job.m
        return job.exact, "exact"

    def _raised(self, plan: Plan, short: Shortfall) -> Plan:
        job, auto = self.job, self.options.method == "auto"
        # No number of uniform draws finds an outlier's one neighbour, but bounds do.
        if auto and short.large and isinstance(plan.family, Uniform):
            return calibrate(job, Cells(), self.probes, job.exact.cost) or job.exact
        plan = plan.raised(short)
        return job.exact if auto and (plan.cost > job.exact.cost or not self.probes.fits(plan.family)) else plan

    def _answer(self, plan: Plan, attempt: int, output: Output, checked: bool) -> Outcome:
        tables, outcomes = self.grid or self.probes.tables(plan.family, attempt), list[Outcome]()
        sharing, seed = int(np.clip(self.job.m // GROUPS, 1, MOST_SHARING)), derive(self.request.seed, 2, attempt)
        request = replace(plan.applied(self.request), sharing=sharing, seed=seed)
        audited = self.probes.audited.rows if checked else np.empty(0, np.int64)
        name = f"grid and {plan.family.name}" if self.grid else plan.family.name
        with progress(self.options.progress, self.job.m, name) as advance:

            def done(outcome: Outcome) -> None:
                outcomes.append(outcome)
                advance(outcome.count)

            output.readout = replace(self.readout, unseen=plan.unseen(self.options.rtol))
            output.fill(f"{name.replace(' ', '-')}-{attempt}", tables, request, audited, done)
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
