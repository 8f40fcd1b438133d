"""Queries whose estimates fall far below the others have no near neighbours for caps to find, and are summed exactly.

A sharp level would keep the high estimates of queries near it and replace the low ones. The chance of being chosen
therefore rises gradually, which leaves those queries a bias of about their relative variance, and others none.
"""

from __future__ import annotations

import math

import numpy as np

from dmrhbe.methods.caps.hashing import RARE_STREAM
from dmrhbe.summation.chance import derive
from dmrhbe.summation.sums import Sums

RAMP_BITS = math.log2(3)  # The chance rises from 0 at the level to 1 at this many bits under it.


def chance_of_exact(log_sums: np.ndarray, level: float) -> np.ndarray:
    """Return the chance that a query with each estimate is summed exactly. Both arguments are in log2."""
    return np.clip((level - np.maximum(log_sums, -1e300)) / RAMP_BITS, 0, 1)


def surely_exact(log_sums: np.ndarray, level: float) -> np.ndarray:
    """Tell which true sums are so low that the query is summed exactly, even if its estimate is twice too high."""
    return log_sums < level - RAMP_BITS - 1


def rare_queries(sums: Sums, level: float, log_floor: float, seed: int) -> np.ndarray:
    draws = np.random.default_rng(derive(seed, RARE_STREAM)).random(len(sums))
    return np.flatnonzero(draws < chance_of_exact(np.maximum(sums.log2(), log_floor), level))
