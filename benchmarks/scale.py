"""How time, tasks and memory grow with shards, workers and points; and a cost model, checked on other runs.

python benchmarks/scale.py [shards] [seeds] [workers] [wide] [limited] [model] [--folder F]

The job is build plus leave-one-out all pairs on partitioned patches, with `replicate=False`, into a store.
`limited` needs 12 GB of disk. `model` needs `shards`, `wide` and `limited` first, in this run or in its folder.
"""

import math
import pickle
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import datasets
import numpy as np
import skimage.data
import zarr
from cost_model import CostModel
from harness import Verdict, cpu, exact, judge, parts_of, shares_within, two_thread_gain
from meter import apart, jobs, partitioned

from dmrhbe import kernels

PARTS = ("shards", "seeds", "workers", "wide", "limited", "model")
KERNEL, FLOOR = kernels.Gaussian(datasets.BANDWIDTHS["patches"][1e-3]), 1e-5
CHECKED = 6000  # rows summed exactly
SMALL = "1.25GB"  # a worker's memory


def patches():
    return datasets.load("patches")


def ten_million():
    """The patches of five photographs, flipped and rotated in all eight ways, and of three more photographs."""
    photographs = [getattr(skimage.data, name)() for name in datasets.PHOTOGRAPHS]
    images = [np.rot90(side, turns) for image in photographs for side in (image, image[::-1]) for turns in range(4)]
    images += [*skimage.data.stereo_motorcycle()[:2], skimage.data.hubble_deep_field()]
    return np.concatenate([datasets.patches_of(image) for image in images])[:10_000_000]


def prepare(make, path):
    """Store the points, and return some rows with their exact leave-one-out densities."""
    points = make()
    zarr.create_array(path, data=points, chunks=(1 << 15, points.shape[1]), compressors=None, overwrite=True)
    rows = np.random.default_rng(1).choice(len(points), CHECKED, replace=False)
    truth = exact(points, KERNEL, points[rows], rows)
    return len(points), rows, {0.0: truth, FLOOR: replace(truth, log_floor=math.log(FLOOR))}


