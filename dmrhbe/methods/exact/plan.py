"""The exact sum has one plan, which every other must beat."""

from __future__ import annotations

from dmrhbe.methods.exact.stages import stages
from dmrhbe.methods.protocol import Job, Method, Plan, Trials


class Exact(Method):
    name = "exact"
    stages = staticmethod(stages)

    def plan(self, job: Job, trials: Trials, limit: float) -> Plan:
        return exact_plan(job)


EXACT = Exact()


def exact_plan(job: Job) -> Plan:
    return Plan(EXACT, cost=job.exact_cost, exact=True)
