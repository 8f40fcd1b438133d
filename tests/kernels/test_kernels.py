import json
import math
import pickle

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.integrate import cumulative_trapezoid, quad

from dmrhbe import kernels
from dmrhbe.errors import InputError

RADIAL = [
    kernels.Gaussian(1),
    kernels.Exponential(1),
    kernels.StudentT(1, 9),
    kernels.Tophat(1),
    kernels.Epanechnikov(1),
    kernels.Linear(1),
    kernels.Cosine(1),
]
INNER = [kernels.ExpDot(-2), kernels.Logistic(3), kernels.InversePolynomial(5, 1.5), kernels.LogConvex(np.cosh)]


def name(kernel):
    return type(kernel).__name__


def w(kernel, r):
    return np.exp(oracle.terms(kernel, np.reshape(r, (-1, 1)), np.zeros(1))[0])


@pytest.mark.parametrize("kernel", RADIAL, ids=name)
@pytest.mark.parametrize("d", [1, 2, 3, 10])
class TestAsADensity:
    def test_the_normaliser_is_the_integral(self, kernel, d):
        radial = quad(lambda r: w(kernel, r)[0] * r ** (d - 1), 0, 1 if kernel.compact else np.inf)[0]
        sphere = 2 * math.pi ** (d / 2) / math.gamma(d / 2)
        assert kernel.log_normaliser(d) == pytest.approx(math.log(sphere * radial), abs=1e-7)

    def test_samples_follow_it(self, kernel, d):
        offsets = kernel.sample(np.random.default_rng(d), 20_000, d)
        r = np.linspace(0, 1 if kernel.compact else 60, 60_001)
        mass = cumulative_trapezoid(w(kernel, r) * r ** (d - 1), r, initial=0)
        assert stats.kstest(np.linalg.norm(offsets, axis=1), lambda x: np.interp(x, r, mass / mass[-1])).pvalue > 1e-3
        assert np.all(np.abs(offsets.mean(axis=0)) < 4 * stats.sem(offsets))


@pytest.mark.parametrize("kernel", RADIAL, ids=name)
def test_each_column_stretches_by_its_bandwidth(kernel):
    stretched = kernels.from_json({**kernel.to_json(), "bandwidth": [2, 0.1, 7]})
    assert stretched.log_normaliser(3) == pytest.approx(kernel.log_normaliser(3) + math.log(1.4))
    plain, wide = (each.sample(np.random.default_rng(0), 9, 3) for each in (kernel, stretched))
    assert_allclose(wide, plain * [2, 0.1, 7])
    assert kernel.sample(np.random.default_rng(0), 0, 3).shape == (0, 3)


def test_normalisers_in_many_dimensions():
    assert kernels.Gaussian(2).log_normaliser(2000) == pytest.approx(1000 * math.log(8 * math.pi))
    # Nearly all of a ball lies at its edge, where the cosine falls π / 2 times as fast as the line.
    gap = kernels.Cosine(1).log_normaliser(2000) - kernels.Linear(1).log_normaliser(2000)
    assert gap == pytest.approx(math.log(math.pi / 2), abs=1e-5)


@pytest.mark.parametrize("kernel", [*RADIAL, kernels.StudentT([1, 2], 0.5), *INNER], ids=name)
def test_a_kernel_survives_json_and_pickle(kernel):
    s = np.linspace(0, 0.9, 9)
    for copy in kernels.from_json(json.loads(json.dumps(kernel.to_json()))), pickle.loads(pickle.dumps(kernel)):
        assert copy.to_json() == kernel.to_json()
        assert_allclose(copy.log_profile(s), kernel.log_profile(s), rtol=1e-14)


@pytest.mark.parametrize("record", [{"name": "os"}, {"name": "Kernel"}, {}, {"name": "Gaussian", "width": 1}])
def test_a_record_of_no_kernel_is_refused(record):
    with pytest.raises(ValueError, match="kernel"):
        kernels.from_json(record)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: kernels.Gaussian(0), "positive and finite, not 0"),
        (lambda: kernels.Gaussian(np.nan), "not nan"),
        (lambda: kernels.Tophat([1, -2]), "-2.0 in column 1"),
        (lambda: kernels.Gaussian("scott"), "not 'scott'"),
        (lambda: kernels.Gaussian(None), "not None"),
        (lambda: kernels.Gaussian(np.eye(2)), r"shape \(2, 2\)"),
        (lambda: kernels.Gaussian([]), "shape"),
        (lambda: kernels.Gaussian([1, 2]).bandwidths(3), "2 entries but the points have 3"),
        (lambda: kernels.StudentT(1, 0), "power must be positive"),
        (lambda: kernels.StudentT(1, 1).log_normaliser(2), "power over 1"),
        (lambda: kernels.ExpDot(np.inf), "scale must be finite"),
        (lambda: kernels.Logistic("big"), "scale must be a number"),
        (lambda: kernels.InversePolynomial(1, -1), "degree must be positive"),
        (lambda: kernels.InversePolynomial(2, 1).formula(3), "offset must exceed 3"),
        (lambda: kernels.LogConvex(3), "must be a function"),
        (lambda: kernels.LogConvex(np.log).formula(2), "not finite at -2"),
        (lambda: kernels.LogConvex(math.exp).formula(2), "must map a NumPy array"),
        (lambda: kernels.LogConvex(lambda s: s[:3]).formula(2), "must map a NumPy array"),
        (lambda: kernels.LogConvex(lambda s: s - s.max()).formula(2), "each entry by itself"),
        (lambda: kernels.LogConvex(np.round).formula(2), "not smooth"),
        (lambda: kernels.LogConvex(special.erf).to_json(), "cannot be stored"),
    ],
)
def test_bad_parameters_are_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.parametrize("limit", [0, 1e-6, 1, 300])
@pytest.mark.parametrize("phi", [special.erf, lambda s: -special.log_ndtr(s), lambda s: np.abs(np.asarray(s))])
def test_a_spline_stands_in_for_what_cannot_be_traced(phi, limit):
    s = limit * np.random.default_rng(0).uniform(-1, 1, 5000) ** 5
    assert_allclose(kernels.LogConvex(phi).formula(limit)(s), phi(s), atol=1e-9, rtol=1e-12)


def test_a_phi_that_works_in_place_is_traced():
    def phi(s):
        s *= 2
        return s

    assert len(kernels.LogConvex(phi).formula(5).steps) == 3
