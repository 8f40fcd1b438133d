import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from dmrhbe import InputError, KernelDensity
from dmrhbe.estimators import bandwidth, cross_validation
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
    monkeypatch.setattr(cross_validation, "HELD_OUT", 500)
    monkeypatch.setattr(survey, "BLOCK_VALUES", 1000)
    points = np.concatenate([CLUSTERS, CLUSTERS[::-1]])
    assert chosen(points, "cv") == pytest.approx(best_by_brute_force(points, np.ones(1200)), rel=0.2)


def test_cv_widens_a_compact_kernel_until_it_reaches_every_point():
    points = np.concatenate([CLUSTERS, [[30, 30]]])
    assert np.isfinite(KernelDensity(bandwidth="cv", kernel="epanechnikov").fit(points).leave_one_out_scores()).all()


def test_cv_warns_at_the_end_of_its_range():
    with pytest.warns(UserWarning, match="near-duplicates"):
        chosen(np.concatenate([CLUSTERS, CLUSTERS + 1e-9]), "cv")


def test_cv_columns_gives_each_column_its_own_factor():
    rng = np.random.default_rng(1)
    points = np.column_stack([rng.normal(size=500), rng.integers(5, size=500) + rng.normal(size=500) / 50])
    found = chosen(np.column_stack([points, np.ones(500)]), "cv_columns")[:2]

    def likelihood(widths):
        squares = cdist(points / widths, points / widths, "sqeuclidean") + np.diag(np.full(500, np.inf))
        return logsumexp(-squares / 2, axis=1).mean() - np.log(widths).sum()

    assert found[0] > 20 * found[1]
    assert all(likelihood(found) > likelihood(found * f) for f in ([1.2, 1], [1, 1.2], [1 / 1.2, 1], [1, 1 / 1.2]))


def test_one_mistyped_value_moves_scotts_rule_but_not_the_robust_one():
    values = np.append(np.random.default_rng(2).normal(70, 12, 499), 700_000)[:, None]
    assert 3 < chosen(values, "robust") < 4
    with pytest.warns(UserWarning, match="wild values.*'age'.*'robust'"):
        assert chosen(pd.DataFrame(values, columns=["age"]), "scott") > 5000


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["exponential", "lognormal", "mostly zero"])
def test_skewed_columns_are_not_called_wild(kind):
    rng = np.random.default_rng(3)
    values = (
        rng.exponential(size=2000) * (rng.random(2000) < 0.2)
        if kind == "mostly zero"
        else getattr(rng, kind)(size=2000)
    )
    assert 0.1 < chosen(values[:, None], "robust") / chosen(values[:, None], "scott") < 1


@pytest.mark.parametrize("rule", ["robust", "isj"])
def test_a_rule_from_a_weighted_sample_comes_close(rule, monkeypatch):
    rng = np.random.default_rng(4)
    values = rng.uniform(-6, 6, (40_000, 1))
    monkeypatch.setattr(bandwidth, "FOR_A_RULE", 5000)
    weights = stats.norm.pdf(values[:, 0])
    expected = (weights.sum() ** 2 / (weights @ weights)) ** -0.2 * (1.06 if rule == "isj" else 1)
    assert chosen(values, rule, weights) == pytest.approx([expected], rel=0.1)


@pytest.mark.parametrize("apart", [500, 1e9])
def test_isj_resolves_modes_that_are_far_apart(apart):
    values = np.random.default_rng(5).normal(size=(4000, 1)) + np.tile([[0], [apart]], (2000, 1))
    model = KernelDensity(bandwidth="isj").fit(values)
    assert model.bandwidth_ == pytest.approx([1.06 * 2000**-0.2], rel=0.15)  # the best for each normal by itself
    assert np.exp(model.score_samples([[0]])) == pytest.approx([0.2], rel=0.1)


def test_isj_does_not_follow_rounding():
    values = np.random.default_rng(6).normal(size=(20_000, 1)) * 30
    assert chosen(values.round(), "isj") == pytest.approx(chosen(values, "isj"), rel=0.1)


def test_isj_says_when_it_has_no_solution():
    with pytest.warns(UserWarning, match="no solution"):
        assert chosen([[0], [1], [2]], "isj") == chosen([[0], [1], [2]], "robust")


@pytest.mark.parametrize("rule", ["scott", "robust", "isj", "cv"])
@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_rounding_noise_counts_as_constant(rule, kind):
    shares = np.random.default_rng(7).dirichlet(np.ones(5), 400).astype(kind)
    noisy, exact = (np.column_stack([X[:, 0], third]) for third in (shares.sum(axis=1), np.ones(400)))
    assert len(np.unique(noisy[:, 1])) > 1
    assert chosen(noisy, rule) == pytest.approx(chosen(exact, rule))


def test_too_small_an_effective_sample_is_named():
    for weights in (np.where(np.arange(400) == 9, 1, 1e-20), np.where(np.arange(400) == 9, 1e9, 1)):
        with pytest.raises(InputError, match="weights leave an effective sample of 1 .* row 9"):
            chosen(X, "scott", weights)
    with pytest.warns(UserWarning, match="weights leave an effective sample of 3 of 400"):
        chosen(X, "robust", np.where(np.arange(400) < 3, 1, 1e-9))
