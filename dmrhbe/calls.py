"""One call from start to end: plan, answer every block, audit, and spend more if the audit says so."""

from __future__ import annotations

import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dmrhbe.accuracy.promise import AUDIT_SIZES, LOWEST, ROUNDING, audit, lowest, shortfall
from dmrhbe.accuracy.readout import LN2, NORMS, Readout, mostly_noise
from dmrhbe.estimate import Estimate
from dmrhbe.graph.output import Attempt, InMemory, InStore, OnWorkers, Outcome, Output, Rows
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.kernels import Kernel
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods import choice
from dmrhbe.methods.exact.plan import exact_plan
from dmrhbe.methods.protocol import TRIVIAL_COST, Job, Method, Plan
from dmrhbe.options import Options
from dmrhbe.runtime.progress import progress
from dmrhbe.stores.arrays import digest
from dmrhbe.stores.results import ResultStore
from dmrhbe.summation.chance import derive
from dmrhbe.summation.request import Request
from dmrhbe.trials import CallTrials

SAMPLER = 6  # Raise it when a job's parts would come out otherwise, so that no result mixes two kinds.
MIN_INDEPENDENT_QUERIES = 512  # Neighbouring queries may share their draws, as long as so many draw apart.
MAX_SHARING = 2048  # No more queries than this share theirs.
EXACT_QUERIES_BEFORE_PLANNING = 1024  # Once small calls have added up to so many, the index makes a plan for them.


@dataclass
class Experience:
    """What earlier calls with the same sum and promise have taught."""

    plan: Plan | None = None
    summed: int = 0  # So many queries were summed exactly, for want of a plan.


