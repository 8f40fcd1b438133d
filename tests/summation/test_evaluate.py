"""`sum_all` and `sum_draws` against the oracle."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_ndtr

from dmrhbe import kernels
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.summation.coding import Coding
from dmrhbe.summation.evaluate import Draws, Segments, sum_all, sum_draws
from dmrhbe.summation.precision import CAREFUL, CODED, FAST, STABLE, Precision
from dmrhbe.summation.shard import Shard, norms_of
from dmrhbe.summation.sums import SQUARES, TOTAL, VARIANCE

LOOSE = 1e-3  # a tolerance that allows float32
SMOOTH = [
    kernels.Gaussian(0.7),
    kernels.Exponential(0.4),
    kernels.StudentT(0.6, 2.5),
    kernels.ExpDot(-1.5),
    kernels.Logistic(3),
    kernels.InversePolynomial(9, 2.5),
    kernels.LogConvex(lambda s: np.sqrt(1 + s**2) - s / 3),
    kernels.LogConvex(lambda s: -log_ndtr(s)),  # by a spline
]
COMPACT = [kernels.Tophat(1.3), kernels.Epanechnikov(1.3), kernels.Linear(1.3), kernels.Cosine(1.3)]
CASES = [(kernel, tolerance) for kernel in SMOOTH for tolerance in (0, LOOSE)] + [(k, LOOSE) for k in COMPACT]
every_kernel = pytest.mark.parametrize(("kernel", "tolerance"), CASES, ids=lambda x: type(x).__name__ if x else "0")


def cloud(n, d, seed=0, dtype=np.float64):
    return (np.random.default_rng(seed).normal(size=(n, d)) / np.sqrt(d)).astype(dtype)


def prepared(kernel, points, queries, weights=None, values=None, gradient=False):
    shard = Shard(points, np.arange(len(points)), weights)
    limit = shard.largest_norm * float(norms_of(queries).max(initial=0))
    summand = summand_of(kernel, column_scale(kernel, points.shape[1]), limit, values is not None, gradient)
    if gradient and not summand.radial:
        values = points
    return shard if values is None else shard.times(values), summand


def every_block(n, m, span=16):
    """Uneven segments, of which each query draws every block, in its own order."""
    rng = np.random.default_rng(1)
    start = np.unique([0, min(1, n - 1), n // 7, n // 2])
    segments = Segments.of(rng.permutation(n), start, np.diff([*start, n]), span)
    key = np.concatenate([rng.permutation(segments.first_key[-1]) for _ in range(m)]).astype(np.int32)
    segment = (np.searchsorted(segments.first_key, key, side="right") - 1).astype(np.int32)
    ones = np.ones(len(key), np.float32)
    return segments, Draws(np.repeat(np.arange(m, dtype=np.int32), len(key) // m), segment, key, ones, ones)


def both_ways(shard, summand, queries, tolerance, own=None):
    own = np.full(len(queries), -1, np.int32) if own is None else own
    yield sum_all(shard, summand, queries, own, tolerance)
    yield sum_draws(shard, summand, queries, own, tolerance, *every_block(len(shard), len(queries)))


def totals(points, weights, own):
    weights = np.ones(len(points)) if weights is None else weights
    return weights.sum() - (0 if own is None else np.where(own >= 0, weights[own], 0))


def check(kernel, points, queries, tolerance, weights=None, own=None):
    truth = oracle.log_density(kernel, points, queries, weights, own) + np.log(totals(points, weights, own))
    for sums in both_ways(*prepared(kernel, points, queries, weights), queries, tolerance, own):
        assert_allclose(sums.log2() * np.log(2), truth, atol=tolerance or 1e-9, rtol=1e-14)
        assert_array_equal(sums.table[:, VARIANCE], 0)
        assert_array_equal(sums.evaluations, len(points))
    return truth


def check_vectors(kernel, points, queries, tolerance, weights=None, own=None, values=None):
    shard, summand = prepared(kernel, points, queries, weights, values, gradient=values is None)
    if values is None:
        truth, norms = oracle.gradient(kernel, points, queries, weights, own)
    else:
        truth, norms = oracle.value_mean(kernel, points, queries, values, weights, own)
    for sums in both_ways(shard, summand, queries, tolerance, own):
        unit = np.exp2(sums.table[:, 0]) / totals(points, weights, own)
        found = sums.vectors * unit[:, None] * (summand.scale if summand.from_query else 1)
        assert np.all(np.linalg.norm(found - truth, axis=1) <= (tolerance or 1e-7) * norms)


def modes(kernel, points, queries, tolerance):
    return Precision(*prepared(kernel, points, queries), queries, np.zeros(len(queries), np.int32), tolerance).modes


def weighted_case(d, dtype=np.float64):
    points, rng = cloud(203, d, dtype=dtype), np.random.default_rng(2)
    weights = rng.lognormal(0, 2, 203) * (rng.random(203) < 0.5)
    own = np.where(np.arange(27) % 3, np.arange(27) * 7, -1).astype(np.int32)
    return points, np.concatenate([points[::7][:20], cloud(7, d, 3, dtype)]), weights, own


@every_kernel
def test_weighted_sums_that_leave_a_row_out(kernel, tolerance):
    points, queries, weights, own = weighted_case(19)
    check(kernel, points, queries, tolerance, weights, own)
    assert np.all(modes(kernel, points, queries, tolerance) == CAREFUL) == (tolerance == 0 or kernel in COMPACT)


@every_kernel
def test_gradients(kernel, tolerance):
    points, queries, weights, own = weighted_case(19)
    check_vectors(kernel, points, queries, tolerance, weights, own)


@pytest.mark.parametrize("tolerance", [0, LOOSE])
@pytest.mark.parametrize(("k", "dtype"), [(1, "f8"), (3, "f4"), (37, "f8")])
def test_signed_values(k, dtype, tolerance):
    points, queries, weights, own = weighted_case(19, np.float32)
    values = cloud(len(points), k, 4, dtype) * (np.arange(len(points)) % 5 > 0)[:, None]
    for kernel in kernels.Gaussian(0.7), kernels.ExpDot(2):
        check_vectors(kernel, points, queries, tolerance, weights, own, values)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("d", [1, 2, 7, 15, 16, 17, 75, 784, 2000])
def test_any_number_of_columns(d, dtype):
    points, queries = cloud(150, d, 0, dtype), cloud(11, d, 1, dtype)
    for tolerance in 0, LOOSE:
        check(kernels.Gaussian(np.linspace(0.3, 0.5, d)), points, queries, tolerance)
    check(kernels.ExpDot(4), points, queries, LOOSE)
    check_vectors(kernels.Gaussian(np.linspace(0.3, 0.5, d)), points, queries, LOOSE)


@pytest.mark.parametrize("n", [1, 2, 15, 16, 17, 33, 65, 4099])
def test_any_number_of_points_and_queries(n):
    for m in (*range(1, 18), 70):
        check(kernels.Gaussian(0.5), cloud(n, 3), cloud(m, 3, 1), LOOSE)
    check_vectors(kernels.Gaussian(0.5), cloud(n, 3), cloud(133, 3, 1), LOOSE)


def test_no_queries_and_no_draws():
    points, own = cloud(40, 3), np.full(2, -1, np.int32)
    shard, summand = prepared(kernels.Gaussian(1), points, points, gradient=True)
    assert sum_all(shard, summand, points[:0], own[:0], LOOSE).vectors.shape == (0, 3)
    segments, draws = every_block(40, 2)
    sums = sum_draws(shard, summand, points[:2], own, LOOSE, segments, draws.first(0))
    assert_array_equal(sums.log2(), -np.inf)
    assert_array_equal(sums.evaluations, 0)


def test_the_sum_of_squares():
    points, queries, weights, _ = weighted_case(5)
    truth = oracle.density(kernels.Gaussian(0.1 / np.sqrt(2)), points, queries, weights**2) * np.sum(weights**2)
    for sums in both_ways(*prepared(kernels.Gaussian(0.1), points, queries, weights), queries, 0):
        assert_allclose(np.exp2(sums.log2(SQUARES)), truth, rtol=1e-9)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_one_batch_in_all_three_precisions(dtype):
    points = np.concatenate([cloud(n, 20) + shift for n, shift in ((90, 0), (20, 40), (20, 1e5))]).astype(dtype)
    queries = points[::2] + cloud(65, 20, 1, dtype) / 4
    assert set(modes(kernels.Gaussian(0.5), points, queries, LOOSE)) == {FAST, STABLE, CAREFUL}
    check(kernels.Gaussian(0.5), points, queries, LOOSE, own=np.arange(65, dtype=np.int32) * 2)
    check_vectors(kernels.Gaussian(0.5), points, queries, LOOSE, values=cloud(130, 2))


@pytest.mark.parametrize("d", [2, 16, 784])
@pytest.mark.parametrize("kernel", SMOOTH[:3], ids=lambda kernel: type(kernel).__name__)
def test_rounding_stays_within_the_tolerance_at_every_distance_from_the_origin(kernel, d):
    """Lone pairs, so that no errors average out. Most queries lie at 0, which puts the origin there."""
    points = cloud(150, d) * np.geomspace(1, 1e5, 150)[:, None]
    queries = np.concatenate([np.zeros((200, d)), points + cloud(150, d, 1)])
    check(kernel, points.astype(np.float32), queries.astype(np.float32), LOOSE)


@pytest.mark.parametrize("tolerance", [0, LOOSE])
class TestHardInputs:
    @pytest.mark.parametrize(("offset", "dtype"), [(1e4, "f4"), (1e8, "f8")])
    def test_far_from_zero(self, offset, dtype, tolerance):
        point = np.full((1, 1), offset, dtype)
        assert check(kernels.Gaussian(1), point, point + 1, tolerance) == -0.5
        points = (cloud(99, 20) + offset).astype(dtype)
        check(kernels.Gaussian(np.linspace(0.3, 0.5, 20)), points, points[:9] + 0.125, tolerance)

    def test_clusters_far_apart(self, tolerance):
        points = np.concatenate([cloud(30, 3), cloud(60, 3) + 1e10])
        check(kernels.Gaussian(0.3), points, points + 0.1, tolerance)

    @pytest.mark.parametrize("distance", [30, 1e3, 1e15])
    def test_a_far_query_is_finite(self, distance, tolerance):
        points = cloud(99, 20, dtype=np.float32)
        for queries in points[:3] + distance / np.sqrt(20), np.concatenate([points[:9], points[:1] + distance]):
            for kernel in SMOOTH[:3]:
                assert np.isfinite(check(kernel, points, queries, tolerance)).all()

    def test_many_columns(self, tolerance):
        points = cloud(5000, 2000, dtype=np.float32) * 45
        assert check(kernels.Gaussian(1), points, points[:2] * 0.01, tolerance).max() < -800

    @pytest.mark.parametrize("unit", [1e-200, 1e-25, 1e25, 1e200])
    def test_any_unit_of_length(self, unit, tolerance):
        check(kernels.Gaussian(0.4 * unit), cloud(50, 3) * unit, cloud(9, 3, 1) * unit, tolerance)

    @pytest.mark.parametrize("length", [0, 1e-20, 12, 40, 1e3])
    def test_large_and_small_logits(self, length, tolerance):
        points = cloud(99, 30, dtype=np.float32) * np.float32(length)
        for kernel in kernels.ExpDot(), kernels.Logistic():
            check(kernel, points, np.concatenate([points[:9], -points[:9]]), tolerance)
            check(kernel, np.abs(points), -np.abs(points[:9]), tolerance)

    def test_weights_of_any_size(self, tolerance):
        points = cloud(99, 3)
        for weights in np.geomspace(1e-300, 1e300, 99), np.full(99, 1e-300), np.arange(99.0) == 98:
            check(kernels.Gaussian(0.3), points, points[:9], tolerance, weights * 1.0)

    def test_terms_that_keep_rising(self, tolerance):
        points = np.linspace(-36, 0, 3000)[:, None]
        check(kernels.Gaussian(1), points, np.linspace(-36, 1, 21)[:, None], tolerance)
        check_vectors(kernels.Gaussian(1), points, np.linspace(-36, 1, 21)[:, None], tolerance)

    def test_only_the_own_row_of_identical_points_is_left_out(self, tolerance):
        points, own = np.ones((40, 2)), np.arange(40, dtype=np.int32)
        assert_allclose(np.exp(check(kernels.Exponential(1), points, points, tolerance, own=own)), 39)

    def test_a_query_on_a_cusp_feels_no_pull_from_it(self, tolerance):
        points = cloud(40, 3, dtype=np.float32)
        for queries in points, points.astype(np.float64):
            check_vectors(kernels.Exponential([0.3, 0.7, 1.1]), points, queries, tolerance)

    def test_formulas_that_float32_cannot_hold(self, tolerance):
        points = cloud(50, 20, dtype=np.float32)
        check(kernels.StudentT(1000, 1e6), points, points[:9], tolerance)
        check(
            kernels.LogConvex(lambda s: np.log(np.exp(s * 150) + np.exp(s * 160))), -abs(points), abs(points), tolerance
        )
        check(kernels.LogConvex(lambda s: (s + 1e5) - 1e5), points, points[:9], tolerance)


@pytest.mark.parametrize("kernel", COMPACT, ids=lambda kernel: type(kernel).__name__)
def test_the_edge_of_a_compact_kernel(kernel):
    queries = 1.3 * np.array([[0], [1 - 1e-9], [1], [1 + 1e-9], [-1], [1e6]])
    assert np.isfinite(check(kernel, np.zeros((1, 1)), queries, 1e-6)).tolist() == [1, 1, 0, 0, 0, 0]
    grid = np.mgrid[:9, :9].reshape(2, -1).T.astype(np.float32)
    check(type(kernel)(3), grid, grid, LOOSE)


def test_the_callers_arrays_may_be_read_only():
    arrays = weighted_case(19)
    for array in arrays:
        array.flags.writeable = False
    check(kernels.Gaussian(1), *arrays[:2], LOOSE, *arrays[2:])


def systematic(segments, owed, rng):
    """One query's draws: so many blocks of each segment on average, rounded by one random offset."""
    blocks = np.diff(segments.first_key)
    taken = np.diff(np.floor(np.concatenate([[0], np.cumsum(owed)]) + rng.random())).astype(int)
    segment = np.repeat(np.arange(len(owed)), taken)
    block = (rng.integers(blocks)[segment] + np.arange(len(segment))) % blocks[segment]
    return segment, segments.first_key[segment] + block, (blocks / owed)[segment], np.minimum(owed, 1)[segment]


