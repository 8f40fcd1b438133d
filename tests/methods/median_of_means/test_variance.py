"""The computed variance bound, against the measured second moment of the estimator that it describes."""

import numpy as np
import oracle
import pytest

from dmrhbe import kernels
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.median_of_means.estimator import Bounded
from dmrhbe.methods.median_of_means.geometry import Geometry, View
from dmrhbe.methods.median_of_means.resolutions import DEPTHS
from dmrhbe.methods.median_of_means.variance import EDGES, log_largest_terms, variance_bound
from dmrhbe.summation.shard import Shard

N, D, STEEPNESS = 4000, 8, 6.0
KERNEL = kernels.ExpDot(STEEPNESS)


def at_cosine(cosine, count):
    """Copies of one point, which always collide together: the worst case for a table."""
    return np.tile(np.r_[cosine, np.sqrt(1 - cosine**2), np.zeros(D - 2)], (count, 1))


def view_of(points, kernel, queries, weights=None, centred=True, **options):
    shard, scale = Shard(points, np.arange(len(points)), weights), column_scale(kernel, points.shape[1])
    if centred:
        geometry = Geometry.of(shard, scale)
    else:  # the paper's setting: one sphere about the origin, over which the points are expected to spread
        sphere = np.random.default_rng(0).standard_normal(points.shape)
        sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
        (annulus,) = Geometry.of(Shard(np.r_[sphere[::2], -sphere[::2]], shard.rows), scale).annuli
        geometry = Geometry(np.zeros(D), scale, (annulus._replace(inner=1.0, outer=1.0),))
    limit = shard.largest_norm * np.linalg.norm(queries, axis=1).max()
    return View(shard, geometry, summand_of(kernel, scale, limit, **options), queries)


@pytest.mark.parametrize("cosine", [1.0, 0.8, 0.6, 0.4, 0.2, 0.0])
def test_second_moment_of_one_cluster_is_under_the_bound(cosine):
    # As many points as give the density e^−STEEPNESS of the largest term; the rest count for nothing.
    count = round(N * np.exp(-STEEPNESS * cosine))
    points, query = np.r_[at_cosine(cosine, count), at_cosine(-1, N - count)], at_cosine(1, 1)
    truth = N * oracle.density(KERNEL, points, query)
    view = view_of(points, KERNEL, np.repeat(query, 256, axis=0), centred=False)
    design = Bounded(view, np.log2(np.repeat(truth, 256)), variance=0.5, hashed=True)
    design.settle()
    assert design.layers[0].rates[:, DEPTHS > 0].any()
    bound = design.bound()[0]

    design.view = view_of(points, KERNEL, query, centred=False)
    design.layers = [layer._replace(terms=layer.terms[:1], rates=layer.rates[:1]) for layer in design.layers]
    own = np.full(1, -1, np.int32)
    ratios = np.array([np.exp2(design.sample(own, 1e-3, seed).log2()[0]) for seed in range(400)]) / truth
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20 + 1e-4
    assert np.mean(ratios**2) < 1 + bound <= 1.5
    assert ratios.var() > bound / 10  # nor is the bound idle


@pytest.mark.parametrize(
    "kernel", [kernels.Gaussian(0.8), kernels.LogConvex(lambda s: s * s / 4)], ids=lambda kernel: type(kernel).__name__
)
def test_second_moment_over_annuli_and_weights_is_under_the_bound(kernel):
    rng = np.random.default_rng(1)
    points = rng.standard_normal((N, D)) * rng.uniform(0.3, 0.6, (N, 1))
    queries, weights = points[:32] * 1.1, rng.uniform(0.5, 1, N)
    truth = oracle.density(kernel, points, queries, weights) * weights.sum()
    design = Bounded(view_of(points, kernel, queries, weights), np.log2(truth), variance=0.5, hashed=True)
    design.settle()
    own = np.full(32, -1, np.int32)
    ratios = np.array([np.exp2(design.sample(own, 1e-3, seed).log2()) for seed in range(60)]) / truth
    assert abs(ratios.mean() - 1) < 4 * ratios.mean(axis=1).std() / np.sqrt(60)
    assert np.all(np.mean((ratios - 1) ** 2, axis=0) < design.bound())
    assert design.bound().max() <= 0.5


def test_the_bound_of_uniform_sampling_is_attained():
    # One point holds the whole sum and is drawn with probability 1 / 10: its relative second moment is 10.
    rates, terms = np.where(DEPTHS == 0, 0.1, 0)[None], np.ones((1, len(EDGES) - 1))
    assert sum(variance_bound(terms, N, rates, 80 * rates)) == pytest.approx(10)


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(
    "kernel",
    [kernels.Gaussian(0.5), kernels.StudentT(0.3), kernels.Logistic(3), kernels.InversePolynomial(40, 3)],
    ids=lambda kernel: type(kernel).__name__,
)
def test_no_term_passes_the_largest_of_its_range(kernel, gradient):
    rng = np.random.default_rng(2)
    points, queries = 0.5 + rng.standard_normal((3000, 3)), rng.standard_normal((20, 3))
    view = view_of(points, kernel, queries, gradient=gradient)
    for annulus in view.geometry.annuli:
        x = (points[annulus.members] - view.geometry.centre) * view.summand.scale
        dots = view.queries @ x.T
        cosines = dots / view.norms[:, None] / np.maximum(np.linalg.norm(x, axis=1), 1e-300)
        s = view.offsets[:, None] + ((x * x).sum(axis=1) - 2 * dots if view.summand.radial else dots)
        ranges = np.clip(np.searchsorted(EDGES, cosines) - 1, 0, len(EDGES) - 2)
        assert np.all(view.summand.term(s) <= np.take_along_axis(log_largest_terms(view, annulus), ranges, 1) + 1e-3)
