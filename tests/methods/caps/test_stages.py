"""`caps` through an index."""

import dask.array as da
import numpy as np
import oracle
import pytest
from distributed import Client, get_task_stream
from near_copies import KERNELS, copies, scattered, unit

import dmrhbe
from dmrhbe import kernels
from dmrhbe.graph.patterns import bands
from dmrhbe.methods import choice
from dmrhbe.methods.caps import search
from dmrhbe.methods.caps.stages import Measurements

GAUSSIAN = kernels.Gaussian(0.25)
POINTS, ROWS = copies(8000), np.arange(0, 8000, 40)


def assert_kept(estimate, found, truth, rtol):
    assert estimate.report["method"] == "caps"
    assert estimate.relative_stderr.any()  # it did sample
    assert np.mean(np.abs(found / truth - 1) <= rtol) >= 0.95


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)
def test_the_promise(kernel):
    points, queries = scattered(30_000, 100, neighbours=4)
    estimate = dmrhbe.build(points, kernel).query(queries, rtol=0.2, method="caps")
    assert_kept(estimate, estimate.value, oracle.density(kernel, points, queries), 0.2)


@pytest.mark.parametrize("leave_one_out", [False, True])
@pytest.mark.parametrize("band_bytes", [bands.BAND_BYTES, POINTS.nbytes // 2], ids=["one band", "three bands"])
def test_all_pairs_across_shards(leave_one_out, band_bytes, monkeypatch):
    monkeypatch.setattr(bands, "BAND_BYTES", band_bytes)
    index = dmrhbe.build(POINTS, GAUSSIAN, shard_rows=1500)
    truth = oracle.density(GAUSSIAN, POINTS, POINTS[ROWS], own=ROWS if leave_one_out else None)
    estimate = index.all_pairs(leave_one_out, method="caps")
    assert_kept(estimate, estimate.value[ROWS], truth, 0.1)
    estimate = index.all_pairs(leave_one_out, rows=np.r_[ROWS[::-1], 1:8000:4], method="caps")
    assert_kept(estimate, estimate.value[len(ROWS) - 1 :: -1], truth, 0.1)


def test_vector_sums_and_lazy_queries_across_shards():
    index, queries = dmrhbe.build(POINTS, GAUSSIAN, shard_rows=3000), POINTS[ROWS] + 0.02
    lazy, values = da.from_array(queries, (70, -1)), POINTS[:, :3]
    for estimate, (truth, norms) in [
        (index.query(lazy, values=values, method="caps"), oracle.value_mean(GAUSSIAN, POINTS, queries, values)),
        (index.gradient(queries, method="caps"), oracle.gradient(GAUSSIAN, POINTS, queries)),
    ]:
        assert_kept(estimate, norms + np.linalg.norm(np.asarray(estimate.value) - truth, axis=1), norms, 0.1)


def test_auto_picks_caps_for_near_copies_and_no_row_is_far_off(monkeypatch):
    monkeypatch.delitem(choice.METHODS, "ivf")  # It takes more points than a test can afford for caps to beat that.
    points = copies(120_000, 48, each=12)
    estimate = dmrhbe.build(points, GAUSSIAN).all_pairs(leave_one_out=True)
    rows = np.r_[:100, np.argsort(estimate.value)[:20]]
    truth = oracle.density(GAUSSIAN, points, points[rows], own=rows)
    assert_kept(estimate, estimate.value[:100], truth[:100], 0.1)
    assert np.abs(np.log(estimate.value[rows] / truth)).max() < np.log(2)
    assert estimate.evaluations.mean() < 8000


@pytest.mark.parametrize("isolated", [4, 300], ids=["unseen by the probes", "among the probes"])
def test_rows_without_near_copies_are_summed_exactly_and_cost_the_others_little(isolated):
    points, kernel, rows = POINTS.copy(), kernels.Gaussian(0.15), np.r_[:4, ROWS[10:]]
    points[:isolated] = unit(np.random.default_rng(1).standard_normal((isolated, 48)))
    estimate = dmrhbe.build(points, kernel, shard_rows=3000).all_pairs(leave_one_out=True, method="caps")
    truth = oracle.density(kernel, points, points[rows], own=rows)
    assert_kept(estimate, estimate.value[rows], truth, 0.1)
    assert estimate.value[:4] == pytest.approx(truth[:4], rel=5e-3)
    assert estimate.report["plan"]["attempts"] == 1
    assert np.median(estimate.evaluations) < len(points) / 3


@pytest.mark.parametrize("filled", [4, 48], ids=["points fill few dimensions", "many terms carry a sum"])
def test_auto_does_not_look_closely_where_caps_cannot_win(filled, monkeypatch):
    monkeypatch.setattr(Measurements, "spectrum", lambda _: pytest.fail("it took the spectrum"))
    points = np.tile(copies(12_000, filled, each=1), 48 // filled)
    assert dmrhbe.build(points, kernels.Gaussian(0.5)).all_pairs(True).report["method"] != "caps"


def test_an_outer_annulus_that_holds_the_sums_is_drawn_from_the_most(monkeypatch):
    rng = np.random.default_rng(0)
    points, kernel = copies(30_000, each=1) * rng.choice([0.2, 1], (30_000, 1), p=[0.98, 0.02]), kernels.ExpDot(25)
    estimate = dmrhbe.build(points, kernel).query(POINTS[:200], method="caps")
    assert_kept(estimate, estimate.value, oracle.density(kernel, points, POINTS[:200]), 0.1)
    monkeypatch.setattr(search, "MIN_ANNULI_GAIN", np.inf)
    without = dmrhbe.build(points, kernel).query(POINTS[:200], method="caps")
    assert 3 * estimate.evaluations.mean() < without.evaluations.mean()


def test_a_cluster_gives_the_bits_of_threads_in_tasks_that_follow_the_shards(tmp_path):
    options, store = {"leave_one_out": True, "method": "caps"}, tmp_path / "shards.zarr"
    dmrhbe.partition(POINTS, store, shard_rows=250)
    local = dmrhbe.build(store, GAUSSIAN).all_pairs(**options)
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **loopback) as client:
        index = dmrhbe.build(store, GAUSSIAN, client=client, replicate=False)
        with get_task_stream(client) as stream:
            assert np.array_equal(index.all_pairs(**options).value, local.value)
    assert 32 < len(stream.data) < 8 * 32


def test_a_seed_repeats_its_result_and_another_draws_other_tables():
    index, queries = dmrhbe.build(POINTS, GAUSSIAN), POINTS[:40] + 0.01
    first, other, again = (index.query(queries, rtol=0.3, method="caps", seed=seed).value for seed in (1, 2, 1))
    assert np.array_equal(first, again)
    assert not np.any(first == other)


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