@pytest.mark.parametrize(("owed", "span"), [(0.25, 16), (1, 16), (3, 16), (1, 64)])
@pytest.mark.parametrize("vector", [False, True])
def test_draws_are_unbiased_and_report_their_variance(owed, span, vector):
    rng, n, repeats = np.random.default_rng(5), 8000, 1500
    points, weights, queries = cloud(n, 4), rng.gamma(2, size=n), np.full((repeats, 4), 0.3)
    segments = Segments.of(rng.permutation(n), np.arange(0, n, 125), np.full(64, 125), span)
    each = [systematic(segments, np.full(64, owed), rng) for _ in range(repeats)]
    query = np.repeat(np.arange(repeats, dtype=np.int32), [len(drawn[0]) for drawn in each])
    columns = (
        np.concatenate(column).astype(kind) for column, kind in zip(zip(*each, strict=True), "iiff", strict=True)
    )
    shard, summand = prepared(kernels.Gaussian(0.5), points, queries, weights, cloud(n, 3, 1) if vector else None)
    own = np.full(repeats, -1, np.int32)

    def estimates(sums):
        return (sums.vectors if vector else sums.table[:, 1:2]) * np.exp2(sums.table[:, :1])

    sums = sum_draws(shard, summand, queries, own, LOOSE, segments, Draws(query, *columns))
    found, truth = estimates(sums), estimates(sum_all(shard, summand, queries[:1], own[:1], 0))
    assert np.all(np.abs(found.mean(axis=0) - truth) < 4 * found.std(axis=0) / np.sqrt(repeats))
    # A segment has few blocks and one shuffle, so the observed variance is itself good to about a fifth.
    ratio = np.exp2(sums.log2(VARIANCE)).mean() / found.var(axis=0).sum()
    assert 0.7 < ratio < (5 if vector and owed < 1 else 1.45)  # thin draws of vectors report an upper bound


