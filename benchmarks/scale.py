"""How work, time and memory grow with shards, workers and points; and a cost model, checked against those runs.

python benchmarks/scale.py [shards] [workers] [memory] [limited] [growth] [model]

`limited` and `growth` need 12 GB of disk, and `growth` 16 GB of memory. `model` needs `shards` and `growth` first.
"""

import argparse
import math
import pickle
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import datasets
import numpy as np
import skimage.data
import zarr
from cost_model import CostModel
from distributed import Client
from harness import cpu, exact, shares_within
from meter import LOOPBACK, apart, job

import dmrhbe
from dmrhbe import kernels

PARTS = ("shards", "workers", "memory", "limited", "growth", "model")
KERNEL, FLOOR = kernels.Gaussian(datasets.BANDWIDTHS["patches"][1e-3]), 1e-5
CHECKED = 6000  # rows summed exactly


def ten_million():
    """The patches of five photographs, flipped and rotated in all eight ways, and of three more photographs."""
    photographs = [getattr(skimage.data, name)() for name in datasets.PHOTOGRAPHS]
    images = [np.rot90(side, turns) for image in photographs for side in (image, image[::-1]) for turns in range(4)]
    images += [*skimage.data.stereo_motorcycle()[:2], skimage.data.hubble_deep_field()]
    return np.concatenate([datasets.patches_of(image) for image in images])[:10_000_000]


def one_million():
    """A random tenth, so that the median density is the same."""
    return ten_million()[np.sort(np.random.default_rng(0).choice(10_000_000, 1_000_000, replace=False))]


def prepare(make, path):
    """Store the points, and return some rows with their exact leave-one-out densities."""
    points = make()
    zarr.create_array(path, data=points, chunks=(1 << 15, points.shape[1]), compressors=None, overwrite=True)
    rows = np.random.default_rng(1).choice(len(points), CHECKED, replace=False)
    return len(points), rows, exact(points, KERNEL, points[rows], rows, FLOOR)


class Bench:
    def __init__(self, folder):
        self.folder = Path(folder)

    def data(self, make):
        """The path, the number of points, the checked rows and their truth."""
        path, known = self.folder / f"{make.__name__}.zarr", self.folder / f"{make.__name__}.truth"
        if not known.exists():
            known.write_bytes(pickle.dumps(apart(prepare, make, path)))
        return path, *pickle.loads(known.read_bytes())

    def run(self, label, make, **options):
        path, _, rows, truth = self.data(make)
        run = apart(job, path, KERNEL, FLOOR, rows, **options)
        within, tenth = shares_within(run, np.arange(len(rows)), truth, 0.1)
        print(
            f"{label}: {run.points:,} points of median density {np.exp(np.median(truth.log_norms)):.2g}"
            f" in {len(run.sizes)} shards, the largest {max(run.sizes) / np.mean(run.sizes):.2f}x the mean\n"
            f"    {run.seconds:.1f} s by {run.method} in {run.attempts} attempts,"
            f" {run.evaluations:.0f} evaluations a query; within 10%: {within:.1%}, worst tenth {tenth:.1%}",
            flush=True,
        )
        (self.folder / f"{label}.run").write_bytes(pickle.dumps(run))
        return run

    def shards(self):
        count, runs = self.data(datasets.patches)[1], {}
        for shards in (1, 16, 64):
            layout = {"by_cell": True, "shard_rows": math.ceil(count / shards), "replicate": shards == 1}
            run = runs[shards] = self.run(f"{shards} shards", datasets.patches, **layout)
            moved = f"; {run.tables_moved} shards or tables moved" if shards > 1 else ""
            print(f"    {run.evaluations / runs[1].evaluations:.2f}x the evaluations of one shard{moved}")

    def workers(self):
        path, seconds = self.data(datasets.patches)[0], {1: [], 2: []}
        with ExitStack() as stack:
            clients = {n: stack.enter_context(Client(n_workers=n, threads_per_worker=1, **LOOPBACK)) for n in seconds}
            for count in [1, 2] * 4:  # in turns, as a machine's speed drifts; the first of each warms its workers
                began = time.perf_counter()
                with dmrhbe.build(path, KERNEL, client=clients[count]) as index:
                    index.all_pairs(leave_one_out=True, rtol=0.1, floor=FLOOR, progress=False)
                seconds[count].append(round(time.perf_counter() - began, 2))
        print(f"seconds by workers: {seconds}; warm, {np.median(np.divide(seconds[1], seconds[2])[1:]):.2f}x")

    def memory(self):
        path, _, rows, _ = self.data(datasets.patches)
        for make in (one_million, ten_million):
            queries, count, *_ = self.data(make)
            for replicate in (None, False) if make is one_million else (None,):
                run = apart(job, path, KERNEL, FLOOR, rows % count, queries=queries, replicate=replicate)
                peaks = [
                    f"{peak / 1e6:.0f} of {3 * held / 1e6 + 500:.0f}"
                    for peak, held in zip(run.peaks, run.held, strict=True)
                ]
                print(
                    f"{count:,} queries, replicate={replicate}: workers' peaks {' and '.join(peaks)} MB allowed",
                    flush=True,
                )
        print(f"cell tables: {run.table_bytes / (run.points * 75 * 4):.3f}x the points as float32")

    def limited(self):
        run = self.run("limited", ten_million, by_cell=True, memory="1.25GB")
        print(
            f"    after {run.partition_seconds:.0f} s to partition; peaks: {max(run.peaks) / 1e6:.0f} MB a worker,"
            f" {run.client_peak / 1e6:.0f} MB on the client with its scheduler; {run.deaths} workers died"
        )

    def growth(self):
        small, large = (self.run(make.__name__, make) for make in (one_million, ten_million))
        print(f"    {large.seconds / small.seconds:.1f}x the time of one million")

    def model(self):
        try:
            labels = ("1 shards", "16 shards", "64 shards", "ten_million")
            runs = [pickle.loads((self.folder / f"{label}.run").read_bytes()) for label in labels]
        except FileNotFoundError:
            raise SystemExit("model needs the parts shards and growth, in this run or in its --folder") from None
        model = CostModel.fit(*runs[:3])
        print(f"{model}\nmeasured / modelled; the last run was not fitted")
        for run in runs[1:]:
            cost = model.cost(run.points, len(run.sizes), run.workers)
            print(
                f"    {run.points:>10,} points, {len(run.sizes)} shards:"
                f" {run.evaluations:.0f} / {cost.evaluations:.0f} evaluations,"
                f" {run.sent / 1e9:.2f} / {cost.sent / 1e9:.2f} GB, {run.tasks:,} / {cost.tasks:,.0f} tasks"
            )
        each = run.seconds * run.workers / (run.points * run.evaluations)
        print(f"projection: 1e9 points on 100 workers of 4 threads, at {each * 1e9:.0f} ns an evaluation")
        for shards in (1200, 400, 100):
            cost = model.cost(10**9, shards, 100)
            computing, scheduling = 1e9 * cost.evaluations * each / 400, cost.tasks * 1e-3
            print(
                f"    {shards:4} shards: {cost.evaluations:.0f} evaluations, {cost.sent / 1e12:.1f} TB,"
                f" {cost.tasks / 1e6:.2f}M tasks; {computing / 60:.0f} min of computing,"
                f" {scheduling / 60:.0f} min of scheduling at 1 ms a task"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--folder", type=Path, help="keep the data and the runs here, for later parts")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    print(cpu())
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench(options.folder or temporary)
        bench.folder.mkdir(parents=True, exist_ok=True)
        for part in options.parts:
            getattr(bench, part)()


if __name__ == "__main__":
    main()
