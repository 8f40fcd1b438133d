from dataclasses import replace

import numpy as np
import oracle
import pytest

from dmrhbe import kernels
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.cells.crews import Crews
from dmrhbe.methods.family import Request, Site
from dmrhbe.methods.local import answer
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.sums import SCALE


class AllPairs:
    """Leave-one-out sums of the first shard's first points in the tree's order, with no planner."""

    def __init__(self, points, kernel, count, weights=None, cuts=(), gradient=False):
        family, scale, rows = Crews(), column_scale(kernel, points.shape[1]), np.split(np.arange(len(points)), cuts)
        shards, sizes = [Shard(points[r], r, None if weights is None else weights[r]) for r in rows], map(len, rows)
        site = Site(0, tuple(sizes), True, scale, 0)
        tables = [family.build(shard, site._replace(number=i, seed=i)) for i, shard in enumerate(shards)]
        self.index = family, shards, tables, family.atlas(list(map(family.outline, shards, tables)))
        summand = summand_of(kernel, scale, 0, gradient=gradient)
        self.request = Request(summand, 0.1, -np.inf, 5e-3, 1, 0, width=gradient * points.shape[1])
        self.rows, places = tables[0].order[:count], np.arange(count, dtype=np.int32)
        self.batch = Batch(points[self.rows], np.zeros(count, np.int32), self.rows, places)
        total = len(points) - 1 if weights is None else weights.sum() - weights[self.rows]
        self.log_total = np.log(total)
        self.log_truth = oracle.log_density(kernel, points, points[self.rows], weights, own=self.rows)

    def sums(self, effort, seed=0):
        return answer(*self.index, self.batch, replace(self.request, effort=effort, seed=seed))

    def ratios(self, sums):
        return np.exp(sums.log2() * np.log(2) - self.log_total - self.log_truth)


@pytest.mark.parametrize("kernel", [kernels.Gaussian(0.7), kernels.StudentT([0.3, 0.5, 0.4, 0.6], 2)])
def test_each_member_is_unbiased_on_weighted_uneven_shards(kernel):
    rng = np.random.default_rng(1)
    points, weights = rng.normal(size=(9000, 4)).astype(np.float32), rng.exponential(size=9000)
    job = AllPairs(points[np.argsort(np.abs(points[:, 0]))], kernel, 37, weights, [700, 730, 3000, 8800])
    ratios = np.array([job.ratios(job.sums(0.6, seed)) for seed in range(700)])
    stderr = ratios.std(axis=0, ddof=1) / np.sqrt(len(ratios))
    assert ((stderr > 0) & (stderr < 0.006)).all()
    assert (np.abs(ratios.mean(axis=0) - 1) < 4 * stderr).all()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.astype(np.float32),
        lambda x: x,
        lambda x: x + 1e9,
        lambda x: (x + 1000).astype(np.float32),
        lambda x: x + 1e6 * (np.arange(len(x))[:, None] % 3),  # too far apart for float32
        lambda x: x * 300,  # terms too small for float32
    ],
    ids=["float32", "float64", "far out", "float32 far out", "far apart", "sparse"],
)
@pytest.mark.parametrize("d", [1, 19])
def test_boundless_effort_is_exact(change, d):
    job = AllPairs(change(np.random.default_rng(2).normal(size=(5000, d))), kernels.Gaussian(0.8), 301, cuts=[3000])
    sums = job.sums(1e30)
    np.testing.assert_allclose(job.ratios(sums), 1, rtol=2e-3)
    assert sums.relative_variance().max() < 1e-12


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kernel", [kernels.Gaussian(3.0), kernels.Exponential(np.linspace(1, 3, 11))])
def test_gradients(kernel, dtype):
    rng = np.random.default_rng(3)
    points, weights = rng.normal(size=(2000, 11)).astype(dtype), rng.exponential(size=2000)
    points[1::2] = points[::2]  # at a copy the Exponential has a cusp
    job = AllPairs(points, kernel, 50, weights, [1200], gradient=True)
    sums, scale = job.sums(1e30), job.request.summand.scale
    found = sums.vectors * np.exp2(sums.table[:, [SCALE]]) * scale / weights.sum()
    truth, norms = oracle.gradient(kernel, points, points[job.rows], weights)
    assert (np.linalg.norm(found - truth, axis=1) < 1e-4 * norms).all()


def test_the_standard_error_is_about_right():
    points = np.random.default_rng(4).normal(size=(40_000, 5)).astype(np.float32)
    job = AllPairs(points, kernels.Gaussian(0.6), 640)
    runs = [job.sums(3, seed) for seed in range(20)]
    claimed, actual = np.mean([s.relative_variance() for s in runs]), np.mean([(job.ratios(s) - 1) ** 2 for s in runs])
    assert 0.8 < np.sqrt(claimed / actual) < 1.4


def test_a_pilot_among_weightless_points_does_not_sum_them_all():
    rng = np.random.default_rng(5)
    points, weights = rng.normal(size=(200_000, 2)).astype(np.float32), 1.0 * (rng.random(200_000) < 0.005)
    job = AllPairs(points, kernels.Gaussian(1.0), 320, weights)
    assert job.sums(1e-3).evaluations.mean() < 20_000
