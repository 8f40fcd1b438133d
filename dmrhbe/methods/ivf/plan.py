"""The plan of `ivf`. Its stretch comes with its tables, and K and E are calibrated as for `cells`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dmrhbe.accuracy.promise import UNSEEN_SHARE
from dmrhbe.methods.calibration import CalibratedPlan, calibrated, trials_cost
from dmrhbe.methods.ivf.centres import ROUNDS, cell_count, sample_size
from dmrhbe.methods.ivf.stages import stages
from dmrhbe.methods.protocol import (
    DRAWN_COST,
    MANY_DIMENSIONS,
    Job,
    Method,
    Plan,
    Quote,
    Trials,
    fills_many_dimensions,
    has_few_terms,
    unguardable,
)

FIRST_EFFORT = 2.5  # This is E × rtol² in the first trial.
LEAST_EVALUATIONS = 4  # Where cells suit the data well, a query takes about so many times their number.
SEARCHED_SHARE = 1 / 20  # To find a few neighbours one by one, it takes at least this share of the points.
PANEL_COST = 1.5  # A term costs so many times more than in `uniform`, as fewer queries share the packing of its panel.


@dataclass(frozen=True, eq=False)
class IvfPlan(CalibratedPlan):
    error_power = 1.4
    coded: bool = True
    column_cost: float = 1.0  # This is `Trials.column_cost`.
    few_terms: bool = False

    def candidates(self, job: Job) -> list[IvfPlan]:
        """A few neighbours that carry a sum often lie together, and a cell loses them together, like one large term.

        Two estimates that both lose them agree, so no trial would show that K is too low. It starts at its highest.
        """
        plans = super().candidates(job)
        return plans[-1:] if self.few_terms else plans

    def query_cost(self, job: Job, evaluations: float) -> float:
        return cell_count(job.n) * job.d + evaluations * PANEL_COST * (self.column_cost * job.d + DRAWN_COST)

    def least_stderr(self, rtol: float) -> float:
        return UNSEEN_SHARE * rtol

    def warning(self, job: Job, evaluations: int) -> str | None:
        return unguardable(self, job, evaluations)

    def report(self, rtol: float) -> dict[str, Any]:
        return super().report(rtol) | {"K": self.guard, "E": self.effort / rtol**2}


class Ivf(Method):
    name = "ivf"
    stages = staticmethod(stages)

    def obstacle(self, job: Job) -> str | None:
        return "needs a kernel that is positive everywhere; use 'cells' or 'auto'" if job.compact else None

    def quote(self, job: Job, trials: Trials) -> Quote | None:
        if job.d < MANY_DIMENSIONS:
            return None
        cells, plan = cell_count(job.n), IvfPlan(self, column_cost=trials.column_cost)
        tables = (job.n + ROUNDS * sample_size(job.n)) * cells * job.d
        # In few dimensions a cell's faces guard poorly, so as many points are searched as for single neighbours.
        searching = has_few_terms(trials) or not fills_many_dimensions(job, trials)
        cost = plan.query_cost(job, max(LEAST_EVALUATIONS * cells, SEARCHED_SHARE * job.n * searching))
        return Quote(cost, tables + trials_cost(job, cost))

    def plan(self, job: Job, trials: Trials, limit: float) -> Plan | None:
        first = IvfPlan(self, FIRST_EFFORT, column_cost=trials.column_cost, few_terms=has_few_terms(trials))
        return calibrated(job, first, trials, limit)


IVF = Ivf()
