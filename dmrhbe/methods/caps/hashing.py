"""All that fixes the tables of one call."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dmrhbe.methods.caps.design import Design


@dataclass(frozen=True)
class Hashing:
    """The tables' sums are unbiased over `seed`. For one seed, queries that lie close together err alike."""

    seed: int = 0
    design: Design = Design()
    centre: tuple[float, ...] = ()  # Angles are taken about this point, which is exact in the points' precision.
    level: float = -math.inf  # Queries start to be summed exactly where log2 of their sum is under this.
