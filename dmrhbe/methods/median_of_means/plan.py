"""The median of means is not calibrated, so its plan only says whether sampling can pay at all."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dmrhbe.methods.median_of_means.adaptive import cheapest_median
from dmrhbe.methods.median_of_means.stages import MAX_PASSES, MedianSteps, stages
from dmrhbe.methods.protocol import Job, Method, Plan, Trials


@dataclass(frozen=True, eq=False)
class MedianPlan(Plan):
    confidence: float = 0.95

    def gave_up(self, job: Job, sampled: bool, evaluations: int) -> bool:
        return not sampled and evaluations >= job.m * job.n


@dataclass(frozen=True)
class MedianOfMeans(Method):
    """The median of means. It takes the name of the method whose draws it uses, "caps" or "uniform"."""

    name: str = "caps"

    def obstacle(self, job: Job) -> str | None:
        # An estimate may be 0 only where the sum is, and no sample can show that.
        return "has no worst-case bound for a compact kernel: use 'cells' or 'auto'" if job.compact else None

    def plan(self, job: Job, trials: Trials, limit: float) -> MedianPlan | None:
        copies, miss = cheapest_median(1 - job.confidence)
        draws_for_equal_terms = copies / miss / job.rtol**2
        if draws_for_equal_terms > MAX_PASSES * job.n:
            return None
        return MedianPlan(self, guarantee="worst_case", confidence=job.confidence)

    def stages(self, plan: MedianPlan, queries: Any, request: Any, seed: int) -> Any:
        return stages(MedianSteps(self.name, plan.confidence), queries)
