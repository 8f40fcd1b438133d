"""The command's own workers, and the command as the Kubernetes job runs it."""

import os
import signal
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path

import dask
import numpy as np
import pytest
import yaml
from distributed import Client

import dmrhbe
from dmrhbe.cli.cluster import cluster

JOB = Path(__file__).parents[2] / "cluster" / "kubernetes" / "job.yaml"


def test_a_worker_that_dies_twice_comes_back():
    # With this setting any restart takes too long, as one does by default when the worker dies again.
    impatience = dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"})
    with impatience, cluster(Namespace(workers=1, scheduler=None), 0) as client:
        index = dmrhbe.build(np.eye(3), dmrhbe.kernels.Gaussian(1.0), client=client)
        for _ in range(2):
            client.wait_for_workers(1, timeout=60)
            ((address, process),) = client.run(os.getpid).items()
            os.kill(process, signal.SIGKILL)
            while address in client.nthreads():
                time.sleep(0.02)
        np.testing.assert_allclose(index.all_pairs(rtol=0).value, (1 + 2 / np.e) / 3)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")
def test_the_kubernetes_job_ends_on_a_wrong_path(tmp_path):
    """The operator removes the workers when the job's pod has failed, which needs it to exit and not be restarted."""
    pod = yaml.safe_load(JOB.read_text())["spec"]["job"]["spec"]
    (container,) = pod["containers"]
    command = [*container["command"], container["args"][0].replace("s3://bucket", str(tmp_path))]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=4, threads_per_worker=1, processes=False, protocol="tcp://", **loopback) as client:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        settings = {**os.environ, "PATH": path, "DASK_SCHEDULER_ADDRESS": client.scheduler.address}
        ended = subprocess.run(command, env=settings, capture_output=True, text=True, timeout=120)
    assert (ended.returncode, pod["restartPolicy"]) == (2, "Never")
    assert "points.zarr does not exist" in ended.stderr
