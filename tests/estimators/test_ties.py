"""How the values were recorded must not decide the bandwidth: it stays near that of the same draws, unspoilt."""

import numpy as np
import pytest

from dmrhbe import KernelDensity

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def chosen(points, rule, weights=None, **options):
    rows = points.reshape(len(points), -1)
    return KernelDensity(bandwidth=rule, **options).fit(rows, sample_weight=weights).bandwidth_


def heaped(values, rng, share, step):
    return np.where(rng.random(values.shape) < share, (values / step).round() * step, values)


def zeroed(values, rng, share):
    return np.where(rng.random(values.shape) < share, 0, values)


# Each gives values and weights, from draws with a standard deviation of 8.
SPOILT = {
    "whole numbers": lambda x, rng: (x.round(), None),
    "tenths in float32": lambda x, rng: (x.round(1).astype(np.float32), None),
    "differences of tenths": lambda x, rng: ((x + (y := rng.normal(0, 99, len(x)).round(1))).round(1) - y - 170, None),
    "a table of counts": lambda x, rng: np.unique(x.round(), return_counts=True),
    "a step that drifts": lambda x, rng: (170 * np.log(np.exp(x / 170).round(2)), None),
    "heaps among whole numbers": lambda x, rng: (heaped(x, rng, 0.4, 5).round(), None),
    "heaps among fractions": lambda x, rng: (heaped(x, rng, 0.3, 5), None),
    "a few zeros": lambda x, rng: (zeroed(x - 140, rng, 0.05), None),
    "half zeros": lambda x, rng: (zeroed(x - 140, rng, 0.5), None),
    "zeros amid rounded values": lambda x, rng: (zeroed(x.round(1) - 170, rng, 0.4), None),
    "zeros with weights": lambda x, rng: (zeroed(x - 140, rng, 0.3), rng.random(len(x))),
    "small whole weights": lambda x, rng: (x, rng.integers(1, 5, len(x))),
    "a survey's weights": lambda x, rng: (x.round(1), rng.integers(500, 1500, len(x))),
    "drawn again with replacement": lambda x, rng: (rng.choice(x, 3 * len(x)), None),
    "copies of rounded values": lambda x, rng: (x.round(1).repeat(4), None),
}


@pytest.mark.parametrize("rule", ["isj", "cv"])
@pytest.mark.parametrize("kind", SPOILT)
def test_ties_leave_the_bandwidth_near_the_best(kind, rule):
    """The best for these draws is 2.1, from which the rules stray by a third even without ties."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values, weights = SPOILT[kind](rng.normal(170, 8, 1000), rng)
        assert 0.95 < chosen(values, rule, weights)[0] < 4.5


@pytest.mark.parametrize("rule", ["isj", "cv"])
def test_whole_weights_are_copies_of_a_row(rule):
    rng = np.random.default_rng(0)
    values, counts = np.append(0, rng.gamma(4, 50, 400)), np.append(300, rng.integers(1, 4, 400))
    assert chosen(values, rule, counts) == pytest.approx(chosen(values.repeat(counts), rule))


def test_isj_still_finds_narrow_groups_under_whole_weights():
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(size=600), rng.normal(8, 0.5, 400))
    assert chosen(values, "isj", rng.integers(1, 5, 1000)) == pytest.approx(chosen(values, "isj"), rel=0.2)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "exponential"])
def test_cv_does_not_follow_rounding_with_any_kernel(kernel):
    values = np.random.default_rng(0).normal(170, 8, 1500)
    expected = chosen(values, "cv", kernel=kernel)
    assert chosen(values.round(), "cv", kernel=kernel) == pytest.approx(expected, rel=0.6)


def test_cv_widens_a_compact_kernel_until_it_reaches_every_rounded_point():
    values = np.append(np.random.default_rng(0).normal(170, 8, 500).round(), 230)[:, None]
    assert np.isfinite(KernelDensity(bandwidth="cv", kernel="epanechnikov").fit(values).leave_one_out_scores()).all()


@pytest.mark.parametrize("rule", ["isj", "cv", "cv_columns"])
@pytest.mark.parametrize("kind", ["both rounded", "one rounded", "zeros in both", "rows of zeros"])
def test_ties_in_two_columns(kind, rule):
    rng = np.random.default_rng(0)
    points = rng.gamma(9, 3, (800, 2))
    tied = {
        "both rounded": points.round(),
        "one rounded": np.column_stack([points[:, 0].round(), points[:, 1]]),
        "zeros in both": zeroed(points, rng, 0.4),
        "rows of zeros": points * (rng.random((800, 1)) < 0.5),
    }[kind]
    assert (np.abs(np.log2(chosen(tied, rule) / chosen(points, rule))) < 1).all()


@pytest.mark.parametrize("rule", ["cv", "cv_columns"])
def test_a_column_of_zeros_and_ones_does_not_narrow_the_others(rule):
    rng = np.random.default_rng(0)
    values = rng.normal(size=800)
    found = chosen(np.column_stack([values, rng.random(800) < 0.3]), rule)
    assert found[0] == pytest.approx(chosen(values, "cv")[0], rel=0.5) and found[1] > 0.1


@pytest.mark.parametrize("rule", ["isj", "cv"])
def test_a_coarse_scale_is_smoothed_over_its_steps(rule):
    assert 0.5 <= chosen(np.random.default_rng(0).binomial(4, 0.6, 2000) * 1.0, rule)[0] <= 1
