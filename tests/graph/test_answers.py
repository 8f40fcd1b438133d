import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, get_task_stream

import dmrhbe
from dmrhbe import kernels

KERNEL, SHARDS = kernels.Gaussian(0.3), 12


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **loopback) as client:
        yield client


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    """Points along a long strip, so that most shards are far from most queries."""
    points = np.random.default_rng(0).random((SHARDS * 1000, 3), np.float32) * np.float32([300, 1, 1])
    return zarr.create_array(tmp_path_factory.mktemp("strip") / "points.zarr", data=points, chunks=(1700, 2))


@pytest.mark.parametrize("method", ["exact", "cells"])
def test_threads_replicas_and_fan_out_give_the_same_bits(client, store, method):
    def run(**where):
        index = dmrhbe.build(store, KERNEL, shard_rows=4000, **where)
        return index.all_pairs(True, method=method).value, index.gradient(store[:700], method=method).value

    with dask.config.set(num_workers=3):
        threads = run()
    for replicate in (True, False):
        for found, expected in zip(run(client=client, replicate=replicate), threads, strict=True):
            np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("call", ["all_pairs", "query", "lazy query", "values", "outliers", "worst case"])
def test_a_shuffle_gives_the_same_bits_too(client, call):
    points = np.random.default_rng(1).normal(size=(20_000, 3)).astype(np.float32)
    calls = {
        "all_pairs": lambda index: index.all_pairs(True, method="cells"),
        "query": lambda index: index.query(points[:9000] * 1.1, method="cells"),
        "lazy query": lambda index: index.query(da.from_array(points[:9000], (2000, 3)), method="cells"),
        "values": lambda index: index.all_pairs(values=points[:, :2], method="cells"),
        "outliers": lambda index: index.outliers(10),
        "worst case": lambda index: index.all_pairs(True, rtol=0.3, method="cells", guarantee="worst_case"),
    }

    def run(**where):
        logs = calls[call](dmrhbe.build(points, KERNEL, shard_rows=2000, **where)).log_value
        return logs.compute(scheduler=where.get("client")) if call == "lazy query" else logs

    np.testing.assert_array_equal(run(client=client, replicate=False), run())


@pytest.mark.parametrize(("method", "shards"), [("cells", 8), ("cells", 64), ("ivf", 64)])
def test_tasks_are_in_proportion_to_the_shards(client, tmp_path, shards, method):
    points = np.random.default_rng(2).normal(size=(32_000, 5)).astype(np.float32)
    dmrhbe.partition(points, tmp_path / "by-cell.zarr", shard_rows=32_000 // shards)
    with get_task_stream(client) as stream:
        dmrhbe.build(tmp_path / "by-cell.zarr", KERNEL, client=client, replicate=False).all_pairs(True, method=method)
    assert 2 * shards < len(stream.data) <= 20 * shards + 200


@pytest.mark.parametrize("method", ["ivf", "dense"])
@pytest.mark.parametrize("call", ["all_pairs", "query", "rows", "gradient"])
def test_many_dimensions_give_the_same_bits_anywhere(client, call, method):
    points = np.random.default_rng(1).normal(size=(9000, 32)).astype(np.float32)
    calls = {
        "all_pairs": lambda index: index.all_pairs(True, method=method),
        "query": lambda index: index.query(points[:5000] * 1.1, method=method),
        "rows": lambda index: index.all_pairs(True, rows=np.arange(0, 9000, 4), method=method),
        "gradient": lambda index: index.gradient(points[:300], method=method),
    }

    def run(**where):
        return calls[call](dmrhbe.build(points, kernels.Gaussian(3.0), shard_rows=1500, **where)).value

    np.testing.assert_array_equal(run(client=client, replicate=False), run())


def test_the_cluster_keeps_its_settings(client, store):
    def settings(dask_scheduler):
        from distributed import stealing

        return dict(dask.config.config), set(stealing.fast_tasks), list(dask_scheduler.worker_plugins)

    before = client.run_on_scheduler(settings)
    dmrhbe.build(store, KERNEL, client=client, replicate=False).all_pairs(method="cells")
    assert client.run_on_scheduler(settings) == before


def test_stored_points_never_pass_through_the_client(client, store, monkeypatch):
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda *_: pytest.fail("the client read the store"))
    estimate = dmrhbe.build(store, KERNEL, client=client).query(store, method="cells")
    assert estimate.report["audit"]["within_tolerance"] >= 0.95
