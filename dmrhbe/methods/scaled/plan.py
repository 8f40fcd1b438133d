"""The sum with scales draws nothing, so its plan only says how much the leaves that it skips may add up to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

from dmrhbe.accuracy.promise import MAX_CERTAIN_RTOL
from dmrhbe.kernels import RadialKernel
from dmrhbe.methods.protocol import Job, Method, Plan, Trials
from dmrhbe.methods.scaled.stages import stages
from dmrhbe.summation.request import Request


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledPlan(Plan):
    kernel: RadialKernel

    def applied(self, request: Request) -> Request:
        return replace(request, tolerance=min(request.rtol, MAX_CERTAIN_RTOL))


class Scaled(Method):
    name = "direct"
    stages = staticmethod(stages)

    def plan(self, job: Job, trials: Trials, limit: float) -> ScaledPlan:
        return ScaledPlan(self, guarantee="certain", kernel=cast(RadialKernel, job.kernel))


SCALED = Scaled()
