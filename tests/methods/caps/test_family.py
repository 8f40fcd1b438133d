"""The caps family, driven by hand at a fixed effort, and through an index."""

import numpy as np
import oracle
import pytest
from dask.sizeof import sizeof
from distributed import Client

import dmrhbe
from dmrhbe import kernels
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.caps import Caps
from dmrhbe.methods.caps.geometry import ANNULI
from dmrhbe.methods.caps.sampling import PIECE
from dmrhbe.methods.family import Request, Site
from dmrhbe.methods.local import answer
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.uniform import Uniform

D = 12
KERNELS = [
    kernels.Gaussian(0.4),
    kernels.Exponential(0.17),
    kernels.StudentT(0.4, 3),
    kernels.ExpDot(5),
    kernels.Logistic(-4),
    kernels.InversePolynomial(2.2, 6),
    kernels.LogConvex(lambda s: 6 * s * s),
]


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def scattered(n, m, d=D, neighbours=12, spread=0.15, seed=0):
    """Points near the unit sphere, with a few close to each query and to its opposite."""
    rng = np.random.default_rng(seed)
    queries = unit(rng.standard_normal((m, d)))
    close = np.repeat(np.r_[queries, -queries], neighbours, axis=0)
    close = unit(close + rng.uniform(0, 0.6, (len(close), 1)) * unit(rng.standard_normal(close.shape)))
    points = np.r_[close, unit(rng.standard_normal((n - len(close), d)))]
    return rng.permutation(points * rng.uniform(1 - spread, 1 + spread, (n, 1))), queries


class Rig:
    """Shards and queries, for any family at any effort."""

    def __init__(self, kernel, points, queries, weights=None, cuts=(), values=None, gradient=False, own=None):
        rows, scale = np.split(np.arange(len(points)), cuts), column_scale(kernel, points.shape[1])
        limit = np.linalg.norm(points, axis=1).max() * np.linalg.norm(queries, axis=1).max()
        self.summand = summand_of(kernel, scale, limit, values=values is not None, gradient=gradient)
        self.width = points.shape[1] if gradient else 0 if values is None else values.shape[1]
        values = points if gradient and not self.summand.radial else values
        self.shards = [Shard(points[some], some, None if weights is None else weights[some]) for some in rows]
        self.shards = [shard if values is None else shard.times(values[shard.rows]) for shard in self.shards]
        self.mass = len(points) if weights is None else weights.sum()
        self.batch = Batch.of(queries) if own is None else Batch(queries, *np.array([0 * own, own], np.int32))

    def tables(self, family):
        sizes = tuple(map(len, self.shards))
        sites = [Site(i, sizes, self.summand.radial, self.summand.scale, 7) for i in range(len(sizes))]
        return [family.build(shard, site) for shard, site in zip(self.shards, sites, strict=True)]

    def sums(self, seed, effort=1.0, rtol=0.3, tolerance=1e-2, family=None):
        family = family or Caps(seed)
        request = Request(self.summand, rtol, -np.inf, tolerance, effort, seed, width=self.width)
        return answer(family, self.shards, self.tables(family), list(map(len, self.shards)), self.batch, request)

    def density(self, seed, **options):
        return np.exp2(self.sums(seed, **options).log2()) / self.mass

    def vectors(self, seed):
        sums = self.sums(seed)
        return sums.vectors * np.exp2(sums.table[:, :1]) / self.mass


def assert_unbiased(ratios, precision):
    """Of (seeds, queries): within 4 standard errors, where 4 standard errors are under `precision`."""
    error = 4 * ratios.mean(axis=1).std() / np.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < error < precision
    assert ratios.std() > 0.02  # it did sample


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_unbiased_over_seeds_with_weights_and_uneven_shards(kernel):
    points, queries = scattered(8000, 96)
    weights = np.random.default_rng(1).uniform(0, 2, len(points)) * (np.arange(len(points)) % 7 > 0)
    rig, truth = Rig(kernel, points, queries, weights, cuts=[7000]), oracle.density(kernel, points, queries, weights)
    assert_unbiased(np.array([rig.density(seed) for seed in range(24)]) / truth, 0.025)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-2), (np.float64, 0.0)])
