"""The estimator of `caps`, driven by hand with a fixed design."""

import numpy as np
import oracle
import pytest
from near_copies import KERNELS, copies, scattered, unit

from dmrhbe import kernels
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.caps.design import Design, Resolution
from dmrhbe.methods.caps.hashing import Hashing
from dmrhbe.methods.caps.keys import keys_of
from dmrhbe.methods.caps.sweep import sweep_tables
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Askers, Shard
from dmrhbe.summation.sums import Sums

TOWARD = Design((24,), (Resolution(1.0, 15, 2, 1, 6), Resolution(0.25, 5, 2, 1, 1)), 8.0)
BOTH_WAYS = Design((24,), (Resolution(1.0, 15, 2, 1, 5), Resolution(1.0, 15, 2, -1, 5)), 8.0)
RINGED = Design((60, 12, 1), (Resolution(1.0, 15, 2, 1, 6),), 8.0, (1.0, 1.13))


def request_for(kernel, points, tolerance=1e-2, width=0, **vector):
    summand = summand_of(kernel, column_scale(kernel, points.shape[1]), 1.4, **vector)
    return Request(summand, 0.3, -np.inf, tolerance, 0.0, 0, width=width)


def family_for(points, design, seed):
    return Hashing(seed, design, (0.0,) * points.shape[1])


def shards_of(points, weights=None, cuts=()):
    runs = np.split(np.arange(len(points)), cuts)
    return [Shard(points[rows], rows, None if weights is None else weights[rows]) for rows in runs]


def query(hashing, request, shards, queries, parts=1):
    scale, total = request.summand.scale, Sums.zeros(len(queries), request.width)
    askers = Askers(queries, keys_of(hashing, scale, queries, -1 - np.arange(len(queries))), np.full(len(queries), -1))
    for shard in shards:
        keys = keys_of(hashing, scale, shard.points, shard.rows)
        for part in range(parts):
            total.add(np.arange(len(queries)), sweep_tables(hashing, request, askers, shard, keys, part, parts))
    return total


def all_pairs(hashing, request, shard, with_own=False):
    keys = keys_of(hashing, request.summand.scale, shard.points, shard.rows)
    return sweep_tables(hashing, request, Askers(shard.points, keys, shard.rows, with_own), shard, keys)


def assert_unbiased(ratios, precision):
    """Of (seeds, queries): within 4 standard errors, where 4 standard errors are under `precision`."""
    error = 4 * ratios.mean(axis=1).std() / np.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < error < precision
    assert ratios.std() > 0.02  # it did sample


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_unbiased_over_seeds_with_weights_and_uneven_shards(kernel):
    points, queries = scattered(3000, 64)
    weights = np.random.default_rng(1).uniform(0, 2, len(points)) * (np.arange(len(points)) % 7 > 0)
    request, shards = request_for(kernel, points), shards_of(points, weights, [2500])
    logs = [query(family_for(points, BOTH_WAYS, seed), request, shards, queries, 2).log2() for seed in range(48)]
    assert_unbiased(np.exp2(logs) / weights.sum() / oracle.density(kernel, points, queries, weights), 0.025)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-2), (np.float64, 0.0)])
@pytest.mark.parametrize("with_own", [False, True])
def test_pairs_summed_for_both_points_are_unbiased(dtype, tolerance, with_own):
    points, kernel, rows = copies(1000, 24, noise=0.6).astype(dtype), kernels.Gaussian(0.4), np.arange(0, 1000, 4)
    points[1::50] = points[::50]  # a duplicate counts, though the point itself may not
    weights = np.random.default_rng(1).uniform(0.5, 2, len(points))
    request, (shard,) = request_for(kernel, points, tolerance), shards_of(points, weights)
    logs = [all_pairs(family_for(points, TOWARD, seed), request, shard, with_own).log2()[rows] for seed in range(48)]
    truth = oracle.density(kernel, points, points[rows], weights, None if with_own else rows)
    assert_unbiased(np.exp2(logs) / (weights.sum() - weights[rows] * (not with_own)) / truth, 0.025)


@pytest.mark.parametrize("with_own", [False, True])
def test_annuli_with_rates_of_their_own_are_unbiased(with_own):
    points, kernel, rows = scattered(1200, 20)[0], kernels.ExpDot(4), np.arange(0, 1200, 6)
    request, (shard,) = request_for(kernel, points), shards_of(points)
    logs = [all_pairs(family_for(points, RINGED, seed), request, shard, with_own).log2()[rows] for seed in range(48)]
    truth = oracle.density(kernel, points, points[rows], own=None if with_own else rows)
    assert_unbiased(np.exp2(logs) / (len(points) - (not with_own)) / truth, 0.025)


