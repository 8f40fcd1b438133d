"""The exact sum that evaluates each pair once."""

import numpy as np
import oracle
import pytest

import dmrhbe
from dmrhbe import kernels
from dmrhbe.graph.patterns import bands
from dmrhbe.graph.shards import ShardSet
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.exact.mutual import sum_within
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard

RNG = np.random.default_rng(0)
POINTS = RNG.standard_t(3, (700, 20)) / 5
WEIGHTS = RNG.lognormal(0, 3, 700) * (RNG.random(700) > 0.1)


@pytest.mark.parametrize("tolerance", [0, 1e-3])
@pytest.mark.parametrize("with_own", [False, True])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.3), kernels.Tophat(1.5), kernels.ExpDot(2.0)], ids=repr)
def test_the_parts_add_up_to_the_oracles_sums(kernel, with_own, tolerance):
    shard, rows = Shard(POINTS, np.arange(700), WEIGHTS), np.arange(700)
    summand = summand_of(kernel, column_scale(kernel, 20), shard.largest_norm**2)
    request = Request(summand, 0.1, -np.inf, tolerance, 0, 0)
    parts = [sum_within(shard, with_own, request, part, 3) for part in range(3)]
    found = np.logaddexp2.reduce([part.log2() for part in parts]) * np.log(2)
    truth = oracle.log_density(kernel, POINTS, POINTS, WEIGHTS, None if with_own else rows)
    np.testing.assert_allclose(found - np.log(WEIGHTS.sum() - WEIGHTS * (not with_own)), truth, atol=tolerance or 1e-9)
    assert sum(part.evaluations.sum() for part in parts) < 0.54 * 700**2


@pytest.mark.parametrize("short_of_memory", [False, True])
def test_two_bands_meet_once(short_of_memory, monkeypatch):
    if short_of_memory:
        monkeypatch.setattr(ShardSet, "room", lambda self: 0)
    else:
        monkeypatch.setattr(bands, "BAND_BYTES", 40_000)
    kernel = kernels.Gaussian(0.5)
    found = dmrhbe.build(POINTS, kernel, WEIGHTS, shard_rows=100).outliers(700)
    truth = oracle.log_density(kernel, POINTS, POINTS, WEIGHTS, range(700))
    np.testing.assert_allclose(found.log_value, truth[found.rows], atol=1e-9)
    assert found.report["work"]["evaluations"] < 0.54 * 700**2


@pytest.mark.parametrize("band_bytes", [1 << 30, 200_000], ids=["one band", "several"])
def test_dense_takes_codes_and_redoes_the_rows_that_they_would_spoil(band_bytes, monkeypatch):
    monkeypatch.setattr(bands, "BAND_BYTES", band_bytes)
    points, kernel = np.random.default_rng(1).normal(size=(3000, 64)).astype(np.float32), kernels.Gaussian(4.0)
    points[::100] *= 10
    estimate = dmrhbe.build(points, kernel, shard_rows=500).all_pairs(True, method="dense")
    errors = np.abs(estimate.log_value - oracle.log_density(kernel, points, points, own=range(3000)))
    assert errors[::100].max() < 5e-3
    assert 1e-4 < errors.max() < 0.02
    assert estimate.evaluations.mean() < 0.56 * 3000
