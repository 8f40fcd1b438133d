"""The exact sum has one plan, which every other must beat."""

from __future__ import annotations

from dataclasses import dataclass

from dmrhbe.methods.exact.stages import stages
from dmrhbe.methods.protocol import Job, Method, Plan, Trials


@dataclass(frozen=True, eq=False)
class ExactPlan(Plan):
    exact: bool = True
    mutual: bool = False  # Whether all pairs of the index's own points are evaluated once, where the memory allows.

    @property
    def layout(self) -> bool:
        return self.mutual


class Exact(Method):
    name = "exact"
    stages = staticmethod(stages)

    def plan(self, job: Job, trials: Trials, limit: float) -> Plan:
        return exact_plan(job)


EXACT = Exact()


def exact_plan(job: Job) -> Plan:
    return ExactPlan(EXACT, cost=job.exact_cost)
