"""`ivf` with no planner, and then whole calls."""

import numpy as np
import oracle
import pytest
from near_copies import unit
from numpy.testing import assert_allclose, assert_array_equal

import dmrhbe
from dmrhbe import kernels
from dmrhbe.graph.blocks import Held
from dmrhbe.graph.patterns.local import answer
from dmrhbe.graph.steps import Site
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.ivf.stages import IvfSteps
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import VARIANCE

STEPS = IvfSteps()
pytestmark = pytest.mark.filterwarnings("ignore:method .* cannot")


def topics(n, d=48, seed=0):
    """Unit vectors around 40 directions, which overlap as embeddings do."""
    rng = np.random.default_rng(seed)
    return unit(
        np.random.default_rng(1).normal(size=(40, d))[rng.integers(40, size=n)] + rng.normal(size=(n, d))
    ).astype("f4")


def estimator(points, kernel, weights=None, cuts=()):
    """Σ aᵢ wᵢ on shards cut at these rows."""
    scale, radial = column_scale(kernel, points.shape[1]), isinstance(kernel, kernels.RadialKernel)
    shards = [
        Shard(points[r], r, None if weights is None else weights[r]) for r in np.split(np.arange(len(points)), cuts)
    ]
    sites = [Site(i, tuple(map(len, shards)), radial, scale, i) for i in range(len(shards))]
    centres = STEPS.fit(list(map(STEPS.sample, shards, sites)), sites[0])
    tables = [STEPS.build(shard, site, centres) for shard, site in zip(shards, sites, strict=True)]
    digest, held = (
        STEPS.join(list(map(STEPS.digest, shards, tables))),
        list(map(Held, range(len(shards)), shards, tables)),
    )

    def run(queries, effort, guard=1.0, seed=0, coded=0.0, log_floor=-np.inf):
        request = Request(summand_of(kernel, scale, 10.0), 0.1, log_floor, 5e-3, effort, seed, guard=guard, coded=coded)
        return answer(STEPS, held, digest, Batch.of(queries), request)

    return run


POINTS, QUERIES = topics(12_000), topics(4, seed=2)
WEIGHTS = np.random.default_rng(3).lognormal(size=12_000)


@pytest.mark.parametrize("cuts", [(), (3, 4000)], ids=["one shard", "three"])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.4), kernels.StudentT(0.3, 4), kernels.ExpDot(5)], ids=repr)
def test_it_is_unbiased_and_reports_its_variance(kernel, cuts):
    points = POINTS * np.linspace(0.6, 1.2, 12_000, dtype="f4")[:, None]
    sums = estimator(points, kernel, WEIGHTS, cuts)(QUERIES.repeat(2000, axis=0), 1.0, guard=0.1)
    truth = oracle.density(kernel, points, QUERIES, WEIGHTS) * WEIGHTS.sum()
    found = np.exp2(sums.log2()).reshape(4, -1)
    bars = 4 * found.std(axis=1) / np.sqrt(2000)
    assert (np.abs(found.mean(axis=1) - truth) < bars).all()
    assert (bars < 0.015 * truth).all()
    assert_allclose(np.exp2(sums.log2(VARIANCE)).reshape(4, -1).mean(axis=1), found.var(axis=1), rtol=0.5)
    assert sums.evaluations.mean() < 6000


def test_codes_move_the_mean_over_seeds_by_under_half_a_percent():
    run, queries = estimator(POINTS, kernels.Gaussian(0.3)), topics(64, seed=4)
    exact = run(queries, 1e30).log2()
    ratios = np.exp2([run(queries, 1e30, seed=seed, coded=0.05).log2() - exact for seed in range(10)])
    assert 1e-4 < ratios.std() < 0.02
    assert np.abs(ratios.mean(axis=0) - 1).mean() < 0.005


