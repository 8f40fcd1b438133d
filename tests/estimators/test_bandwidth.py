import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from dmrhbe import KernelDensity
from dmrhbe.estimators import bandwidth
from dmrhbe.graph import survey
from dmrhbe.kernels.named import DENSITIES

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 2)) * [1, 50] + [0, 1e9]
CLUSTERS = RNG.normal(size=(600, 2)) * 0.2 + RNG.normal(size=(6, 2)).repeat(100, axis=0) * 4


def chosen(points, rule, weights=None, **options):
    return KernelDensity(bandwidth=rule, **options).fit(points, sample_weight=weights).bandwidth_


def best_by_brute_force(points, weights):
    """Scott's bandwidth times the best of a fine grid, with every copy of a row left out."""
    start = chosen(points, "scott", weights)
    squares = cdist(points / start, points / start, "sqeuclidean")
    squares[squares == 0] = np.inf
    factors = 2 ** np.arange(-5, 1, 1 / 8)
    scores = [weights @ (logsumexp(-squares / 2 / f**2, b=weights, axis=1) - 2 * np.log(f)) for f in factors]
    return start * factors[np.argmax(scores)]


@pytest.mark.parametrize("rule", ["scott", "silverman"])
@pytest.mark.parametrize("weights", [None, np.sort(RNG.random(400)) * (np.arange(400) > 90)])
def test_the_rules_are_scipys_column_by_column(rule, weights, monkeypatch):
    monkeypatch.setattr(survey, "BLOCK_VALUES", 120)
    points = np.column_stack([X, np.arange(400)])
    expected = np.sqrt(np.diag(stats.gaussian_kde(points.T, rule, weights).covariance))
    assert chosen(points, rule, weights) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kernel", DENSITIES)
def test_a_rule_smooths_alike_with_every_kernel(kernel):
    model = KernelDensity(bandwidth="scott", kernel=kernel, power=5).fit(X)
    offsets = model.kernel_.sample(np.random.default_rng(1), 100_000, 2)
    assert offsets.std(axis=0) == pytest.approx(chosen(X, "scott"), rel=0.02)


def test_cv_finds_the_likeliest_bandwidth():
    weights = RNG.random(600)
    found = chosen(CLUSTERS, "cv", weights)
    assert found == pytest.approx(best_by_brute_force(CLUSTERS, weights), rel=1e-9)
    assert (found < chosen(CLUSTERS, "scott", weights) / 4).all()


def test_cv_is_not_drawn_to_zero_by_duplicates():
    assert chosen(CLUSTERS.repeat(3, axis=0), "cv") == pytest.approx(chosen(CLUSTERS, "cv"), rel=0.1)


def test_cv_on_a_sample_of_the_rows_comes_close(monkeypatch):
    monkeypatch.setattr(bandwidth, "HELD_OUT", 500)
    monkeypatch.setattr(survey, "BLOCK_VALUES", 1000)
    points = np.concatenate([CLUSTERS, CLUSTERS[::-1]])
    assert chosen(points, "cv") == pytest.approx(best_by_brute_force(points, np.ones(1200)), rel=0.2)


def test_cv_widens_a_compact_kernel_until_it_reaches_every_point():
    points = np.concatenate([CLUSTERS, [[30, 30]]])
    assert np.isfinite(KernelDensity(bandwidth="cv", kernel="epanechnikov").fit(points).leave_one_out_scores()).all()


def test_cv_warns_at_the_end_of_its_range():
    with pytest.warns(UserWarning, match="near-duplicates"):
        chosen(np.concatenate([CLUSTERS, CLUSTERS + 1e-9]), "cv")
