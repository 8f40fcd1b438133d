"""This checkout beside another, at the default options, from Zarr on two workers. For Linux.

python benchmarks/versions.py OTHER_CHECKOUT [all pairs of these data sets] [query] [warm] [gradient]

Each checkout runs in a process and a cluster of its own, through the public interface alone, and they take turns.
"""

import argparse
import gc
import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import datasets
import numpy as np
from baseline import blas_seconds_for_all_pairs

CALLS = ("query", "warm", "gradient")
_client = None


def start(checkout):
    global _client
    from distributed import Client

    sys.path.insert(0, checkout)
    os.environ["PYTHONPATH"] = checkout
    _client = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")


def stop():
    _client.shutdown()


def peak_megabytes(reset=False):
    if reset:
        Path("/proc/self/clear_refs").write_text("5")
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def job(call, path, bandwidth, seed, rows=None):
    """Seconds, a worker's peak memory, the tables' share of the points, and evaluations a query."""
    import zarr

    import dmrhbe

    points = path if rows is None else zarr.open_array(path, mode="r")[:rows]
    if call in ("query", "warm"):
        queries = np.random.default_rng(seed).permutation(zarr.open_array(path, mode="r")[:rows])[:200_000] * 1.001
    gc.collect()
    _client.run(peak_megabytes, True)
    began, options = time.perf_counter(), {"seed": seed, "progress": False}
    with dmrhbe.build(points, dmrhbe.kernels.Gaussian(bandwidth), seed=seed) as index:
        if call in ("query", "warm"):
            estimate = index.query(queries[: 10_000 if call == "warm" else None], **options)
        else:
            estimate = (index.gradient if call == "gradient" else index.all_pairs)(leave_one_out=True, **options)
        seconds = time.perf_counter() - began
        if call == "warm":
            calls = [index.query(some, **options) for some in np.split(queries[-1500:], 15)]
            seconds, estimate = np.median([each.report["seconds"]["total"] for each in calls]), calls[-1]
        shards = index.describe()["shards"]
    tables = sum(sum(s["table_bytes"].values()) for s in shards) / sum(s["bytes"] for s in shards)
    return seconds, max(_client.run(peak_megabytes).values()), tables, estimate.evaluations.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other")
    parser.add_argument("parts", nargs="*", default=[*datasets.BANDWIDTHS, *CALLS])
    parser.add_argument("--repeats", type=int, default=3, help="seeds; the median counts")
    options = parser.parse_args()
    from harness import cpu, stored

    print(cpu(), "\neach figure: this checkout | the other")
    checkouts, spawn = (Path(__file__).parents[1], Path(options.other)), multiprocessing.get_context("spawn")
    sides = [ProcessPoolExecutor(1, spawn, start, (str(each.resolve()),)) for each in checkouts]
    with tempfile.TemporaryDirectory() as folder:
        for part in options.parts:
            name, call = ("patches", part) if part in CALLS else (part, "all_pairs")
            points = datasets.load(name)
            path = stored(points, folder, name)
            for density, bandwidth in list(datasets.BANDWIDTHS[name].items())[: 1 if part in CALLS else None]:
                for side in sides:  # compiles what the job runs
                    side.submit(
                        job, call, path, 2 * bandwidth, 0, min(140_000, 8_000_000 // points.shape[1] * 2)
                    ).result()
                seeds = range(options.repeats)
                runs = [[side.submit(job, call, path, bandwidth, seed).result() for side in sides] for seed in seeds]
                seconds, peak, tables, work = np.median(runs, axis=0).T
                gain = blas_seconds_for_all_pairs(points, bandwidth) / seconds
                print(
                    f"{part:9} mu {density:<6g} {seconds[0]:.3g} | {seconds[1]:.3g} s ({seconds[1] / seconds[0]:.2f}x)"
                    + (f"  over BLAS {gain[0]:.0f}x | {gain[1]:.0f}x" if call == "all_pairs" else "")
                    + f"  peak {peak[0]:.0f} | {peak[1]:.0f} MB  tables {tables[0]:.3f} | {tables[1]:.3f}"
                    + f"  evaluations {work[0]:.0f} | {work[1]:.0f}",
                    flush=True,
                )
    for side in sides:
        side.submit(stop).result()
        side.shutdown()


if __name__ == "__main__":
    main()
