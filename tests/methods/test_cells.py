import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmrhbe import kernels
from dmrhbe.compute import scores
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.coarse import Coarse, sample_size
from dmrhbe.methods.family import Request, Site
from dmrhbe.methods.local import answer
from dmrhbe.methods.shard import Batch, Shard


def estimator(points, kernel, weights=None, cuts=()):
    """Σ aᵢ wᵢ by cells, with no planner, on shards cut at these rows."""
    family, scale, rows = Cells(), column_scale(kernel, points.shape[1]), np.split(np.arange(len(points)), cuts)
    shards = [Shard(points[r], r, None if weights is None else weights[r]) for r in rows]
    radial, sizes = isinstance(kernel, kernels.RadialKernel), tuple(map(len, rows))
    tables = [family.build(shard, Site(i, sizes, radial, scale, i)) for i, shard in enumerate(shards)]
    atlas, summand = family.atlas(list(map(family.outline, shards, tables))), summand_of(kernel, scale, 1e3)

    def run(queries, effort, seed=0):
        request = Request(summand, 0.1, -np.inf, 1e-4, effort, seed)
        return answer(family, shards, tables, atlas, Batch.of(queries), request)

    return run


def tables_of(points, radial=True):
    site = Site(0, (len(points),), radial, np.ones(points.shape[1]), 0)
    return Cells().build(Shard(points, np.arange(len(points))), site)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(n=st.integers(1, 4000), d=st.integers(1, 40), distinct=st.integers(1, 4000), radial=st.booleans())
def test_cells_partition_their_parent_and_hold_their_points(n, d, distinct, radial):
    rng = np.random.default_rng([n, d])
    points = rng.standard_t(2, (distinct, d))[rng.integers(distinct, size=n)]
    tables = tables_of(points, radial)
    assert sorted(tables.order) == list(range(n))
    assert tables.size[:16].sum() == tables.size[tables.child == 0].sum() == n
    for cell in np.flatnonzero(tables.size):
        fan = tables.fans[cell // 16, :, cell % 16]
        members = points[tables.order[tables.start[cell] :][: tables.size[cell]]] - tables.origin
        slack = 1e-5 * np.abs(members).max()
        np.testing.assert_allclose(fan[:d], members.mean(axis=0), atol=slack)
        assert np.linalg.norm(members - fan[:d], axis=1).max() <= fan[d + scores.REACH] + slack
        if first := tables.child[cell] * 16:
            assert (tables.start[first], tables.size[first : first + 16].sum()) == (tables.start[cell], len(members))


@pytest.mark.parametrize("d", [1, 2, 10, 75])
def test_tables_take_at_most_one_and_a_half_times_the_points(d):
    points = np.random.default_rng(0).normal(size=(50_000, d)).astype(np.float32)
    assert sum(array.nbytes for array in tables_of(points)) <= 1.5 * points.nbytes


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.7), kernels.Tophat(1.2), kernels.ExpDot(0.7)])
def test_each_query_is_unbiased_on_weighted_uneven_shards(kernel):
    rng = np.random.default_rng(1)
    points, queries, weights = rng.normal(size=(9000, 4)), 0.7 * rng.normal(size=(6, 4)), rng.exponential(size=9000)
    points = points[np.argsort(points[:, 0])]
    run, truth = (
        estimator(points, kernel, weights, [30, 500, 3000, 8800]),
        oracle.density(kernel, points, queries, weights),
    )
    ratios = [
        np.exp2(run(np.tile(queries, (40, 1)), 0.3, seed).log2()).reshape(40, 6).mean(axis=0) for seed in range(150)
    ]
    ratios = np.array(ratios) / (truth * weights.sum())
    stderr = ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
    assert ((stderr > 0) & (stderr < 0.008)).all()
    assert (np.abs(ratios.mean(axis=0) - 1) < 4 * stderr).all()


def test_boundless_effort_is_exact():
    points, kernel = np.random.default_rng(2).normal(size=(3000, 3)), kernels.StudentT(1.0)
    sums = estimator(points, kernel, cuts=[1000])(points[:20], 1e12)
    np.testing.assert_allclose(np.exp2(sums.log2()) / 3000, oracle.density(kernel, points, points[:20]), rtol=1e-4)
    assert not sums.relative_variance().any()


def test_a_compact_kernel_is_zero_only_out_of_reach():
    rng, kernel = np.random.default_rng(3), kernels.Linear(0.25)
    points, queries = rng.normal(size=(8000, 3)), 2 * rng.normal(size=(1500, 3))
    sums, truth = estimator(points, kernel, cuts=[3000, 5000])(queries, 0.05), oracle.density(kernel, points, queries)
    np.testing.assert_array_equal(sums.log2() > -np.inf, truth > 0)
    assert 0.2 < (truth > 0).mean() < 0.8
    assert sums.evaluations.mean() < 2000


def test_work_does_not_grow_in_step_with_n():
    points, kernel = np.random.default_rng(4).normal(size=(320_000, 3)).astype(np.float32), kernels.Gaussian(0.3)
    few, many = (estimator(points[:n], kernel)(points[:300], 3.0).evaluations.mean() for n in (20_000, 320_000))
    assert many < 1.5 * few


@pytest.mark.parametrize("shards", [2, 7, 40])
@pytest.mark.parametrize("copies", [0.0, 0.6, 1.0])
def test_coarse_cells_give_balanced_compact_shards(shards, copies):
    rng = np.random.default_rng(5)
    points = rng.normal(size=(60_000, 3)) * (rng.random((60_000, 1)) >= copies)
    shard = Coarse.fit(points[: sample_size(shards)], None, shards, 0).assign(points, np.arange(60_000))
    assert np.abs(np.bincount(shard, minlength=shards) * shards / 60_000 - 1).max() < 0.3
    if not copies:
        assert np.mean([points[shard == number].var(axis=0).sum() for number in range(shards)]) < 3 * shards**-0.25