class Bench:
    def __init__(self, folder, repeats):
        self.folder, self.repeats = Path(folder), repeats

    @cache  # noqa: B019
    def data(self, make):
        """The path, the number of points, the checked rows and their truth by floor."""
        path, known = self.folder / f"{make.__name__}.zarr", self.folder / f"{make.__name__}.truth"
        if not known.exists():
            known.write_bytes(pickle.dumps(apart(prepare, make, path)))
        return path, *pickle.loads(known.read_bytes())

    def layout(self, shards, make=patches, memory=0):
        """The points partitioned in so many shards, or with None in those of the default size."""
        (path, count, *_), out = self.data(make), self.folder / f"{make.__name__}-{shards}.zarr"
        if not out.exists():
            seconds = apart(partitioned, path, out, shards and math.ceil(count / shards), memory)
            print(f"partitioned {count:,} points in {seconds:.1f} s", flush=True)
        return out

    def runs(self, work, make=patches, **cluster):
        """Of each (shards, floor, seed), one after another on one cluster."""
        path, _, rows, truths = self.data(make)
        listed = [(self.layout(shards, make, cluster.get("memory", 0)), *rest) for shards, *rest in work]
        runs = apart(jobs, path, KERNEL, rows if make is ten_million else slice(None), listed, **cluster)
        for run, (_, floor, _) in zip(runs, work, strict=True):
            checked = np.arange(len(rows)) if make is ten_million else rows
            run.floor, run.within = floor, shares_within(run, checked, truths[floor], 0.1)
        return runs

    def show(self, runs, label=None):
        """The median of some runs of one job, which is also kept for the model under a `label`."""
        run = type(runs[0])(**vars(runs[0]))
        for name in ("seconds", "tasks", "serial", "sent", "working", "visits", "digest_bytes", "evaluations"):
            setattr(run, name, float(np.median([getattr(each, name) for each in runs])))
        print(
            f"{run.points:,} points, {run.shards} shards, {run.workers} workers, floor {run.floor:g}:"
            f" {run.seconds:.1f} s, {run.tasks:.0f} tasks, serial {run.serial / run.working:.1%}"
            f" (idle Dask takes {run.idle * run.seconds / run.working:.1%}),"
            f" {run.evaluations:.0f} evaluations and {run.visits:.1f} visits a query, {run.sent / 1e9:.2f} GB sent;"
            " within {:.1%}, worst tenth {:.1%}".format(*np.min([each.within for each in runs], axis=0)),
            flush=True,
        )
        if label:
            run.value = run.log_value = run.relative_stderr = None
            (self.folder / f"{label}.run").write_bytes(pickle.dumps(run))
        return run

    def shards(self):
        for floor, counts in ((FLOOR, (2, 16, 64, 256)), (0.0, (2, 64, 256))):
            runs = self.runs([(count, floor, seed) for seed in range(self.repeats) for count in counts])
            medians = [self.show(runs[i :: len(counts)], floor and str(count)) for i, count in enumerate(counts)]
            print("    over two shards:", ", ".join(f"{run.seconds / medians[0].seconds:.2f}x" for run in medians[1:]))

    def seeds(self):
        points, (_, _, rows, truths) = patches(), self.data(patches)
        runs, truth = self.runs([(64, FLOOR, seed) for seed in range(20)]), truths[FLOOR]
        verdicts = [judge(run, rows, truth, 0.1, lambda r: exact(points, KERNEL, points[r], r, FLOOR)) for run in runs]
        biases = [np.mean(run.value[rows] / np.exp(truth.log_norms) - 1) for run in runs]
        repeated = sum(run.report["plan"]["attempts"] > 1 for run in runs)
        print(
            f"worst of 20 seeds at 64 shards: {Verdict.worst(verdicts)}\n    mean relative error {np.mean(biases):.5f}"
            f" ± {np.std(biases, ddof=1) / 20**0.5:.5f}; {repeated} runs were repeated",
            flush=True,
        )

    def workers(self):
        work = [(64, FLOOR, seed) for seed in range(self.repeats)]
        one, two = (self.show(self.runs(work, workers=count)) for count in (1, 2))
        print(f"    two workers over one: {one.seconds / two.seconds:.2f}x; two BLAS sums: {two_thread_gain():.2f}x")

    def wide(self):
        self.show(self.runs([(1000, FLOOR, 0)]), "1000")
        self.show(self.runs([(64, FLOOR, 0)], workers=16, memory="1GB"), "16 workers")

    def limited(self):
        run = self.show(self.runs([(None, FLOOR, 0)], ten_million, memory=SMALL), "limited")
        print(
            f"    peaks: {run.peak / 1e6:.0f} MB a worker, {run.client_peak / 1e6:.0f} MB on the client with its"
            f" scheduler; {run.deaths} workers died"
        )

    def model(self):
        try:
            labels = ("2", "16", "64", "256", "1000", "16 workers", "limited")
            runs = [pickle.loads((self.folder / f"{label}.run").read_bytes()) for label in labels]
        except FileNotFoundError:
            raise SystemExit("model needs the parts shards, wide and limited, in this run or in its --folder") from None
        model = CostModel.fit(runs[:4])
        print(f"{model}\nmeasured / modelled; only the first four runs were fitted")
        for run in runs:
            print(f"{run.points:>10,} points, {run.shards:4} shards, {run.workers:2} workers: {model.beside(run)}")
        print(model.projection(runs[-1]))


def main():
    folder = "", "keep the data and the runs here, for later parts"
    options = parts_of(__doc__, PARTS, folder=folder, repeats=(3, "seeds; the median time and the worst error count"))
    print(cpu())
    with tempfile.TemporaryDirectory() as temporary:
        bench = Bench(options.folder or temporary, options.repeats)
        bench.folder.mkdir(parents=True, exist_ok=True)
        for part in options.parts:
            getattr(bench, part)()


if __name__ == "__main__":
    main()