def test_unbounded_effort_sums_every_point_once_also_in_a_cell_of_many_runs():
    points, kernel = np.r_[POINTS[:3000], POINTS[:1].repeat(5000, axis=0)], kernels.Gaussian(0.4)
    sums = estimator(points, kernel, cuts=(1000,))(topics(600, seed=5), 1e30)
    assert_allclose(np.exp2(sums.log2()), 8000 * oracle.density(kernel, points, topics(600, seed=5)), rtol=1e-4)
    assert_array_equal(sums.relative_variance(), 0)
    assert len(set(sums.evaluations)) == 1


def test_a_query_far_under_the_floor_draws_less():
    run = estimator(POINTS, kernels.Gaussian(0.4))
    plain = run(QUERIES, 2.0)
    assert run(QUERIES, 2.0, log_floor=plain.log2().max() + 5).evaluations.mean() < plain.evaluations.mean() / 2


@pytest.mark.parametrize("distance", [0.02, 0.3, 0.6])
def test_the_guard_alone_finds_a_lone_neighbour_in_any_direction(distance):
    rng, kernel = np.random.default_rng(6), kernels.Gaussian(distance / 2.5)
    offsets = unit(rng.normal(size=(3000, 48)) + 5 * (POINTS[3000:6000] - POINTS[6000:9000]))
    queries, run = (POINTS[:3000] + distance * offsets).astype("f4"), estimator(POINTS, kernel, cuts=(5000,))
    guarded, unguarded = (np.mean(run(queries, 0.0, guard).log2() < np.log2(np.exp(-3.125) / 2)) for guard in (1, 0))
    assert guarded < 1e-3 < unguarded


def wild(points):
    points[::500] *= 1e6
    points[7, 3] = 1e30
    return points


@pytest.mark.parametrize(
    "change",
    [
        wild,
        lambda x: x * np.r_[3000, np.ones(47)].astype("f4"),
        lambda x: x.astype("f8") + 1e9,
        lambda x: x.astype("f8") + 1e7 * (np.arange(len(x)) % 3)[:, None],
        lambda x: np.where(np.arange(len(x))[:, None] % 10, 0 * x, x),
    ],
    ids=["wild values", "one wide column", "far from zero", "far clusters", "mostly copies"],
)
@pytest.mark.parametrize("method", ["ivf", "dense"])
def test_awkward_data_keep_the_promise(method, change):
    points, kernel, rows = change(POINTS[:6000].copy()), kernels.Gaussian(0.35), np.arange(0, 6000, 20)
    estimate = dmrhbe.build(points, kernel, shard_rows=2500).all_pairs(True, method=method)
    truth = oracle.log_density(kernel, points, points[rows], own=rows)
    errors = np.abs(estimate.log_value[rows] - truth) / np.maximum(1, 1e-9 * np.abs(truth))
    assert estimate.report["method"] == method
    assert np.mean(errors < 0.1) > 0.95
    assert errors.max() < np.log(2)


@pytest.mark.parametrize("n", [1, 2, 40])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.5), kernels.ExpDot(-2)], ids=repr)
def test_a_few_points_are_enough(n, kernel):
    found = dmrhbe.build(POINTS[:n], kernel, shard_rows=7).query(QUERIES, method="ivf").value
    assert_allclose(found, oracle.density(kernel, POINTS[:n], QUERIES), rtol=0.1)


def test_auto_takes_it_in_many_dimensions_and_keeps_the_promise():
    points, kernel, rows = topics(30_000), kernels.Gaussian(0.33), np.arange(0, 30_000, 30)
    estimate = dmrhbe.build(points, kernel).all_pairs(True)
    errors = np.abs(np.expm1(estimate.log_value[rows] - oracle.log_density(kernel, points, points[rows], own=rows)))
    assert estimate.report["method"] == "ivf"
    assert estimate.evaluations.mean() < 4000
    assert np.mean(errors < 0.1) > 0.95
    assert errors.max() < 0.5


def test_a_compact_kernel_is_refused():
    with pytest.raises(dmrhbe.InputError, match="'ivf' needs a kernel that is positive everywhere"):
        dmrhbe.build(POINTS, kernels.Tophat(1.0)).query(QUERIES, method="ivf")
