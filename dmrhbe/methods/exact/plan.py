"""The plans that sum every term, which any other must beat."""

from __future__ import annotations

from dataclasses import dataclass

from dmrhbe.accuracy.promise import CODED_SHARE, Shortfall
from dmrhbe.methods.exact.stages import stages
from dmrhbe.methods.protocol import KERNEL_COST, Job, Method, Plan, Trials


@dataclass(frozen=True, eq=False)
class ExactPlan(Plan):
    exact: bool = True
    mutual: bool = False  # Whether all pairs of the index's own points are evaluated once.

    @property
    def layout(self) -> bool:
        return self.mutual

    def least_stderr(self, rtol: float) -> float:
        return CODED_SHARE * rtol if self.coded else 0.0

    def raised(self, job: Job, shortfall: Shortfall, trials: Trials) -> None:
        return None


class Exact(Method):
    name = "exact"
    stages = staticmethod(stages)

    def plan(self, job: Job, trials: Trials, limit: float) -> Plan:
        return exact_plan(job)


class Dense(Method):
    """Every term is summed, but in 8-bit codes where they serve, and a pair of the index's own points only once."""

    name = "dense"
    stages = staticmethod(stages)

    def plan(self, job: Job, trials: Trials, limit: float) -> Plan | None:
        # A pair that serves both its points shares its columns, but not its two exponentials.
        mutual, coded = job.all_pairs and not job.vector, trials.column_cost < 1
        cost = job.n * (trials.column_cost * job.d / (1 + mutual) + KERNEL_COST)
        return ExactPlan(self, cost=cost, exact=not coded, coded=coded, mutual=mutual) if cost <= limit else None


EXACT, DENSE = Exact(), Dense()


def exact_plan(job: Job) -> Plan:
    return ExactPlan(EXACT, cost=job.exact_cost)