@dataclass
class Call:
    queries: Queries
    summand: Summand
    readout: Readout
    options: Options
    kernel: Kernel
    experience: Experience = field(default_factory=Experience)
    only: Method | None = None  # This is set for a sum that only one method can compute.

    def __post_init__(self) -> None:
        options, shards = self.options, self.queries.shards
        width = 0 if self.readout.columns is None else len(self.readout.columns)
        sizes, named = (self.queries.count, sum(shards.sizes), shards.d), options.method != "auto"
        self.shards, rtol = shards, self.readout.sum_rtol(options.rtol)
        self.job = Job(
            *sizes,
            rtol,
            options.confidence,
            width > 0,
            self.kernel,
            options.guarantee,
            named,
            type(self.queries) is Own,
        )
        self.method = choice.named_method(options.method, self.job) if named and not options.exact else None
        log_floor = (self.readout.log_floor + shards.mass.log_total - self.readout.log_stretch) / LN2
        self.request = Request(self.summand, rtol, log_floor, self._tolerance(), 0.0, options.seed, width=width)
        self.trials = CallTrials(self.queries, self.job.probes, self.request, self.readout)

    def run(self) -> Estimate:
        began, job, output = time.perf_counter(), self.job, self._output()
        plan, origin = self._plan()
        planned, attempts = time.perf_counter(), 0
        while True:
            attempts += 1
            checked = origin == "calibrated" and not plan.exact
            outcome = self._answer(plan, attempts, output, checked)
            audited = self._audit(outcome.watched, checked)
            if not any(short := shortfall(audited, job.m, job.rtol, job.confidence)):
                break
            plan = choice.after_failed_audit(job, plan, short, attempts, self.trials)
        if origin == "calibrated" and plan.reusable(job):
            self.experience.plan = plan
        if plan.gave_up(job, outcome.sampled, outcome.evaluations):
            plan = exact_plan(job)
        ended = time.perf_counter()
        report = {
            "method": plan.method.name,
            **{name: getattr(self.options, name) for name in ("guarantee", "rtol", "confidence", "floor", "seed")},
            "plan": {"origin": origin, "attempts": attempts, **plan.report(job.rtol)},
            "audit": audited,
            "work": {
                "queries": job.m,
                "points": job.n,
                "evaluations": outcome.evaluations,
                "probe_evaluations": self.trials.evaluations,
            },
            "seconds": {"plan": planned - began, "sum": ended - planned, "total": ended - began},
        }
        fields = output.fields(outcome.watched.fields, report)
        estimate = Estimate(**{name: fields[name] for name in fields if name != NORMS}, report=report)
        # A warning may be turned into an error, so it waits until a stored result is finished.
        for message in filter(None, (self._cancelling(outcome), plan.warning(job, outcome.evaluations))):
            warnings.warn(message, stacklevel=4)
        return estimate

    def _plan(self) -> tuple[Plan, str]:
        """Return the plan, and where it came from. Only one that is "calibrated" is audited."""
        job, trials = self.job, self.trials
        if self.only:
            return choice.named_plan(self.only, job, trials), "bounded"
        if self.options.exact:
            return exact_plan(job), "exact"
        plan = choice.named_plan(self.method, job, trials) if self.method else choice.grid_plan(job, trials)
        if job.guarantee == "worst_case":
            return plan or choice.worst_case_plan(job, trials), "bounded"
        if plan:
            return plan, "bounded" if plan.guarantee == "certain" else "calibrated"
        if not choice.worth_planning(job):
            return self._small_plan()
        if plan := choice.uncalibrated_plan(job, trials):
            trials.shorten_audit(LOWEST)  # That plan keeps the promise on any data.
            return plan, "calibrated"
        return choice.cheapest_plan(job, trials, choice.METHODS.values()), "calibrated"

    def _small_plan(self) -> tuple[Plan, str]:
        """Plan a call too small to pay for trials. A stored job ignores earlier calls, so that it can resume."""
        job, experience = self.job, self.experience
        if job.m * job.exact_cost < TRIVIAL_COST / 4 or self.options.out is not None:
            return exact_plan(job), "exact"
        if experience.plan is None and experience.summed >= EXACT_QUERIES_BEFORE_PLANNING and self.shards.mass.others:
            points = Own(self.shards, leave_one_out=True)
            trials = CallTrials(points, job.probes, self.request, self.readout)
            experience.plan = choice.plan_for_small_calls(replace(job, m=points.count), trials)
            self.trials.evaluations += trials.evaluations
        plan = experience.plan and experience.plan.reusable(job)
        if plan and plan.cost < job.exact_cost:
            return plan, "reused"
        experience.summed += job.m
        return exact_plan(job), "exact"

    def _answer(self, plan: Plan, attempt: int, output: Output, checked: bool) -> Outcome:
        pattern = self.trials.stages(plan, attempt)
        sharing = int(np.clip(self.job.m // MIN_INDEPENDENT_QUERIES, 1, MAX_SHARING))
        request = replace(plan.applied(self.request), sharing=sharing, seed=derive(self.request.seed, 2, attempt))
        readout = replace(self.readout, unseen=plan.least_stderr(self.job.rtol))
        watched = np.union1d(self.trials.audited.rows, self._spaced_rows()) if checked else self._spaced_rows()
        name, outcomes = f"{plan.label.replace(' ', '-')}-{attempt}", []
        with progress(self.options.progress, self.job.m, plan.label) as advance:
            for outcome in output.fill(Attempt(name, pattern, request, readout, watched)):
                outcomes.append(outcome)
                advance(outcome.count)
        return Outcome.join(outcomes)

    def _audit(self, watched: Rows, checked: bool) -> dict[str, Any]:
        """Audit a fair sample, and under "lowest" the lowest estimates."""
        if not checked:
            return {**audit(None, {}, 0), "lowest": {**audit(None, {}, 0), "rows": []}}
        low = self.trials.exactly(self.queries.numbers_of(watched.rows[lowest(watched.rows, watched.fields)]))
        fair, tail = (audit(each.truth, watched.at(each.rows), self.job.rtol) for each in (self.trials.audited, low))
        return {**fair, "lowest": {**tail, "rows": low.rows.tolist()}}

    def _cancelling(self, outcome: Outcome) -> str | None:
        if not (self.job.vector and self.readout.may_cancel and mostly_noise(outcome.watched.at(self._spaced_rows()))):
            return None
        return (
            "the signed terms of these sums cancel, so most results are under twice their standard error "
            f"(see `stderr`): rtol={self.job.rtol:g} is relative to the terms' norms, not to the result. "
            "Pass a much smaller rtol, or rtol=0 for the exact sums"
        )

    def _spaced_rows(self) -> np.ndarray:
        """Return the rows by which a vector sum is judged to cancel. Unlike the audit's, every call has them."""
        return np.arange(0, self.job.m if self.job.vector else 0, -(-self.job.m // AUDIT_SIZES[0]))

    def _tolerance(self) -> float:
        """Return the relative error left to rounding. Whoever asks for the exact sum of float64 gets float64."""
        if self.options.method == "exact":
            narrow = self.shards.dtype == self.queries.dtype == np.float32
            return min(self.job.rtol * ROUNDING, 1e-3) if narrow else 0.0
        return self.job.rtol * ROUNDING

    def _output(self) -> Output:
        options, queries = self.options, self.queries
        if options.out is None:
            return OnWorkers(queries) if queries.lazy else InMemory(queries)
        formulas = [formula.to_json() for formula in (self.summand.term, self.summand.turn) if formula is not None]
        job = {
            "sampler": SAMPLER,
            "shards": [self.shards.seed, *self.shards.checksums()],
            "queries": queries.identity(),
            "kernel": digest(self.summand.scale, np.array([str(formulas)], "S")),
            **{name: getattr(options, name) for name in ("rtol", "confidence", "floor", "method", "seed", "guarantee")},
            **self.readout.identity(),
        }
        return InStore(queries, ResultStore.open(options.out, job, queries.count, options.overwrite))