def test_unbiased_where_duplicates_hold_the_sum_and_one_is_left_out(dtype, tolerance):
    points, queries = scattered(16_000, 128, d=32, neighbours=0, spread=0)
    points[: 10 * 128] = np.tile(queries, (10, 1))
    points, kernel, own = (points + 3).astype(dtype), kernels.Gaussian(0.3), np.arange(128)
    rig, truth = Rig(kernel, points, points[own], own=own), oracle.density(kernel, points, points[own], own=own)
    assert_unbiased(np.array([rig.density(seed, tolerance=tolerance) for seed in range(16)]) / truth, 0.025)


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.4), kernels.ExpDot(5)], ids=str)
@pytest.mark.parametrize("gradient", [False, True])
def test_vector_sums_are_unbiased(kernel, gradient):
    points, queries = scattered(10_000, 32)
    values = None if gradient else points[:, :3] + [1, 0, -0.5]
    rig = Rig(kernel, points, queries, values=values, gradient=gradient)
    truth, norms = (
        oracle.gradient(kernel, points, queries) if gradient else oracle.value_mean(kernel, points, queries, values)
    )
    estimates = np.array([rig.vectors(seed) for seed in range(40)]) * (rig.summand.scale if gradient else 1)
    scores = (estimates.mean(axis=0) - truth) / (estimates.std(axis=0, ddof=1) / np.sqrt(40))
    assert np.mean(scores**2) < 1.6
    assert np.all(np.linalg.norm(estimates.mean(axis=0) - truth, axis=1) < 0.15 * norms)


def test_error_falls_with_effort_down_to_the_exact_sum():
    points, queries = scattered(40_000, 64, d=32)
    rig, truth = Rig(KERNELS[0], points, queries), oracle.density(KERNELS[0], points, queries)
    errors = [np.sqrt(np.mean((rig.density(0, effort=effort) / truth - 1) ** 2)) for effort in (0.5, 4, 32, 1e5)]
    assert errors[0] > 1.8 * errors[1] > 1.8**2 * errors[2]
    assert errors[3] < 1e-5


def test_reported_variance_is_the_measured_one():
    points, queries = scattered(20_000, 128, d=32)
    rig, truth = Rig(KERNELS[0], points, queries), oracle.density(KERNELS[0], points, queries)
    runs = [rig.sums(seed, effort=3) for seed in range(6)]
    measured = np.mean([(np.exp2(run.log2()) / rig.mass / truth - 1) ** 2 for run in runs])
    assert 0.7 < np.mean([run.relative_variance() for run in runs]) / measured < 2


def test_hidden_neighbours_cost_far_less_than_by_uniform_sampling():
    points, queries = scattered(60_000, 64, d=64, spread=0)
    kernel = kernels.Gaussian(0.32)
    rig, truth = Rig(kernel, points, queries), oracle.density(kernel, points, queries)
    caps, uniform = rig.sums(0, effort=4), rig.sums(0, effort=400, family=Uniform())
    errors = [np.std(np.exp2(sums.log2()) / rig.mass / truth) for sums in (caps, uniform)]
    assert caps.evaluations.mean() < uniform.evaluations.mean()
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.5), kernels.ExpDot(3)], ids=str)
def test_zero_vectors_and_norms_over_six_orders_of_magnitude(kernel):
    rng = np.random.default_rng(0)
    points, queries = (unit(rng.standard_normal((n, D))) * 10 ** rng.uniform(-6, 0, (n, 1)) for n in (30_000, 64))
    points[:12_000], queries[0] = 0, 0
    rig = Rig(kernel, points, queries)
    assert len(rig.tables(Caps())[0].geometry.annuli) <= ANNULI
    ratios = np.array([rig.density(seed) for seed in range(16)]) / oracle.density(kernel, points, queries)
    assert abs(ratios.mean() - 1) < 4 * ratios.mean(axis=1).std() / 4 < 0.02
    assert np.abs(ratios - 1).max() < 0.5


