import numpy as np
from numpy.testing import assert_allclose

from dmrhbe.summation.sums import SQUARES, Sums


def one(scale, total, variance=0.0, squares=0.0):
    return Sums(
        np.array([[scale, total, variance, squares]], float), np.array([16]), np.array([[total, -total]], float)
    )


def test_parts_add_whatever_their_scales():
    for parts in [one(-5000, 3, 1, 2), one(-4998, 1, 2, 1)], [one(-4998, 1, 2, 1), one(-5000, 3, 1, 2)]:
        sums = Sums.zeros(2, 2)
        for part in [*parts, Sums.zeros(1, 2), one(-9000, 5)]:
            sums.add(np.array([1]), part)
        assert_allclose(sums.log2(), [-np.inf, np.log2(7) - 5000])
        assert_allclose(sums.log2(SQUARES)[1], np.log2(18) - 10_000)
        assert_allclose(sums.relative_variance(), [0, 33 / 49])
        assert_allclose(sums.vectors[1], [1.75, -1.75])
        assert sums.evaluations.tolist() == [0, 48]
