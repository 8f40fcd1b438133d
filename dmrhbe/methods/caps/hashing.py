"""The record that determines all hash tables of one call."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dmrhbe.methods.caps.design import Design

# Each use of a call's seed derives its own stream of random numbers with one of these.
UNIFORM_STREAM, CAPS_STREAM, SPECTRUM_STREAM, ESCAPE_STREAM, RARE_STREAM = range(5, 10)


@dataclass(frozen=True)
class Hashing:
    """A design with its random draws. The sums are unbiased over `seed`, but for one seed close queries err alike."""

    seed: int = 0
    design: Design = Design()
    centre: tuple[float, ...] = ()  # Angles are taken about this point, which is exact in the points' precision.
    level: float = -math.inf  # A query may be summed exactly if log2 of its estimate is under this.