@pytest.mark.parametrize("rtol", [0.2, 0.1, 0.01])
def test_tables_are_small_and_within_their_projection(rtol):
    points = unit(np.random.default_rng(0).standard_normal((50_000, 64), dtype=np.float32))
    rig = Rig(KERNELS[0], points, points[:1])
    family = Caps.for_call(0, rig.summand, rtol)
    assert sizeof(rig.tables(family)[0]) <= family.table_bytes(*points.shape) <= 3 * points.nbytes


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_the_promise(kernel):
    points, queries = scattered(20_000, 400, neighbours=4)
    estimate = dmrhbe.build(points, kernel).query(queries, rtol=0.2, method="caps")
    assert estimate.report["method"] == "caps"
    assert np.mean(np.abs(estimate.value / oracle.density(kernel, points, queries) - 1) <= 0.2) >= 0.95


def test_all_pairs_on_a_cluster_give_the_bits_of_threads():
    points, _ = scattered(10_000, 100)
    options = {"leave_one_out": True, "rtol": 0.3, "method": "caps"}
    local = dmrhbe.build(points, KERNELS[0], shard_rows=5000).all_pairs(**options)
    own = np.arange(0, len(points), 20)
    assert (
        np.mean(np.abs(local.value[own] / oracle.density(KERNELS[0], points, points[own], own=own) - 1) <= 0.3) >= 0.95
    )
    with Client(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as client:
        spread = dmrhbe.build(points, KERNELS[0], client=client, shard_rows=5000, replicate=False)
        assert np.array_equal(spread.all_pairs(**options).value, local.value)


def test_many_queries_are_answered_in_pieces():
    points, queries = scattered(5000, 50)
    rig = Rig(KERNELS[0], points, np.tile(queries, (PIECE // 20, 1)))
    means = rig.density(0, effort=4).reshape(-1, 50).mean(axis=0)
    assert means == pytest.approx(oracle.density(KERNELS[0], points, queries), rel=0.3)


def test_a_seed_repeats_its_result_and_another_draws_other_tables():
    points, queries = scattered(20_000, 40)
    index = dmrhbe.build(points, KERNELS[0])
    first, other, again = (index.query(queries, rtol=0.3, method="caps", seed=seed).value for seed in (1, 2, 1))
    assert np.array_equal(first, again)
    assert not np.any(first == other)


def test_tables_serve_another_bandwidth():
    points, queries = scattered(20_000, 300)
    index, wider = dmrhbe.build(points, kernels.Gaussian(0.05)), kernels.Gaussian(0.45)
    estimate = index.with_kernel(wider).query(queries, rtol=0.2, method="caps")
    assert np.mean(np.abs(estimate.value / oracle.density(wider, points, queries) - 1) <= 0.2) >= 0.95


@pytest.mark.parametrize(
    ("points", "queries"),
    [
        (np.ones((1, 3)), np.zeros((2, 3))),
        (np.ones((5000, 3)), np.ones((2, 3))),
        (np.linspace(-3, 3, 5000)[:, None], np.array([[0.0], [2.0], [1000.0]])),
        (1e8 + scattered(5000, 4)[0], 1e8 + scattered(5000, 4)[1]),
    ],
    ids=["one point", "identical points", "one column and a far query", "far from the origin"],
)
def test_awkward_data(points, queries):
    estimate = dmrhbe.build(points, kernels.Gaussian(1)).query(queries, rtol=0.2, method="caps")
    assert estimate.log_value == pytest.approx(oracle.log_density(kernels.Gaussian(1), points, queries), abs=0.25)


def test_a_compact_kernel_is_refused():
    with pytest.raises(dmrhbe.InputError, match="positive everywhere"):
        dmrhbe.build(np.eye(3), kernels.Tophat(1)).query(np.eye(3), method="caps")
