"""What compilation adds to a first job: with an empty cache, then with a full one, each in a new process.

The job is build plus all pairs, planned as a large one is. Its first run is set against its second in the same process.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter

import numpy as np
from harness import WARMING, cpu
from numba.core import event

import dmrhbe
from dmrhbe import kernels


def job(points):
    began = time.perf_counter()
    with dmrhbe.build(points, kernels.Gaussian(0.18), shard_rows=len(points) // 2) as index:
        estimate = index.all_pairs(leave_one_out=True, floor=1e-5, progress=False)
    assert estimate.report["method"] == "cells", estimate.report["method"]
    return time.perf_counter() - began


def slowest(events):
    """Seconds by function, each with the functions that it calls."""
    spent, depth = Counter(), 0
    for moment, each in events:
        depth -= each.is_end
        if depth == 0:
            spent[each.data["dispatcher"].py_func.__name__] += moment if each.is_end else -moment
        depth += each.is_start
    return ", ".join(f"{name} {seconds:.1f}" for name, seconds in spent.most_common(8)) or "none"


def measure(label):
    rng = np.random.default_rng(0)
    points = (rng.standard_normal((WARMING, 4)) @ rng.normal(0, 0.1, (4, 75))).astype(np.float32)
    began = time.perf_counter()
    dmrhbe.build  # noqa: B018
    imports = time.perf_counter() - began
    with event.install_recorder("numba:compile") as recorder:
        first = job(points)
    print(
        f"{label}: {first - job(points):.1f} s, after {imports:.1f} s of imports. Compiled: {slowest(recorder.buffer)}"
    )


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1])
    else:
        print(cpu(), flush=True)
        with tempfile.TemporaryDirectory() as cache:
            for label in "empty cache", "full cache":
                subprocess.run(
                    [sys.executable, __file__, label], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
                )
