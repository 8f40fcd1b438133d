"""The exact collision probabilities, against the hashes drawn by their definition and against the stored tables."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval

from dmrhbe.methods.caps.collision import CapHash, Scheme, caps_to_cover, distance_sensitive, squared_weights
from dmrhbe.methods.median_of_means import resolutions
from dmrhbe.methods.median_of_means.geometry import Annulus, Geometry
from dmrhbe.methods.median_of_means.hash_tiles import BITS, MAX_DEPTH, MIN_COSINE
from dmrhbe.methods.median_of_means.tables import build_tables, normals, query_keys
from dmrhbe.summation.shard import Shard

COSINES = np.array([-1, -0.9, -0.45, 0, 0.45, 0.9, 1])
POINTS = np.column_stack([COSINES, np.sqrt(1 - COSINES**2), 0 * COSINES])
QUERY = np.array([[1.0, 0, 0]])


def assert_frequencies(hits, trials, probability):
    """Within 4.5 standard errors."""
    assert np.all(np.abs(hits - trials * probability) <= 4.5 * np.sqrt(trials * probability * (1 - probability)) + 1)


SCHEMES = [
    *(Scheme((CapHash(t, m, sign),)) for t, m in [(0.1, 1), (0.5, 7), (1, 3), (1.5, 40)] for sign in (1, -1)),
    *(distance_sensitive(t, gamma * t, miss=0.2) for t, gamma in [(0.3, 1), (1, 0.25), (0.25, 3)]),
    distance_sensitive(0.8, 0, miss=0.1, keep=0.4),
    distance_sensitive(0, 0.8, miss=0.1, keep=0.4),
    Scheme(distance_sensitive(0.3, 0, miss=0.1).hashes * 3, keep=0.9**3),
]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_probability_matches_monte_carlo(scheme):
    rng, trials = np.random.default_rng(0), 4000
    hits = sum(scheme.collide(POINTS, QUERY, rng)[0].astype(int) for _ in range(trials))
    assert_frequencies(hits, trials, scheme.probability(COSINES))


def test_one_cap_through_the_origin_is_a_hemisphere():
    assert CapHash(0, 1).probability(COSINES) == pytest.approx(0.5 - np.arccos(COSINES) / (2 * np.pi), abs=1e-12)


@pytest.mark.parametrize("threshold", [0.2, 1, 2.5])
def test_enough_caps_cover_the_sphere(threshold):
    assert CapHash(threshold, caps_to_cover(threshold, 0.01)).probability(1.0) > 0.99


def test_probability_rises_with_the_cosine():
    assert np.all(np.diff(CapHash(1.5, 40).probability(np.linspace(-0.8, 1, 200))) > 0)


def test_squared_weights_are_a_partition_of_unity():
    weights = squared_weights(np.array([[1e-200, 0.3], [2e-200, 0.0]]))
    assert weights == pytest.approx(np.array([[0.2, 1], [0.8, 0]]))


@pytest.mark.parametrize(("degree", "error"), [(12, 1e-5), (24, 1e-9)])
def test_the_tile_s_polynomial_is_the_exact_probability(degree, error):
    cosines = np.linspace(MIN_COSINE, 1, 5000)
    fitted = polyval(2 * np.sqrt((1 - cosines) / (1 - MIN_COSINE)) - 1, resolutions.series(degree))
    assert fitted == pytest.approx(resolutions.BASE.probability(cosines), rel=error)


@pytest.mark.parametrize(("toward", "away"), [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
def test_stored_tables_collide_as_the_scheme_says(toward, away):
    trials, depth, thinning = 40_000, 2, 3
    shard, members = Shard(5 * POINTS, np.arange(len(POINTS))), np.arange(len(POINTS), dtype=np.int32)
    vectors, geometry = normals(0, trials, depth, 3), Geometry(np.zeros(3), np.ones(3), ())
    tables = build_tables(shard, geometry, Annulus(members, 5, 5, np.empty(0)), vectors, depth, thinning, seed=1)
    keys = query_keys(QUERY.astype(np.float32), vectors, np.array([trials]), np.array([depth]))[:, :, 0].astype(int)

    bucket, in_caps = np.zeros(trials, int), np.ones(trials, bool)
    for place in range(toward + away):
        digit = keys[:, int(place >= toward)] >> BITS * (MAX_DEPTH - 1 - place) & 7
        bucket, in_caps = 8 * bucket + digit, in_caps & (digit < 7)
    width = 8 ** (depth - toward - away)
    begin, end = (tables.starts[np.arange(trials), (bucket + i) * width, None] for i in (0, 1))
    entry = np.arange(tables.rows.shape[1])
    hits = np.bincount(tables.rows[(begin <= entry) & (entry < end) & in_caps[:, None]], minlength=len(POINTS))
    base = resolutions.BASE.probability
    assert_frequencies(hits, trials, base(COSINES) ** toward * base(-COSINES) ** away / thinning)
