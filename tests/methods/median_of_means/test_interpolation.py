"""The paper's approximation theorem, and the scale-free design that is fitted from it."""

import numpy as np
import pytest

from dmrhbe import kernels
from dmrhbe.methods.median_of_means.interpolation import interpolation_set, slope, tangents
from dmrhbe.methods.median_of_means.resolutions import AWAY, COSINES, TOWARD, probabilities, scale_free_rates

# log w on the unit sphere, as a function of the cosine.
CONVEX = {
    "gaussian": lambda c: kernels.Gaussian(1).log_profile(8 * (1 - c)),
    "student": lambda c: kernels.StudentT(1, 2).log_profile(8 * (1 - c)),
    "exponential": lambda c: kernels.Exponential(1).log_profile(8 * (1.05 - c)),  # off the sphere: Lipschitz
    "exp-dot": kernels.ExpDot(4).log_profile,
    "falling exp-dot": kernels.ExpDot(-4).log_profile,
    "inverse polynomial": kernels.InversePolynomial(1.5, 4).log_profile,
    "squared": kernels.LogConvex(lambda s: 5 * s * s).log_profile,
}
FINE = np.linspace(-1, 1, 2001)


def log_probability(schemes, cosine):
    """Return the paper's idealised h_{gamma, t}(cosine), of shape (schemes, cosines)."""
    odds = np.maximum(1 - cosine, 1e-100) / np.maximum(1 + cosine, 1e-100)
    return schemes.log_keep[:, None] - (schemes.toward[:, None] ** 2 * odds + schemes.away[:, None] ** 2 / odds) / 2


def topped(log_kernel):
    return lambda cosine: log_kernel(cosine) - log_kernel(FINE).max()


@pytest.mark.parametrize("error", [0.5, 0.05])
@pytest.mark.parametrize("name", CONVEX)
def test_interpolation_meets_the_paper_s_bound(name, error):
    phi = topped(CONVEX[name])
    knots = interpolation_set(phi, error)
    gap = phi(FINE) - log_probability(tangents(phi, knots), FINE).max(axis=0)
    assert gap.min() >= -1e-4
    assert gap.max() <= 2 * error
    steep = np.abs(slope(phi, FINE)).max() / error
    assert len(knots) <= 12 * np.sqrt(steep) * np.log(steep)


@pytest.mark.parametrize("name", CONVEX)
def test_each_scheme_has_phi_s_value_and_slope(name):
    phi, knots = topped(CONVEX[name]), np.array([-0.7, 0.1, 0.6])
    schemes = tangents(phi, knots)

    def own(cosine):
        return np.diag(log_probability(schemes, cosine))

    assert own(knots) == pytest.approx(phi(knots))
    assert slope(own, knots) == pytest.approx(slope(phi, knots), rel=1e-5)


@pytest.mark.parametrize("log_kernel", [*CONVEX.values(), kernels.Logistic(6).log_profile], ids=[*CONVEX, "logistic"])
def test_exact_probabilities_follow_the_root_of_the_kernel(log_kernel):
    supremum = (scale_free_rates(log_kernel(COSINES))[:, None] * probabilities(FINE)).max(axis=0)
    ratio = supremum / np.exp(topped(log_kernel)(FINE) / 2)
    assert 1 / 4 < ratio.min() < ratio.max() < 4


def test_a_kernel_that_rises_both_ways_uses_both_families():
    rates = scale_free_rates(CONVEX["squared"](COSINES))
    assert rates[(TOWARD > 0) & (AWAY == 0)].any()
    assert rates[(TOWARD == 0) & (AWAY > 0)].any()
