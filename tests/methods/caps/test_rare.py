import numpy as np
import pytest

from dmrhbe.methods.caps.rare import rare_queries
from dmrhbe.summation.sums import SCALE, TOTAL, Sums


def estimates_of(truth, deviation):
    sums = Sums.zeros(400_000)
    sums.table[:, SCALE], sums.table[:, TOTAL] = 0, truth * np.random.default_rng(0).normal(1, deviation, len(sums))
    return sums


@pytest.mark.parametrize("truth", [0.1, 1 / 3, 0.6, 1, 2])
def test_the_bias_is_under_the_relative_variance(truth):
    sums = estimates_of(truth, 0.05)
    values = sums.table[:, TOTAL].copy()
    values[rare_queries(sums, 0.0, -np.inf, 0)] = truth
    assert abs(values.mean() / truth - 1) < 0.05**2


def test_a_floor_above_the_level_spares_every_query():
    sums = estimates_of(0.1, 0.05)
    assert len(rare_queries(sums, 0.0, -np.inf, 0)) == len(sums)
    assert len(rare_queries(sums, 0.0, 0.5, 0)) == 0
