import numpy as np
import pytest

from dmrhbe.accuracy.promise import miss_rates, overshoot, shortfall
from dmrhbe.accuracy.readout import Truth


def truth_of(log_values, log_floor=-np.inf):
    fields = {"value": np.exp(log_values), "log_value": log_values}
    return Truth(fields, log_values, log_floor, np.zeros(len(log_values)))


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


@pytest.mark.parametrize(("lowest", "large"), [(0.3, False), (0.6, True)])
def test_a_large_miss_among_the_lowest_fails_an_audit_that_is_otherwise_clean(lowest, large):
    fair = {"queries": 100, "within_tolerance": 1.0, "errors": [0.01] * 100, "log_truth": list(range(100))}
    assert shortfall({**fair, "lowest": {"errors": [0.0, lowest]}}, 10_000, 0.1, 0.95) == (0, large)


def test_errors_are_relative_where_values_underflow_and_absolute_under_the_floor():
    logs = np.array([-5000.0, 0.0])
    high = truth_of(logs + np.log(1.25)).fields
    np.testing.assert_allclose(truth_of(logs).errors(high), [[0.25, 0.25]])
    np.testing.assert_allclose(truth_of(logs, np.log(2)).errors(high), [[0, 0.125]], atol=1e-12)
