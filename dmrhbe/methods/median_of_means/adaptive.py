"""The adaptive median of means: from a bound on the variance to a promise for each query, at an unknown density."""

from __future__ import annotations

import math
from functools import cache
from typing import Protocol

import numpy as np
from scipy.special import betaincinv

from dmrhbe.summation.sums import VARIANCE, Sums

SEARCH_VARIANCE = 0.25  # of the rough estimates that find a guess; nothing is promised of them
SEARCH_STEP = 2.0  # bits by which a guess falls
SEARCH_ROUNDS = 16  # a sum yet further under its ceiling is given up on
ATTEMPTS = (0.8, 0.2)  # shares of the failure probability


class Estimator(Protocol):
    """Unbiased, with Var ≤ variance × max(sum, guess)². `which` numbers queries, and guesses are in log2."""

    def affordable(self, which: np.ndarray, guess: np.ndarray, variance: float, copies: int) -> np.ndarray:
        """For each query, whether so many estimates are worth drawing."""

    def sample(self, which: np.ndarray, guess: np.ndarray, variance: float, copies: int) -> list[Sums]:
        """Estimates that are independent of each other and of all before."""


@cache
def cheapest_median(failure: float) -> tuple[int, float]:
    """An odd number of means, and how often each may miss, for the least work whose median misses with `failure`.

    By Chebyshev's inequality a mean's work is inverse to its chance to miss. The binomial tail is taken exactly.
    """
    halves = np.arange(1, 3 - int(2 * math.log(failure)))
    misses = betaincinv(halves, halves, failure)
    best = np.argmin((2 * halves - 1) / misses)
    return int(2 * halves[best] - 1), float(misses[best])


def median(means: list[Sums]) -> Sums:
    """Each query's middle estimate, at the cost of them all."""
    m, logs = len(means[0]), np.array([each.log2() for each in means])
    middle = Sums.join(means)[np.argsort(logs, axis=0, kind="stable")[len(means) // 2] * m + np.arange(m)]
    middle.table[:, VARIANCE] *= min(1, math.pi / 2 / len(means))
    middle.evaluations[:] = sum(each.evaluations for each in means)
    return middle


def adaptive_median(
    estimator: Estimator, ceiling: np.ndarray, floor: float, rtol: float, failure: float, width: int
) -> tuple[Sums, np.ndarray]:
    """Sums within rtol × max(sum, floor), each but for `failure`, and the queries given up on as too dear.

    `ceiling`, which no sum passes, and `floor` are in log2. Those given up on hold only the evaluations spent.
    """
    sums, guess = Sums.zeros(len(ceiling), width), np.maximum(ceiling, floor)
    done, left = np.zeros(len(ceiling), bool), np.arange(len(ceiling))
    for share in ATTEMPTS:
        # No median of vectors keeps their error in norm, so one mean bounds both that and the sum of norms.
        copies, miss = (1, share * failure / 2) if width else cheapest_median(share * failure)
        variance, searching, found = miss * rtol**2, left, [left[:0]]
        for _ in range(SEARCH_ROUNDS):
            if not len(searching := _affordable(estimator, searching, guess, variance, copies)):
                break
            (rough,) = estimator.sample(searching, guess[searching], SEARCH_VARIANCE, 1)
            sums.evaluations[searching] += rough.evaluations
            hit = rough.log2() >= guess[searching] - 1
            lower = np.where(hit, rough.log2() - math.log2(1.5 * (1 + rtol)), guess[searching] - SEARCH_STEP)
            guess[searching] = np.maximum(lower, floor)
            found.append(searching[hit | (lower <= floor)])
            searching = searching[~hit & (lower > floor)]
        if not len(left := _affordable(estimator, np.sort(np.concatenate(found)), guess, variance, copies)):
            break
        middle = median(estimator.sample(left, guess[left], variance, copies))
        # Unless the median missed, it is within rtol × max(sum, guess). This shows that the guess was not too high.
        sure = (middle.log2() >= guess[left] + math.log2(1 + rtol)) | (guess[left] <= floor)
        sums.add(left[sure], middle[sure])
        sums.evaluations[left[~sure]] += middle.evaluations[~sure]
        done[left[sure]], left = True, left[~sure]
    return sums, np.flatnonzero(~done)


def _affordable(estimator: Estimator, which: np.ndarray, guess: np.ndarray, variance: float, copies: int) -> np.ndarray:
    which = which[np.isfinite(guess[which])]
    return which[estimator.affordable(which, guess[which], variance, copies)] if len(which) else which
