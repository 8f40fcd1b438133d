"""When a grid serves a sum, and which method answers the sparse queries that it leaves."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, cast

from dmrhbe.accuracy.promise import MAX_CERTAIN_RTOL
from dmrhbe.kernels import Gaussian, Kernel
from dmrhbe.methods.cells.plan import certain_plan
from dmrhbe.methods.exact.plan import exact_plan
from dmrhbe.methods.grid.layout import may_win, tree_pays
from dmrhbe.methods.grid.splines import BRICK_BANDWIDTHS, splines_for
from dmrhbe.methods.grid.stages import Survey, stages
from dmrhbe.methods.protocol import Job, Method, Plan, Trials
from dmrhbe.summation.request import Request

MAX_COLUMNS = 3  # With a fourth, a point would touch 4,096 nodes.
MAX_BANDWIDTH = 1e290  # Up to this, the corners of all bricks are finite.
ROUNDING_SHARE = 1 / 4  # A sparse query leaves this share of rtol to rounding, and half to the cells that it skips.


@dataclass(frozen=True, eq=False, kw_only=True)
class GridPlan(Plan):
    field: Any  # This is the handle of the convolved grid.
    sparse: Plan  # This answers the queries that the grid leaves.
    rtol: float

    @property
    def label(self) -> str:
        return f"grid and {self.sparse.label}"

    def applied(self, request: Request) -> Request:
        request = replace(request, rtol=self.rtol, log_floor=-math.inf, tolerance=self.rtol * ROUNDING_SHARE)
        return self.sparse.applied(request)

    def report(self, rtol: float) -> dict[str, Any]:
        return self.sparse.report(rtol)


class Grid(Method):
    """The grid needs no trials. Its layout estimates whether it beats both sampling and the exact sum."""

    name = "grid"
    stages = staticmethod(stages)

    def obstacle(self, job: Job) -> str | None:
        return obstacle(cast(Kernel, job.kernel), job.d, job.vector)

    def plan(self, job: Job, trials: Trials, limit: float) -> GridPlan | None:
        rtol = min(job.rtol, MAX_CERTAIN_RTOL)
        splines = splines_for(rtol, job.d)
        if not (job.named or may_win(job.n, job.m, splines, job.d)):
            return None
        survey = Survey(trials.queries, splines, BRICK_BANDWIDTHS * cast(Gaussian, job.kernel).bandwidths(job.d))
        if not (job.named or survey.layout.wins(job.n * job.m, job.rtol)):
            return None
        field, left = survey.field()
        sparse = certain_plan(job.n, rtol / 2) if tree_pays(job.n, left) else exact_plan(job)
        return GridPlan(self, guarantee="certain", field=field, sparse=sparse, rtol=rtol)


GRID = Grid()


def obstacle(kernel: Kernel, d: int, vectors: bool) -> str | None:
    """Say why a grid cannot serve this sum, if it cannot."""
    if d > MAX_COLUMNS:
        return f"serves one to three columns, and these points have {d}"
    if type(kernel) is not Gaussian:  # A subclass may have another profile.
        return (
            f"serves only the Gaussian kernel, which is smooth and a product over columns, not {type(kernel).__name__}"
        )
    if kernel.bandwidths(d).max() > MAX_BANDWIDTH:
        return f"serves bandwidths up to {MAX_BANDWIDTH:g}"
    return "serves densities, not values or gradients" if vectors else None
