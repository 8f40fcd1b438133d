"""`method="grid"` through the index: every query is within rtol, whoever answers it."""

import dask.array as da
import numpy as np
import oracle
import pytest
from distributed import Client

import dmrhbe
from dmrhbe import InputError, kernels

RNG = np.random.default_rng(0)
# Heavy tails, rounded values, a far cluster and a few wild rows.
POINTS = np.concatenate([RNG.standard_t(2, (5000, 3)).round(1), 1e5 + RNG.normal(size=(995, 3)), 1e7 * np.eye(5, 3, 1)])
WEIGHTS = RNG.lognormal(0, 2, len(POINTS)) * (RNG.random(len(POINTS)) < 0.9)
WIDTHS = np.array([0.3, 0.5, 1.0])


def check(estimate, kernel, points, rtol, queries=None, weights=None, left_out=False):
    """On the lowest rows and on some of the others."""
    logs = np.asarray(estimate.log_value)
    rows = np.union1d(np.argsort(logs)[:60], np.arange(0, len(logs), len(logs) // 100 + 1))
    asked = (points if queries is None else queries)[rows]
    truth = oracle.log_density(kernel, points, asked, weights, rows if left_out else None)
    assert estimate.report["method"] == "grid" and not np.asarray(estimate.relative_stderr).any()
    assert (np.abs(logs[rows] - truth) <= np.log1p(rtol) + 1e-14 * np.abs(truth)).all()


@pytest.mark.parametrize(("d", "dtype"), [(1, np.float32), (2, np.float64), (3, np.float64)])
@pytest.mark.parametrize(("rtol", "weights"), [(1e-2, None), (1e-6, WEIGHTS)], ids=["loose", "tight and weighted"])
def test_every_query_is_within_rtol(d, dtype, rtol, weights):
    points, kernel = POINTS[:, :d].astype(dtype), kernels.Gaussian(WIDTHS[:d])
    index = dmrhbe.build(points, kernel, weights, shard_rows=600)
    for left_out in (False, True):
        check(index.all_pairs(left_out, rtol=rtol, method="grid"), kernel, points, rtol, None, weights, left_out)
    mesh = np.random.default_rng(1).uniform(-60, 60, (3000, d))
    check(index.query(mesh, rtol, method="grid"), kernel, points, rtol, mesh, weights)
    check(index.query(mesh[:1], rtol, method="grid"), kernel, points, rtol, mesh, weights)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_weights_unit_and_one_that_dwarfs_the_rest_do_no_harm(unit):
    points, kernel, weights = POINTS[:2000, :2], kernels.Gaussian(0.5), unit * np.append(1e12, WEIGHTS[:1999])
    found = dmrhbe.build(points, kernel, weights).all_pairs(True, rtol=1e-4, method="grid")
    check(found, kernel, points, 1e-4, None, weights, True)


def test_a_tree_is_built_only_for_many_sparse_queries():
    index = dmrhbe.build(POINTS[:, :2], kernels.Gaussian(0.5))
    assert (index.all_pairs(method="grid").evaluations == 1).mean() > 0.95
    assert not index.describe()["shards"][0]["table_bytes"]
    found = index.query(np.random.default_rng(1).uniform(-500, 500, (30_000, 2)), method="grid")
    assert "cells" in index.describe()["shards"][0]["table_bytes"] and found.evaluations.mean() < len(POINTS) / 2


def test_two_modes_show_two_maxima():
    rng = np.random.default_rng(0)
    points, places = rng.choice([-2, 2], (200_000, 1)) + rng.normal(size=(200_000, 1)), np.linspace(-5, 5, 5000)
    slopes = np.diff(dmrhbe.KernelDensity(bandwidth=0.3).fit(points).score_samples(places[:, None]))
    assert np.count_nonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)) == 2


def test_auto_takes_the_grid_only_where_it_serves_and_wins():
    points = np.random.default_rng(0).normal(size=(20_000, 2))
    index = dmrhbe.build(points, kernels.Gaussian(0.2))
    assert index.all_pairs().report["method"] == index.all_pairs(guarantee="worst_case").report["method"] == "grid"
    assert index.query(points[:20]).report["method"] == index.all_pairs(rtol=0).report["method"] == "exact"
    for other in (
        index.all_pairs(values=points[:, 0]),
        index.gradient(),
        index.with_kernel(kernels.Exponential(0.2)).all_pairs(),
        index.with_kernel(kernels.Gaussian(1e-4)).all_pairs(),
    ):
        assert other.report["method"] != "grid"


def test_what_a_grid_cannot_serve_is_named():
    index = dmrhbe.build(POINTS[:50], kernels.Gaussian(1.0))
    for call, message in [
        (dmrhbe.build(np.ones((9, 4)), kernels.Gaussian(1.0)).all_pairs, "one to three columns, and .* have 4"),
        (index.with_kernel(kernels.Tophat(1.0)).all_pairs, "Gaussian .* not Tophat"),
        (index.with_kernel(kernels.Gaussian(1e308)).all_pairs, "bandwidths up to"),
        (index.gradient, "not values or gradients"),
        (lambda method: index.all_pairs(values=np.ones(50), method=method), "not values or gradients"),
    ]:
        with pytest.raises(InputError, match=message):
            call(method="grid")


def test_a_cluster_a_store_and_another_seed_give_the_same_numbers(tmp_path):
    points, kernel = POINTS[:, :2], kernels.Gaussian(0.3)
    queries, options = np.random.default_rng(1).uniform(-30, 30, (3000, 2)), {"rtol": 1e-4, "method": "grid"}
    index = dmrhbe.build(points, kernel, WEIGHTS, shard_rows=1500)
    own, given = index.all_pairs(True, **options).log_value, index.query(queries, **options).log_value
    assert (index.query(queries, seed=5, **options).log_value == given).all()
    assert index.all_pairs(True, rows=[5999, 7, 3], **options).log_value == pytest.approx(own[[5999, 7, 3]], abs=2e-4)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        index = dmrhbe.build(points, kernel, WEIGHTS, client, 1500, replicate=False)
        assert (index.all_pairs(True, out=tmp_path / "out.zarr", **options).log_value[:] == own).all()
        assert index.query(da.from_array(queries, 1000), **options).log_value.compute() == pytest.approx(
            given, abs=2e-4
        )
