"""Queries whose estimates fall far below the others have no near neighbours for caps to find, and are summed exactly.

A sharp level would keep the high estimates of queries near it and replace the low ones. The chance of being chosen
therefore rises gradually, which leaves those queries a bias of about their relative variance, and others none.
"""

from __future__ import annotations

import math

import numpy as np

from dmrhbe.summation.chance import derive
from dmrhbe.summation.sums import Sums

RAMP = math.log2(3)  # bits under the level, from which every query is chosen


def chance_of_exact(log_sums: np.ndarray, level: float) -> np.ndarray:
    """Both are in base 2."""
    return np.clip((level - np.maximum(log_sums, -1e300)) / RAMP, 0, 1)


def rare_queries(sums: Sums, level: float, log_floor: float, seed: int) -> np.ndarray:
    draws = np.random.default_rng(derive(seed, 9)).random(len(sums))
    return np.flatnonzero(draws < chance_of_exact(np.maximum(sums.log2(), log_floor), level))
