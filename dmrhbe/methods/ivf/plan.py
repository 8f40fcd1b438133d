"""The plan of `ivf`. Its stretch comes with its tables, and K and E are calibrated as for `cells`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dmrhbe.accuracy.promise import UNSEEN_SHARE
from dmrhbe.methods.calibration import CalibratedPlan, calibrated, highest_guard, trials_cost
from dmrhbe.methods.ivf.centres import ROUNDS, cell_count, sample_size
from dmrhbe.methods.ivf.stages import stages
from dmrhbe.methods.protocol import (
    DRAWN_COST,
    MANY_DIMENSIONS,
    MAX_STEP,
    SCATTERED_COST,
    SEARCHED_SHARE,
    Job,
    Method,
    Plan,
    Quote,
    Trials,
    compact_obstacle,
    fills_many_dimensions,
    has_few_terms,
    unguardable,
)

FIRST_RATES = 2.5, 2.0  # These are E × rtol², and K over its least, in the first trial.
LEAST_EVALUATIONS = 4  # Where cells suit the data well, a query takes about so many times their number.


@dataclass(frozen=True, eq=False)
class IvfPlan(CalibratedPlan):
    coded: bool = True
    column_cost: float = 1.0  # This is `Trials.column_cost`.

    def reference(self, job: Job) -> IvfPlan:
        """A query's neighbours often lie together, and a panel that is not drawn loses them all at once."""
        return self.guarded(job, highest_guard(job)).scaled(job, MAX_STEP)

    def query_cost(self, job: Job, evaluations: float) -> float:
        return cell_count(job.n) * job.d + evaluations * SCATTERED_COST * (self.column_cost * job.d + DRAWN_COST)

    def least_stderr(self, rtol: float) -> float:
        return UNSEEN_SHARE * rtol

    def warning(self, job: Job, evaluations: int) -> str | None:
        return unguardable(self, job, evaluations)

    def report(self, rtol: float) -> dict[str, Any]:
        return super().report(rtol) | {"K": self.guard, "E": self.effort / rtol**2}


class Ivf(Method):
    name = "ivf"
    stages = staticmethod(stages)
    obstacle = staticmethod(compact_obstacle)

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
        # Such terms may all lie in one panel. Losing that ruins a row, and happens too seldom for a trial to show it.
        lowest = highest_guard(job) * has_few_terms(trials, 1 / 10)
        first = IvfPlan(self, *FIRST_RATES, lowest_guard=lowest, column_cost=trials.column_cost)
        return calibrated(job, first, trials, limit)


IVF = Ivf()


def partial_plan(share: float) -> Plan:
    """Each query sums its own cell and its best others, up to this share of the points. That is a lower bound."""
    return Plan(IVF, share, guarantee="certain")
