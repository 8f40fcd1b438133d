"""`gaussian_kde` against SciPy's, method by method."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dmrhbe import InputError, gaussian_kde

RULES = [None, "scott", "silverman", 0.3, 2, lambda kde: 3 / kde.n**0.4]
XY = np.random.default_rng(0).normal(size=(2, 300))
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@st.composite
def pairs(draw, most=400):
    """Ours and SciPy's on correlated columns of unlike scales, and a source of more numbers."""
    rng, d = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 5))
    n = draw(st.sampled_from([12, 60, most]))
    mixed = (np.eye(d) + rng.uniform(-0.2, 0.2, (d, d))) @ rng.standard_t(4, (d, n))
    dataset = ((mixed + rng.normal(0, 10, (d, 1))) * 10 ** rng.uniform(1, 3, (d, 1))).astype(
        draw(st.sampled_from(["f8", "f4", "i8"]))
    )
    weights = draw(st.sampled_from([None, rng.random(n), rng.integers(100, 1000, n) * (np.arange(n) != 5)]))
    arguments = (dataset[0] if d == 1 else dataset, draw(st.sampled_from(RULES)), weights)
    return gaussian_kde(*arguments), stats.gaussian_kde(*arguments), rng


@seeded
@given(pairs(), st.sampled_from([0, 1, 7, 500]))
def test_densities_and_attributes_are_scipys(pair, count):
    ours, theirs, rng = pair
    for rule in (None, RULES[rng.integers(len(RULES))]):
        ours.set_bandwidth(rule), theirs.set_bandwidth(rule)
        for name in ("dataset", "d", "n", "neff", "weights", "factor", "covariance", "inv_cov", "cho_cov", "log_det"):
            assert_array_equal(getattr(ours, name), getattr(theirs, name))
        for queries in (theirs.resample(count, rng) * 1.1, theirs.dataset, theirs.dataset[:, 0]):
            for method in ("evaluate", "__call__", "pdf", "logpdf"):
                found, expected = getattr(ours, method)(queries), getattr(theirs, method)(queries)
                assert_allclose(found, expected, rtol=1e-9, atol=1e-300, strict=True)


@seeded
@given(pairs(most=100))
def test_integrals_marginals_and_samples_are_scipys(pair):
    ours, theirs, rng = pair
    other = stats.gaussian_kde(theirs.resample(30, rng), weights=rng.random(30))
    assert_allclose(ours.integrate_kde(other), theirs.integrate_kde(other), rtol=1e-9)
    assert_allclose(other.integrate_kde(ours), theirs.integrate_kde(other), rtol=1e-9)
    middle = theirs.dataset.mean(axis=1)
    assert ours.integrate_gaussian(middle, other.covariance) == theirs.integrate_gaussian(middle, other.covariance)
    assert_array_equal(ours.resample(9, seed=1), theirs.resample(9, seed=1))

    last = np.array([-1])
    ours, theirs = ours.marginal(last), theirs.marginal([-1])
    assert type(ours) is gaussian_kde and last[0] == -1
    assert_allclose(ours(other.dataset[-1]), theirs(other.dataset[-1]), rtol=1e-9)
    assert ours.integrate_box_1d(-np.inf, middle[-1]) == pytest.approx(theirs.integrate_box_1d(-np.inf, middle[-1]))
    assert ours.integrate_box([0], middle[-1:]) == pytest.approx(theirs.integrate_box([0], middle[-1:]))


@pytest.mark.parametrize(("d", "rtol"), [(1, 1e-6), (2, 1e-3), (3, 1e-2), (2, 0)])
def test_a_large_job_is_within_rtol_at_every_query(d, rtol):
    rng = np.random.default_rng(d)
    dataset, weights = np.tril(np.ones((d, d))) @ rng.standard_t(3, (d, 9000)) + 1e4, rng.random(9000)
    ours, theirs = gaussian_kde(dataset, weights=weights, rtol=rtol), stats.gaussian_kde(dataset, weights=weights)
    for queries in (dataset, 1e4 + 10 * rng.normal(size=(d, 4000))):
        logs = ours.logpdf(queries)
        rows = np.append(np.argsort(logs)[:100], np.arange(200))
        assert np.abs(np.expm1(logs[rows] - theirs.logpdf(queries[:, rows]))).max() <= max(rtol, 1e-7)