@pytest.mark.parametrize("values", [False, True], ids=["density", "values"])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.4), kernels.StudentT(0.4, 3), kernels.ExpDot(4)], ids=repr)
def test_codes_stay_within_what_they_are_allowed(kernel, values):
    points, rng = cloud(700, 45, dtype=np.float32), np.random.default_rng(1)
    weights, own = rng.lognormal(size=700), np.arange(100, dtype=np.int32)
    shard, summand = prepared(kernel, points, points, weights, rng.random((700, 3)) if values else None)
    asked, coding = (shard, summand, points[:100], own, LOOSE), Coding(0.08, 0)
    exact = sum_all(*asked)
    for sums in sum_all(*asked, coding), sum_draws(*asked, *every_block(700, 100), coding):
        errors = (sums.log2() - exact.log2()) * np.log(2)
        assert 1e-4 < errors.std() < 0.02
        assert abs(errors.mean()) < 0.005
        assert_allclose(sums.vectors / sums.table[:, [TOTAL]], exact.vectors / exact.table[:, [TOTAL]], atol=0.03)


def test_only_the_queries_that_codes_would_spoil_take_float32():
    points = cloud(300, 64, dtype=np.float32)
    queries = points[:40] * np.float32([1, 30]).repeat([35, 5])[:, None]
    shard, summand = prepared(kernels.Gaussian(0.5), points, queries)
    modes = Precision(shard, summand, queries, np.full(40, -1, np.int32), 5e-3, Coding(0.03, 0)).modes
    assert_array_equal(modes == CODED, np.arange(40) < 35)
