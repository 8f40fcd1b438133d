import numpy as np
import oracle
import pytest
from near_copies import copies

from dmrhbe import kernels
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.caps.spectrum import BINS, SLOTS, Layout, spectrum_of
from dmrhbe.summation.directions import Directions
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard


def test_sums_and_picks_follow_the_terms():
    points, kernel, own = copies(20_000), kernels.Gaussian(0.3), np.arange(20)
    summand, log_sums = (
        summand_of(kernel, column_scale(kernel, 48), 0),
        oracle.log_density(kernel, points, points[own], own=own),
    )
    request, log_sums = Request(summand, 0.1, -np.inf, 5e-3, 0.0, 0), log_sums + np.log(len(points) - 1)
    shard = Shard(points, np.arange(len(points)))
    spectrum = spectrum_of(
        shard, 7, request, Layout((0.0,) * 48, (4.0,), (0.0, 8.0)), points[own], own, log_sums / np.log(2)
    ).merged()

    cosines = points[own].astype(float) @ points.T
    terms = np.exp((cosines - 1) / 0.3**2 - log_sums[:, None])
    terms[own, own] = 0
    near = (terms * (cosines > 0.8)).sum(axis=1)
    assert spectrum.sums[:, 72:].sum(axis=1) == pytest.approx(near, rel=2e-3)
    assert spectrum.sums.sum(axis=1) == pytest.approx(1, abs=0.02)
    assert spectrum.points.sum(axis=1) == pytest.approx(len(points), rel=0.02)
    assert spectrum.largest.max(axis=1) == pytest.approx(terms.max(axis=1), rel=2e-3)
    query, point, at = spectrum.picks.T
    assert at * 2 / BINS - 1 == pytest.approx(cosines[query, point - 7], abs=1.1 / BINS)
    assert np.bincount(query, at >= 72) == pytest.approx(near * SLOTS, abs=5)


@pytest.mark.parametrize("filled", [4, 40])
def test_dimension_counts_the_directions_that_points_fill(filled):
    rng = np.random.default_rng(0)
    points = 5 + rng.standard_normal((256, filled)) @ np.linalg.qr(rng.standard_normal((100, filled)))[0].T
    assert Directions.of(points, np.ones(100)).dimension == pytest.approx(filled, rel=0.2)


def test_sites_count_the_places_at_which_vectors_gather():
    assert Directions.of(copies(4000, each=100), np.ones(48)).sites == pytest.approx(40, rel=0.2)
    assert Directions.of(copies(4000, each=1), np.ones(48)).sites > 4000
