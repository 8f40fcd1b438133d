from dataclasses import replace

import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmrhbe import kernels
from dmrhbe.graph.blocks import Held
from dmrhbe.graph.patterns.local import answer
from dmrhbe.graph.steps import Site
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.cells.stages import CellSteps
from dmrhbe.summation.coarse import Coarse, sample_size
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.tree import CHILD, CHILDREN, SIZE, START

STEPS = CellSteps()


def built(shards, radial, scale):
    sites = [Site(i, tuple(map(len, shards)), radial, scale, i) for i in range(len(shards))]
    axes = STEPS.fit(list(map(STEPS.sample, shards, sites)), sites[0])
    return [STEPS.build(shard, site, axes) for shard, site in zip(shards, sites, strict=True)]


def estimator(points, kernel, weights=None, cuts=(), every=0, gradient=False):
    """Σ aᵢ wᵢ by cells, with no planner, on shards cut at these rows. The digest samples one point in `every`."""
    scale, rows = column_scale(kernel, points.shape[1]), np.split(np.arange(len(points)), cuts)
    shards = [Shard(points[r], r, None if weights is None else weights[r]) for r in rows]
    tables = built(shards, isinstance(kernel, kernels.RadialKernel), scale)
    summand = summand_of(kernel, scale, 1e3, gradient=gradient)

    def run(queries, effort, seed=0, guard=0.1, tolerance=5e-3, coded=0.0):
        digest = STEPS.join(
            [STEPS.digest(s, t, every, 99 * seed + len(s)) for s, t in zip(shards, tables, strict=True)]
        )
        request = Request(summand, 0.1, -np.inf, tolerance, effort, seed, width=gradient * len(scale), guard=guard)
        request = replace(request, coded=coded)
        return answer(STEPS, list(map(Held, range(len(shards)), shards, tables)), digest, Batch.of(queries), request)

    return run


def tables_of(points, radial=True):
    return built([Shard(points, np.arange(len(points)))], radial, np.ones(points.shape[1]))[0]


def few_directions(rng, n, d=40):
    """Points that a sketch describes well, though not wholly."""
    return (rng.normal(size=(n, 3)) @ rng.normal(size=(3, d)) / d**0.5 + 0.05 * rng.normal(size=(n, d))).astype("f4")


@settings(max_examples=30, deadline=None, derandomize=True)
@given(n=st.integers(1, 4000), d=st.integers(1, 90), distinct=st.integers(1, 4000), radial=st.booleans())
def test_cells_partition_their_parent_and_boxes_hold_their_sketches(n, d, distinct, radial):
    rng = np.random.default_rng([n, d])
    points = rng.standard_t(2, (distinct, d))[rng.integers(distinct, size=n)]
    tables = tables_of(points, radial)
    sketches, width = tables.axes.sketches(points)[tables.order], tables.axes.width
    assert sorted(tables.order) == list(range(n))
    for (start, size, child, children), box in zip(
        tables.links[:, [START, SIZE, CHILD, CHILDREN]], tables.boxes, strict=True
    ):
        members, below = sketches[start : start + size], tables.links[child : child + children]
        assert (box[:width] <= members).all()
        assert (members <= box[width : 2 * width]).all()
        assert not children or (below[:, START].min(), below[:, SIZE].sum()) == (start, size)
    others = rng.permutation(n)
    apart = np.linalg.norm(points[tables.order] - points[tables.order][others], axis=1)
    assert (np.linalg.norm(sketches - sketches[others], axis=1) <= apart + 2e-3 * np.abs(sketches).max()).all()


@pytest.mark.parametrize("d", [1, 2, 10, 75])
def test_tables_take_at_most_one_and_a_half_times_the_points(d):
    points = np.random.default_rng(0).normal(size=(50_000, d)).astype(np.float32)
    assert sum(array.nbytes for array in tables_of(points)) <= 1.5 * points.nbytes


def assert_unbiased_with_true_error_bars(run, queries, truth, effort):
    runs = [run(queries, effort, seed) for seed in range(300)]
    ratios = np.exp2([sums.log2() for sums in runs]) / truth
    stderr = ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
    assert ((stderr > 0) & (stderr < 0.008)).all()
    assert (np.abs(ratios.mean(axis=0) - 1) < 4 * stderr).all()
    claimed = np.mean([sums.relative_variance() for sums in runs] * ratios**2)
    assert 0.8 < claimed / ratios.var(axis=0).mean() < 2.5