@pytest.mark.parametrize("parts", [1, 3])
def test_a_pair_that_collides_in_many_tables_counts_once(parts):
    """Each query has one term that matters, and meets it about twenty times. Twice would double the sum."""
    points = unit(np.random.default_rng(0).standard_normal((300, 64)))
    queries, kernel = unit(points + 0.1 * points[::-1]), kernels.Gaussian(0.1)
    hashing, request = (
        family_for(points, Design((4,), (Resolution(1.0, 15, 2, 1, 32),)), 0),
        request_for(kernel, points),
    )
    held, asked = (keys_of(hashing, request.summand.scale, x, np.arange(300)).held[:, 1:] for x in (points, queries))
    assert ((held == asked) & (held > 0)).sum(axis=1).min() > 5
    sums = query(hashing, request, shards_of(points), queries, parts)
    assert np.exp2(sums.log2()) / 300 == pytest.approx(oracle.density(kernel, points, queries), rel=2e-3)
    both = np.r_[points, queries]
    sums = all_pairs(hashing, request, *shards_of(both))
    assert np.exp2(sums.log2()) / 599 == pytest.approx(oracle.density(kernel, both, both, own=range(600)), rel=2e-3)


@pytest.mark.parametrize("design", [TOWARD, BOTH_WAYS], ids=["toward", "both ways"])
def test_the_chance_of_colliding_at_all_matches_monte_carlo(design):
    seeds, cosines = 2000, np.linspace(-1, 1, 11)
    vectors = np.column_stack([cosines, np.sqrt(1 - cosines**2), 0 * cosines])[[*range(11), 10]]
    met = np.zeros(11)
    for seed in range(seeds):
        keys = keys_of(family_for(vectors, design, seed), np.ones(3), vectors, np.arange(12))
        met += ((keys.held[:11] == keys.asked[11]) & (keys.held[:11] > 0)).any(axis=1)
    chance = design.weights(10)[0].chance[:11]
    assert np.all(np.abs(met / seeds - chance) <= 4 * np.sqrt(chance * (1 - chance) / seeds) + 1 / seeds)


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.4), kernels.ExpDot(5)], ids=str)
@pytest.mark.parametrize("gradient", [False, True])
def test_vector_sums_are_unbiased(kernel, gradient):
    points, queries = scattered(2000, 32)
    values = points if gradient else points[:, :3] + [1, 0, -0.5]
    request = request_for(kernel, points, width=values.shape[1], values=not gradient, gradient=gradient)
    shards = [each if request.summand.from_query else each.times(values) for each in shards_of(points)]
    truth, norms = (
        oracle.gradient(kernel, points, queries) if gradient else oracle.value_mean(kernel, points, queries, values)
    )
    runs = [query(family_for(points, TOWARD, seed), request, shards, queries) for seed in range(60)]
    estimates = np.array([run.vectors * np.exp2(run.table[:, :1]) for run in runs]) / len(points)
    estimates *= request.summand.scale if gradient else 1
    assert_unbiased(np.einsum("sqk,qk->sq", estimates, truth) / np.square(truth).sum(axis=1), 0.04)
    assert np.all(np.linalg.norm(estimates.mean(axis=0) - truth, axis=1) < 0.15 * norms)


def test_error_falls_with_work_down_to_the_exact_sum():
    (points, queries), kernel = scattered(8000, 64, d=32), KERNELS[0]
    request, truth = request_for(kernel, points), oracle.density(kernel, points, queries)
    runs = [query(family_for(points, TOWARD.scaled(x), 0), request, shards_of(points), queries) for x in (1, 6, 24)]
    errors = [np.sqrt(np.mean((np.exp2(run.log2()) / len(points) / truth - 1) ** 2)) for run in runs]
    assert errors[0] > 2 * errors[1] > 0.01
    assert errors[2] < 1e-4


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.5), kernels.ExpDot(3)], ids=str)
def test_zero_vectors_and_norms_over_six_orders_of_magnitude(kernel):
    rng = np.random.default_rng(0)
    points, queries = (unit(rng.standard_normal((n, 12))) * 10 ** rng.uniform(-6, 0, (n, 1)) for n in (4000, 64))
    points[:1500], queries[0] = 0, 0
    request, shards = request_for(kernel, points), shards_of(points)
    logs = [query(family_for(points, TOWARD, seed), request, shards, queries).log2() for seed in range(32)]
    assert_unbiased(np.exp2(logs) / len(points) / oracle.density(kernel, points, queries), 0.02)
