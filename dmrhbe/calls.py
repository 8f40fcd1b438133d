"""One call from start to end: plan on probes, answer every block, audit, and spend more if the audit says so."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dmrhbe.accuracy import worst_case
from dmrhbe.accuracy.plan import PROBES, TRIVIAL, Plan, Planner
from dmrhbe.accuracy.promise import audit, shortfall
from dmrhbe.accuracy.readout import LN2, Fields, Readout, Truth, joined
from dmrhbe.estimate import Estimate
from dmrhbe.families import FAMILIES
from dmrhbe.graph.fanout import Fanout
from dmrhbe.graph.output import InMemory, InStore, OnWorkers, Outcome, Output
from dmrhbe.graph.probes import Probes
from dmrhbe.graph.progress import progress
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.graph.shards import ShardSet
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.cells.crews import Crews
from dmrhbe.methods.chance import derive
from dmrhbe.methods.family import Family, Request
from dmrhbe.options import Options
from dmrhbe.stores.arrays import digest
from dmrhbe.stores.results import ResultStore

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
    shards: ShardSet
    queries: Queries
    summand: Summand
    readout: Readout
    options: Options
    experience: Experience = field(default_factory=Experience)

    def __post_init__(self) -> None:
        options, shards = self.options, self.shards
        self.planner = Planner(self.queries.count, sum(shards.sizes), shards.d, options.rtol, options.confidence)
        self.log_unit = shards.mass.log_total - self.readout.log_stretch  # of a sum, over its density
        log_floor = (self.readout.log_floor + self.log_unit) / LN2
        width = 0 if self.readout.columns is None else len(self.readout.columns)
        self.request = Request(self.summand, options.rtol, log_floor, self._tolerance(), 0.0, options.seed, width=width)
        self.probes: list[Probes] = []

    def run(self) -> Estimate:
        began = time.perf_counter()
        output = self._output()
        plan, origin, auditors = self._plan()
        planned, truth, attempts = time.perf_counter(), None, 0
        rows = auditors.audited_rows() if auditors else np.empty(0, np.int64)
        while True:
            attempts += 1
            fields, evaluations, found = self._answer(plan, attempts, output, rows, None if truth else auditors)
            truth = truth or found
            audited = audit(truth, fields, self.options.rtol)
            short = shortfall(audited, self.queries.count, self.options.rtol, self.options.confidence)
            if plan.exact or not short:
                break
            plan = plan.raised(short)
            if attempts == ATTEMPTS or (self.options.method == "auto" and plan.cost > self.planner.exact.cost):
                plan = self.planner.exact
        if origin == "calibrated" and plan.unchecked():
            self.experience.plan = plan
        elif origin == "calibrated" and plan.family.graded:  # the tables serve, so the next small call makes a plan
            self.experience.summed = PATIENCE
        ended = time.perf_counter()
        report = {
            "method": plan.family.name,
            **{name: getattr(self.options, name) for name in ("guarantee", "rtol", "confidence", "floor", "seed")},
            "plan": {"origin": origin, "effort": plan.effort, "crew": plan.family.crew, "attempts": attempts},
            "audit": audited,
            "work": {
                "queries": self.planner.m,
                "points": self.planner.n,
                "evaluations": evaluations,
                "probe_evaluations": sum(probes.evaluations for probes in self.probes),
            },
            "seconds": {"plan": planned - began, "sum": ended - planned, "total": ended - began},
        }
        return Estimate(**output.fields(fields, report), report=report)

    def _tolerance(self) -> float:
        """The relative error left to rounding. Whoever asks for the exact sum of float64 gets float64."""
        if self.options.method == "exact":
            narrow = self.shards.dtype == self.queries.dtype == np.float32
            return min(self.options.rtol / 20, 1e-3) if narrow else 0.0
        return self.options.rtol / 20

    def _output(self) -> Output:
        options, common = self.options, (self.shards.runner, self.readout, self.queries.count)
        if options.out is None:
            return OnWorkers(*common) if self.queries.lazy else InMemory(*common)
        formulas = [formula.to_json() for formula in (self.summand.term, self.summand.turn) if formula is not None]
        job = {
            "shards": [self.shards.seed, *self.shards.digests()],
            "queries": self.queries.identity(),
            "kernel": digest(self.summand.scale, np.array([str(formulas)], "S")),
            **{name: getattr(options, name) for name in ("rtol", "confidence", "floor", "method", "seed", "guarantee")},
        }
        return InStore(*common, ResultStore.open(options.out, job, self.queries.count, options.overwrite))

    def _family(self, name: str) -> Family:
        own = name == Crews.name and isinstance(self.queries, Own)
        if own and self.planner.bears(Crews.crew) and Crews.serves(self.request):
            return Crews()
        return FAMILIES[name].for_call(self.options.seed, self.summand, self.options.rtol)

    def _plan(self) -> tuple[Plan, str, Probes | None]:
        """The plan, where it came from, and the probes that will audit it."""
        options, planner = self.options, self.planner
        if options.exact:
            return planner.exact, "exact", None
        if options.guarantee == "worst_case":
            return worst_case.plan(planner, options.method, self.summand), "bounded", None
        if options.method == "auto" and not planner.worth_planning(self._family("cells")):
            return *self._small_plan(), None
        probes = self._probes(planner, self.queries)
        if options.method == "auto":
            # Only cells can tell a query with no point in reach from one whose few neighbours were not drawn.
            names = ["cells"] if self.summand.compact else [name for name in FAMILIES if name != "exact"]
            plan = planner.choose(list(filter(self.shards.fits, map(self._family, names))), probes)
        else:
            plan = planner.calibrate(self._family(options.method), probes) or planner.exact
        return plan, "calibrated", None if plan.exact or not len(probes.auditors) else probes

    def _small_plan(self) -> tuple[Plan, str]:
        """For a call too small to pay for probes. A stored job ignores earlier calls, or it could not resume."""
        planner, experience = self.planner, self.experience
        if planner.m * planner.exact.cost < TRIVIAL / 4 or self.options.out is not None:
            return planner.exact, "exact"
        if experience.plan is None and experience.summed >= PATIENCE and self.shards.mass.others > 0:
            points = Own(self.shards, leave_one_out=True)
            patient = replace(planner, m=max(points.count, 4 * PATIENCE))
            found = patient.calibrate(self._family("cells"), self._probes(patient, points), planner.exact.cost / 4)
            experience.plan = found or planner.exact
        plan = experience.plan and experience.plan.unchecked()
        if plan and plan.cost < planner.exact.cost / 2:
            return plan, "reused"
        experience.summed += planner.m
        return planner.exact, "exact"

    def _probes(self, planner: Planner, queries: Queries) -> Probes:
        self.probes.append(Probes(self.shards, queries, planner, self.request, self.readout))
        return self.probes[-1]

    def _answer(
        self, plan: Plan, attempt: int, output: Output, rows: np.ndarray, auditors: Probes | None
    ) -> tuple[Fields, int, Truth | None]:
        """Every block, beside the auditors' exact sums. Returns the fields of `rows`, and the evaluations."""
        recipes = self.queries.recipes(plan.family)
        fanout = Fanout(self.shards, self.shards.tables(plan.family), len(recipes))
        sharing = int(np.clip(self.queries.count // GROUPS, 1, MOST_SHARING))
        request = replace(plan.applied(self.request, self.log_unit), sharing=sharing)
        answers = [
            partial(fanout.job, recipe, replace(request, seed=derive(request.seed, 2, attempt, number)))
            for number, recipe in enumerate(recipes)
        ]
        jobs = output.jobs(f"{plan.family.name}-{attempt}", answers, rows)
        outcomes: list[Outcome] = []
        truths: list[Truth] = []
        with progress(self.options.progress, self.queries.count, plan.family.name) as advance:

            def done(number: int, result: Outcome | Truth) -> None:
                if isinstance(result, Truth):
                    truths.append(result)
                else:
                    output.receive(result)
                    outcomes.append(result._replace(everything=None))
                    advance(result.count)

            self.shards.runner.run([auditors.audit_job(), *jobs] if auditors else jobs, done)
        found = np.concatenate([outcome.audited[0] for outcome in outcomes])
        order = np.argsort(found)[np.argsort(np.argsort(rows))]
        fields = {name: some[order] for name, some in joined([outcome.audited[1] for outcome in outcomes]).items()}
        return fields, sum(outcome.evaluations for outcome in outcomes), truths[0] if truths else None
