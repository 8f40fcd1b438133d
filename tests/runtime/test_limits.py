import subprocess
import sys

import pytest

from dmrhbe.runtime.limits import group_limits


@pytest.mark.parametrize(
    ("groups", "files", "limits"),
    [
        ("0::/", {"memory.max": "2000", "memory.high": "max"}, {2000}),
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": "900", "slurm/job_8/memory.max": "5"}, {900}),
        ("4:cpu,cpuacct:/docker/a\n3:memory:/docker/a", {"memory/memory.limit_in_bytes": "700"}, {700}),
        ("0::/user", {"user/memory.max": "max"}, set()),
    ],
    ids=["container", "batch job", "version 1", "no limit"],
)
def test_the_limits_of_control_groups(tmp_path, groups, files, limits):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{n}": t for n, t in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert set(group_limits(tmp_path)) == limits


def test_a_system_without_control_groups(tmp_path):
    assert group_limits(tmp_path) == ()


@pytest.mark.skipif(sys.platform != "linux", reason="limits a process's memory")
def test_threads_obey_the_limit_of_their_process():
    program = """
import resource, numpy as np, dmrhbe
resource.setrlimit(resource.RLIMIT_RSS, (400 * 10**6,) * 2)
points, kernel = np.random.default_rng(0).random((100_000, 16)), dmrhbe.kernels.Gaussian(1.0)
index = dmrhbe.build(points, kernel)
exact = np.exp(-np.square(points - points[0]).sum(axis=1) / 2).mean()
np.testing.assert_allclose(index.query(points[:1], rtol=0).value, exact)
print({type(shard).__name__ for shard in index._shards.runner.gather(index._shards.handles)})
dmrhbe.build(points, kernel, shard_rows=100_000)
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=300)
    assert ended.stdout == "{'MappedShard'}\n", ended.stderr
    assert "InputError: shards of 100,000 rows need" in ended.stderr
