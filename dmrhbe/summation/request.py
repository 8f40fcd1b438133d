"""What one batch of queries asks of a method."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.coding import Coding


@dataclass(frozen=True, eq=False)
class Request:
    """What one batch of queries asks for."""

    summand: Summand
    rtol: float
    log_floor: float  # This is log2 of floor × Σa, to set beside `Sums.log2()`.
    tolerance: float  # Floating-point rounding may add this relative error.
    effort: float  # Work grows with it, and the variance falls about as its inverse. With cells it is E × rtol².
    seed: int  # It is this batch's own. A method derives one from it for each shard.
    sharing: int = 1  # So many neighbouring queries may draw alike, which saves memory traffic.
    width: int = 0  # A vector sum has so many entries.
    guard: float = 0.0  # This is K: a term over 1 / K of its sum is certain to be drawn.
    guarantee: str = "audited"  # It may also be "worst_case", or "certain", under which nothing is sampled.
    log_ceiling: float = math.inf  # A sum may be left unfinished once it passes this, in the units of `log_floor`.
    coded: float = 0.0  # If it is not 0, 8-bit codes may add this relative standard error to a sum.

    @property
    def coding(self) -> Coding | None:
        return Coding(self.coded, self.seed) if self.coded else None