def test_a_large_job_in_more_dimensions_keeps_the_promise():
    dataset = np.random.default_rng(0).normal(size=(5, 6000))
    errors = gaussian_kde(dataset)(dataset)[:300] / stats.gaussian_kde(dataset)(dataset[:, :300]) - 1
    assert np.mean(np.abs(errors) <= 1e-3) >= 0.95


def test_points_of_no_weight_are_as_if_absent():
    weighted = gaussian_kde(XY[:, :9], weights=np.arange(9) > 2)
    assert_allclose(weighted.logpdf([0, 1]), stats.gaussian_kde(XY[:, 3:9]).logpdf([0, 1]), rtol=1e-12)


def test_only_the_ratios_of_weights_matter():
    weights = np.random.default_rng(0).integers(100, 1001, 300)
    whole, shares = (gaussian_kde(XY[0], weights=each) for each in (weights, weights / weights.sum()))
    assert whole.factor == pytest.approx(shares.factor) == pytest.approx(0.33, abs=0.01)
    assert_allclose(whole(XY[1]), shares(XY[1]), rtol=1e-12)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda kde: kde([1.0]),
        lambda kde: kde(XY.T),
        lambda kde: kde([XY[0], np.ones(300)]),
        lambda kde: kde(np.where(XY > 2, np.nan, XY)),
        lambda kde: kde(XY, "wide"),
        lambda kde: kde(XY, weights=np.ones(3)),
        lambda kde: kde(XY, weights=XY[0]),
        lambda kde: kde(XY, 0)(XY),
        lambda kde: kde(XY)(XY.T),
        lambda kde: kde(XY)(XY > 0),
        lambda kde: kde(XY).logpdf(np.where(XY > 2, np.inf, XY)),
        lambda kde: kde(XY).integrate_kde(kde(XY[0])),
        lambda kde: kde(XY).integrate_box_1d(0, 1),
        lambda kde: kde(XY).marginal([0, -2]),
        lambda kde: kde(XY).marginal(0.5),
    ],
)
def test_errors_are_scipys(misuse):
    with pytest.raises((ValueError, TypeError)) as expected:
        misuse(stats.gaussian_kde)
    with pytest.raises(expected.type) as found:
        misuse(gaussian_kde)
    assert str(found.value) == str(expected.value)


def test_a_mask_and_a_bad_rtol_are_refused():
    masked = np.ma.masked_greater(XY, 2)
    for misuse in (gaussian_kde, gaussian_kde(XY), lambda masked: gaussian_kde(XY, weights=masked[0] + 9)):
        with pytest.raises(InputError, match="masked"):
            misuse(masked)
    with pytest.raises(InputError, match="rtol"):
        gaussian_kde(XY, rtol=-1)


def subclasses(base):
    class Narrow(base):
        def covariance_factor(self):
            return 0.1

    class Round(base):
        def __init__(self, dataset):
            self.dataset, (self.d, self.n) = dataset, dataset.shape
            self._compute_covariance()

        def _compute_covariance(self):
            self.cho_cov, self.covariance = 0.5 * np.eye(2), 0.25 * np.eye(2)

    return Narrow, Round


def test_subclasses_copies_and_changed_attributes_act_as_with_scipy():
    for ours, theirs in zip(subclasses(gaussian_kde), subclasses(stats.gaussian_kde), strict=True):
        ours, theirs = ours(XY), theirs(XY)
        assert_allclose(ours(XY), theirs(XY), rtol=1e-10)
        ours.dataset = theirs.dataset = XY + 1
        assert_allclose(copy.deepcopy(ours)(XY), theirs(XY), rtol=1e-10)
    assert pickle.loads(pickle.dumps(gaussian_kde(XY, rtol=0.01))).marginal(0).rtol == 0.01
