import dask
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


def test_crews_give_the_same_bits_too(client, tmp_path):
    points = np.random.default_rng(1).normal(size=(135_000, 3)).astype(np.float32)
    np.save(tmp_path / "points.npy", points)

    def run(**where):
        return dmrhbe.build(tmp_path / "points.npy", KERNEL, shard_rows=45_000, **where).all_pairs(True, floor=1e-5)

    threads = run()
    assert threads.report["plan"]["crew"] == 16
    for replicate in (True, False):
        np.testing.assert_array_equal(run(client=client, replicate=replicate).value, threads.value)


def test_a_block_has_no_task_for_most_far_shards(client, store):
    index = dmrhbe.build(store, KERNEL, client=client, shard_rows=1000, replicate=False)
    with get_task_stream(client) as stream:
        index.all_pairs(method="cells")
    names = [task["key"].split("-")[2] for task in stream.data if task["key"].startswith("dmrhbe")]
    trials = (names.count("allot") - names.count("ordered_block")) * 2 * SHARDS  # whose probes may go anywhere
    steps = names.count("step") + names.count("step_here") - trials
    assert names.count("ordered_block") >= SHARDS
    assert steps < 6 * names.count(
        "ordered_block"
    )  # a pilot, the home shard and its two neighbours, and a few by chance


def test_stored_points_never_pass_through_the_client(client, store, monkeypatch):
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda *_: pytest.fail("the client read the store"))
    estimate = dmrhbe.build(store, KERNEL, client=client).query(store, method="cells")
    assert estimate.report["audit"]["within_tolerance"] >= 0.95
