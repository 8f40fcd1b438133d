import numpy as np
import pytest
from made_up import truth_of

from dmrhbe.accuracy.promise import audit, miss_rates, overshoot, shortfall


@pytest.mark.parametrize("queries", [10, 100, 1000, 20_000])
@pytest.mark.parametrize("confidence", [0.8, 0.95, 0.99])
def test_the_rate_aimed_for_seldom_breaks_the_promise(queries, confidence):
    misses = np.random.default_rng(0).binomial(queries // 10, miss_rates(queries, confidence)[0], (20_000, 10))
    allowed = (1 - confidence) * queries + 1e-9
    assert np.mean((misses.sum(axis=1) > allowed) | (misses.max(axis=1) > allowed / 5)) < 0.012


def test_one_hard_tenth_decides():
    errors = np.abs(np.random.default_rng(1).normal(size=(100, 250)))
    truth, rates = truth_of(np.arange(250.0)), (0.025, 0.05)
    assert overshoot(errors, truth, rates) == pytest.approx(2.24, rel=0.05)
    errors[:, :25] *= 3
    assert overshoot(errors, truth, rates) == pytest.approx(3 * 1.96, rel=0.05)


def verdict(fair=(), lowest=(), rtol=0.1, log_floor=-np.inf):
    """Audit 260 random and 32 lowest estimates. All are right, but for the first ones, which have these ratios."""

    def audited(ratios, count):
        truth, factors = np.linspace(-800, -700, count), np.append(ratios, np.ones(count - len(ratios)))
        with np.errstate(divide="ignore"):
            return audit(truth_of(truth, log_floor), truth_of(truth + np.log(factors)).fields, rtol)

    return shortfall({**audited(fair, 260), "lowest": audited(lowest, 32)}, 100_000, rtol, 0.95)


@pytest.mark.parametrize("among", ["fair", "lowest"])
@pytest.mark.parametrize("rtol", [0.001, 0.1, 0.2, 0.3, 0.5, 0.9])
@pytest.mark.parametrize("ratio", [0, 1e-3, 0.09, 11, 1e6])
def test_one_row_that_is_far_off_in_either_direction_fails_the_audit(among, rtol, ratio):
    assert verdict(**{among: [ratio]}, rtol=rtol) == (0, True)


@pytest.mark.parametrize(("rtol", "factor"), [(0.001, 1.01), (0.01, 1.1), (0.1, 2), (0.3, 2), (0.5, 4)])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_large_miss_starts_at_the_same_factor_up_and_down(rtol, factor, sign):
    assert [verdict([factor ** (sign * power)], rtol=rtol).large for power in (0.95, 1.05)] == [False, True]


def test_a_miss_far_under_the_floor_is_none():
    assert verdict([1e-3], [0], log_floor=-790) == (0, False)


def test_too_many_small_misses_fail_it_overall_or_in_one_tenth():
    spread_out = np.ones(260)
    spread_out[::26] = 1.15
    assert verdict(spread_out) == (0, False)
    spread_out[1::26] = 0.85
    assert verdict(spread_out) == pytest.approx((1.5, False))
    assert verdict([1.15] * 8) == (1, False)


def test_errors_are_relative_where_values_underflow_and_absolute_under_the_floor():
    logs = np.array([-5000.0, 0.0])
    high = truth_of(logs + np.log(1.25)).fields
    np.testing.assert_allclose(truth_of(logs).errors(high), [[0.25, 0.25]])
    np.testing.assert_allclose(truth_of(logs, np.log(2)).errors(high), [[0, 0.125]], atol=1e-12)
