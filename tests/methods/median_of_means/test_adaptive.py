"""The adaptive median, fed the noise that is worst for Chebyshev's inequality."""

import numpy as np
import pytest
from scipy.stats import binom

from dmrhbe.methods.median_of_means.adaptive import adaptive_median, cheapest_median
from dmrhbe.summation.sums import SCALE, TOTAL, Sums

RTOL, FAILURE = 0.2, 0.05


class Treacherous:
    """Has all the variance that it may, in rare errors just past the tolerance."""

    def __init__(self, truth, lowest_guess=-np.inf):
        self.truth, self.lowest_guess, self.rng = truth, lowest_guess, np.random.default_rng(0)

    def affordable(self, which, guess, variance, copies):
        return guess >= self.lowest_guess

    def sample(self, which, guess, variance, copies):
        truth, means = self.truth[which], []
        size = np.maximum(truth, np.exp2(guess))
        jump = 1.05 * RTOL * size
        chance = np.minimum(variance * (size / jump) ** 2, 0.5)
        for _ in range(copies):
            sums = Sums.zeros(len(which))
            noise = np.where(self.rng.random(len(which)) < chance, 1, -chance / (1 - chance)) * jump
            sums.table[:, SCALE], sums.table[:, TOTAL], sums.evaluations[:] = 0, np.maximum(truth + noise, 0), 1
            means.append(sums)
        return means


@pytest.mark.parametrize("failure", [0.3, 0.05, 1e-3, 1e-9])
def test_the_median_misses_as_rarely_as_asked_and_no_dearer_than_one_mean(failure):
    copies, miss = cheapest_median(failure)
    assert copies % 2 == 1
    assert binom.sf(copies // 2, copies, miss) == pytest.approx(failure)
    assert copies / miss <= (1 + 1e-9) / failure


@pytest.mark.parametrize("floor", [0.0, 1e-4])
def test_the_promise_holds_at_every_density(floor):
    truth = np.repeat(np.geomspace(1e-7, 1, 8), 4000)
    log_floor = np.log2(floor) if floor else -np.inf
    sums, rest = adaptive_median(Treacherous(truth), np.zeros(len(truth)), log_floor, RTOL, FAILURE, 0)
    missed = np.abs(np.exp2(sums.log2()) - truth) > RTOL * np.maximum(truth, floor)
    missed[rest] = False
    assert len(rest) < 0.05 * len(truth)
    assert FAILURE / 4 < missed.reshape(8, -1).mean(axis=1).max() <= FAILURE


def test_the_search_for_a_vanishing_sum_ends():
    sums, rest = adaptive_median(Treacherous(np.zeros(1)), np.zeros(1), -np.inf, RTOL, FAILURE, 0)
    assert rest.tolist() == [0]
    assert sums.evaluations[0] < 50


def test_queries_that_are_too_dear_are_given_up_with_their_cost():
    truth = np.array([0.5, 1e-9])
    sums, rest = adaptive_median(Treacherous(truth, lowest_guess=-10), np.zeros(2), -np.inf, RTOL, FAILURE, 0)
    assert rest.tolist() == [1]
    assert sums.log2()[1] == -np.inf
    assert sums.evaluations[1] > 0
