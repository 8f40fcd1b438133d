"""A method that implements only the protocol gets the audit, `out=`, clusters and recovery from the package."""

import os
import signal

import numpy as np
import oracle
import pytest
import toy_method
from distributed import Client, WorkerPlugin

import dmrhbe
from dmrhbe.methods.choice import METHODS

POINTS, KERNEL = np.random.default_rng(0).normal(size=(6000, 3)), dmrhbe.kernels.Gaussian(1.2)


@pytest.fixture(autouse=True)
def toy(monkeypatch):
    monkeypatch.setitem(METHODS, "toy", toy_method.Toy())


def estimate_of(client=None, **options):
    index = dmrhbe.build(POINTS, KERNEL, client=client, shard_rows=2000, replicate=False)
    return index.all_pairs(leave_one_out=True, method="toy", **options)


def test_it_is_audited_and_raised_until_it_keeps_the_promise():
    estimate, truth = estimate_of(), oracle.density(KERNEL, POINTS, POINTS[::20], own=range(0, 6000, 20))
    assert estimate.report["method"] == "toy"
    assert estimate.report["plan"]["attempts"] > 1
    assert estimate.report["audit"]["within_tolerance"] >= 0.95
    assert np.mean(np.abs(estimate.value[::20] / truth - 1) <= 0.1) >= 0.9
    assert estimate.evaluations.mean() < len(POINTS) / 2


def test_what_it_cannot_serve_is_refused_by_name():
    with pytest.raises(dmrhbe.InputError, match="'toy' serves only densities"):
        estimate_of(values=POINTS)
    with pytest.raises(dmrhbe.InputError, match="'toy' has no worst-case bound"):
        estimate_of(guarantee="worst_case")


def test_it_writes_a_store_on_a_cluster_that_loses_a_worker(tmp_path):
    grave = tmp_path / "killed"

    class Doom(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            # The audit's exact sums come first, so wait until the job has written a part.
            if finish == "executing" and "visit" in str(key) and any(tmp_path.glob("sums.zarr/parts-*/toy-*")):
                try:
                    grave.touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    calm, loopback = estimate_of(), {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **loopback) as client:
        client.register_plugin(Doom())
        stored = estimate_of(client, out=tmp_path / "sums.zarr")
    assert grave.exists()
    np.testing.assert_array_equal(stored.value[:], calm.value)
