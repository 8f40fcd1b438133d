"""The adaptive median of means. It turns a bound on the variance into a promise for a query of unknown density."""

from __future__ import annotations

import math
from functools import cache
from typing import Protocol

import numpy as np
from scipy.special import betaincinv

from dmrhbe.summation.sums import VARIANCE, Sums

# The rough estimates that look for a guess have this relative variance. No promise rests on them.
SEARCH_VARIANCE = 0.25
SEARCH_STEP_BITS = 2.0  # A guess that is too high falls by this many bits.
MAX_SEARCH_ROUNDS = 16  # If a guess is still too high after this many steps, the query is summed exactly.
FAILURE_SHARES = (0.8, 0.2)  # There are two attempts, which get these shares of the failure probability.


class Estimator(Protocol):
    """An unbiased estimator with Var ≤ variance × max(sum, guess)².

    `which` numbers queries, and guesses are in log2.
    """

    def affordable(self, which: np.ndarray, guess: np.ndarray, variance: float, copies: int) -> np.ndarray:
        """Tell for each query whether this many estimates are worth their cost."""

    def sample(self, which: np.ndarray, guess: np.ndarray, variance: float, copies: int) -> list[Sums]:
        """Return estimates that are independent of each other, and of all earlier ones."""


@cache
def cheapest_median(failure: float) -> tuple[int, float]:
    """Return the cheapest odd number of means whose median misses with `failure`, and each one's chance to miss.

    By Chebyshev's inequality a mean's work is inverse to its chance to miss. The binomial tail is taken exactly.
    """
    halves = np.arange(1, 3 - int(2 * math.log(failure)))
    misses = betaincinv(halves, halves, failure)
    best = np.argmin((2 * halves - 1) / misses)
    return int(2 * halves[best] - 1), float(misses[best])


def median(means: list[Sums]) -> Sums:
    """Return each query's middle estimate, with the evaluations of all its estimates."""
    m, logs = len(means[0]), np.array([each.log2() for each in means])
    middle = Sums.join(means)[np.argsort(logs, axis=0, kind="stable")[len(means) // 2] * m + np.arange(m)]
    middle.table[:, VARIANCE] *= min(1, math.pi / 2 / len(means))
    middle.evaluations[:] = sum(each.evaluations for each in means)
    return middle


def adaptive_median(
    estimator: Estimator, ceiling: np.ndarray, floor: float, rtol: float, failure: float, width: int
) -> tuple[Sums, np.ndarray]:
    """Return sums that are each within rtol × max(sum, floor), except with the probability `failure`.

    Also return the queries for which sampling would cost too much. Their sums hold only the evaluations spent.
    `ceiling` is an upper bound on each sum. It and `floor` are in log2.
    """
    sums, guess = Sums.zeros(len(ceiling), width), np.maximum(ceiling, floor)
    done, left = np.zeros(len(ceiling), bool), np.arange(len(ceiling))
    for share in FAILURE_SHARES:
        # A median of vectors does not bound their error in norm, so a vector sum takes one large mean. Half of the
        # failure probability goes to the vector, and half to the sum of norms.
        copies, miss = (1, share * failure / 2) if width else cheapest_median(share * failure)
        variance, searching, found = miss * rtol**2, left, [left[:0]]
        for _ in range(MAX_SEARCH_ROUNDS):
            if not len(searching := _affordable(estimator, searching, guess, variance, copies)):
                break
            (rough,) = estimator.sample(searching, guess[searching], SEARCH_VARIANCE, 1)
            sums.evaluations[searching] += rough.evaluations
            hit = rough.log2() >= guess[searching] - 1
            lower = np.where(hit, rough.log2() - math.log2(1.5 * (1 + rtol)), guess[searching] - SEARCH_STEP_BITS)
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