@pytest.mark.parametrize("every", [0, 16])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.7), kernels.Tophat(1.2), kernels.ExpDot(0.7)])
def test_each_query_is_unbiased_on_weighted_uneven_shards(kernel, every):
    rng = np.random.default_rng(1)
    points, queries, weights = rng.normal(size=(20_000, 4)), 0.2 * rng.normal(size=(6, 4)), rng.uniform(0, 2, 20_000)
    points = points[np.argsort(points[:, 0])]
    run = estimator(points, kernel, weights, [30, 500, 2000, 3100, 4500, 7000, 13_000, 16_900, 19_800], every)
    assert_unbiased_with_true_error_bars(
        run, queries, oracle.density(kernel, points, queries, weights) * weights.sum(), 0.3
    )


def test_sketches_save_full_distances_and_stay_unbiased():
    points, kernel = few_directions(np.random.default_rng(6), 20_000), kernels.Gaussian(0.4)
    run, queries = estimator(points, kernel, cuts=[9000], every=16), points[:6] / 20
    assert_unbiased_with_true_error_bars(run, queries, oracle.density(kernel, points, queries) * len(points), 0.5)
    # So small a tolerance for rounding rules sketches out.
    assert run(queries, 20.0).evaluations.mean() < 0.8 * run(queries, 20.0, tolerance=0.0).evaluations.mean()


@pytest.mark.parametrize("tolerance", [1e-4, 0.0])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.5), kernels.StudentT(1.0)], ids=repr)
def test_boundless_effort_is_exact(kernel, tolerance):
    points = few_directions(np.random.default_rng(2), 3000)
    sums = estimator(points, kernel, cuts=[1000], every=16)(points[:20], 1e12, tolerance=tolerance)
    truth = oracle.density(kernel, points, points[:20])
    np.testing.assert_allclose(np.exp2(sums.log2()) / 3000, truth, rtol=tolerance + 1e-9)
    assert sums.relative_variance().max() < 1e-12

    sums = estimator(points, kernel, cuts=[1000], gradient=True)(points[:20], 1e12, tolerance=tolerance)
    found = sums.vectors * np.exp2(sums.table[:, :1]) * column_scale(kernel, 40) / 3000
    truth, norms = oracle.gradient(kernel, points, points[:20])
    assert (np.linalg.norm(found - truth, axis=1) < (tolerance + 1e-9) * norms).all()


def test_a_compact_kernel_is_zero_only_out_of_reach():
    rng, kernel = np.random.default_rng(3), kernels.Linear(0.25)
    points, queries = rng.normal(size=(8000, 3)), 2 * rng.normal(size=(1500, 3))
    sums, truth = estimator(points, kernel, cuts=[3000, 5000])(queries, 0.05), oracle.density(kernel, points, queries)
    np.testing.assert_array_equal(sums.log2() > -np.inf, truth > 0)
    assert 0.2 < (truth > 0).mean() < 0.8
    assert sums.evaluations.mean() < 2000


def test_work_does_not_grow_in_step_with_n():
    points, kernel = np.random.default_rng(4).normal(size=(320_000, 3)).astype(np.float32), kernels.Gaussian(0.3)
    few, many = (estimator(points[:n], kernel)(points[:300] / 10, 1.0).evaluations.mean() for n in (20_000, 320_000))
    assert many < 2 * few


@pytest.mark.parametrize("shards", [2, 7, 40])
@pytest.mark.parametrize("copies", [0.0, 0.6, 1.0])
def test_coarse_cells_give_balanced_compact_shards(shards, copies):
    rng = np.random.default_rng(5)
    points = rng.normal(size=(60_000, 3)) * (rng.random((60_000, 1)) >= copies)
    shard = Coarse.fit(points[: sample_size(shards)], None, shards).assign(points, np.arange(60_000))
    assert np.abs(np.bincount(shard, minlength=shards) * shards / 60_000 - 1).max() < 0.3
    if not copies:
        assert np.mean([points[shard == number].var(axis=0).sum() for number in range(shards)]) < 3 * shards**-0.25


@pytest.mark.parametrize(("dtype", "offset"), [("f4", 0), ("f8", 1e7)])
def test_wide_points_take_codes_unless_a_member_is_too_wild_for_them(dtype, offset):
    rng, kernel = np.random.default_rng(5), kernels.Gaussian(0.8)
    rows = few_directions(rng, 2064, 300).astype(dtype) + offset
    points, queries, weights = rows[:2000], rows[2000:], rng.lognormal(size=2000)
    queries[0, 7] += 30
    sums = estimator(points, kernel, weights, cuts=(700,))(queries, 1e30, coded=0.03)
    errors = np.abs(
        sums.log2() * np.log(2) - oracle.log_density(kernel, points, queries, weights) - np.log(weights.sum())
    )
    assert 1e-4 < np.median(errors) < 0.01
    assert errors.max() < 0.03
    assert errors[0] < 5e-3
