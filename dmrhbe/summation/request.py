"""What one batch of queries asks of a method."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dmrhbe.kernels.summand import Summand


@dataclass(frozen=True, eq=False)
class Request:
    """What one batch of queries asks for."""

    summand: Summand
    rtol: float
    log_floor: float  # log2 of floor × Σa, to set beside `Sums.log2()`
    tolerance: float  # the relative error allowed to rounding
    effort: float  # work grows with it, and the variance falls about as its inverse. For cells, E × rtol².
    seed: int  # of this batch's draws; a method derives one for each shard
    sharing: int = 1  # neighbouring queries that may draw alike, which saves memory traffic
    width: int = 0  # of a vector sum
    guard: float = 0.0  # K, for cells and uniform draws: a term over the sum / K is certain to be drawn
    guarantee: str = "audited"  # or "worst_case"; or "certain", under which cells drop what they would have sampled
    log_ceiling: float = math.inf  # as `log_floor`: cells may leave a sum unfinished once it has passed this
