"""Build plus all pairs from Zarr on two workers, against blocked BLAS; and the other targets of speed.

python benchmarks/speed.py [patches] [flights] [fashion] [tight] [kernels] [plane] [warm] [exact]
"""

import tempfile
from functools import cache, partial

import datasets
import numpy as np
from baseline import blas_seconds_for_all_pairs
from harness import cpu, exact, parts_of, shares_within, stored, timed, two_thread_gain, two_workers, warm_up
from scipy.optimize import brentq

import dmrhbe
from dmrhbe import kernels

PARTS = ("patches", "flights", "fashion", "tight", "kernels", "plane", "warm", "exact")
PATCHES = kernels.Gaussian(datasets.BANDWIDTHS["patches"][1e-3])


def at_density(kind, points, density):
    """The kernel whose median density is this."""
    rng = np.random.default_rng(0)
    some = points[rng.choice(len(points), 100_400, replace=False)]

    def excess(log_h):
        return np.median(exact(some[400:], kind(np.exp(log_h)), some[:400]).log_norms) - np.log(density)

    return kind(float(np.exp(brentq(excess, -6, 1, xtol=1e-2))))


class Bench:
    def __init__(self, folder, repeats, checked):
        self.folder, self.repeats, self.checked = folder, repeats, checked

    @cache  # noqa: B019
    def data(self, name):
        if name == "plane":
            centred = self.data("patches")[0] - self.data("patches")[0].mean(axis=0)
            points = centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
        else:
            points = datasets.load(name)
        return points, stored(points, self.folder, name)

    def blas(self, name, bandwidth):
        return blas_seconds_for_all_pairs(self.data(name)[0], bandwidth)

    def all_pairs(self, name, kernel, density, rtol=0.1, gradient=False, label=""):
        points, path = self.data(name)

        def job(seed, source=path):
            with dmrhbe.build(source, kernel, seed=seed) as index:
                call = index.gradient if gradient else index.all_pairs
                return call(leave_one_out=True, rtol=rtol, seed=seed, progress=False)

        warm_up(points, kernel, (lambda index: index.gradient(rtol=0.3, method="cells")) if gradient else None)
        rows = np.random.default_rng(1).choice(len(points), self.checked, replace=False)
        truth = exact(points, kernel, points[rows], rows, 0.0, gradient)
        bandwidth, runs = kernel.bandwidth if isinstance(kernel, kernels.Gaussian) else PATCHES.bandwidth, []
        for seed in range(self.repeats):
            seconds, estimate = timed(partial(job, seed))
            shares = shares_within(estimate, rows, truth, rtol)
            runs.append((seconds, self.blas(name, bandwidth), estimate.evaluations.mean(), *shares))
        seconds, blas, evaluations, within, tenth = np.array(runs).T
        blas = np.median(blas)
        print(
            f"{name + label:28} mu {density:g}  {np.median(seconds):6.2f} s ({min(seconds):.2f} to {max(seconds):.2f})"
            f"  BLAS {blas:5.0f} s  {blas / np.median(seconds):4.0f}x  {estimate.report['method']}"
            f"  {np.median(evaluations):6.0f} evaluations  within: {within.min():.1%}, worst tenth {tenth.min():.1%}",
            flush=True,
        )

    def gaussian(self, name):
        for density, bandwidth in datasets.BANDWIDTHS[name].items():
            self.all_pairs(name, kernels.Gaussian(bandwidth), density)

    def tight(self):
        self.all_pairs("patches", PATCHES, 1e-3, rtol=0.01, label=", rtol 0.01")

    def kernels(self):
        self.all_pairs("patches", PATCHES, 1e-3, label=", Gaussian")
        for kind in (kernels.Exponential, kernels.StudentT):
            self.all_pairs("patches", at_density(kind, self.data("patches")[0], 1e-3), 1e-3, label=f", {kind.__name__}")
        self.all_pairs("patches", PATCHES, 1e-3, gradient=True, label=", gradient")

    def plane(self):
        self.all_pairs("plane", at_density(kernels.Gaussian, self.data("plane")[0], 1e-3), 1e-3)

    def warm(self):
        points, path = self.data("patches")
        rng, index = np.random.default_rng(2), dmrhbe.build(path, PATCHES)
        index.query(points[rng.choice(len(points), 10_000)])
        unlike = {
            "like the points": lambda some: some,
            "with noise": lambda some: some + rng.normal(0, 0.05, some.shape).astype(np.float32),
            "colours reversed": lambda some: some[:, ::-1].copy(),
            "blends of two": lambda some: (some + np.roll(some, 1, axis=0)) / 2,
        }
        for label, change in unlike.items():
            runs = []
            for seed in range(15):
                queries = change(points[rng.choice(len(points), 100)])
                fast, estimate = timed(partial(index.query, queries, seed=seed))
                slow, truth = timed(partial(index.query, queries, method="exact"))
                within = np.abs(estimate.value - truth.value) <= 0.1 * truth.value
                runs.append((fast, slow, within.mean()))
            fast, slow, _ = np.median(runs, axis=0)
            print(
                f"100 queries {label:17} {fast * 1e3:5.1f} ms, exact {slow * 1e3:4.0f} ms, {slow / fast:4.1f}x;"
                f" within in the worst of 15 calls: {min(run[2] for run in runs):.0%}",
                flush=True,
            )

    def exact(self):
        for name in ("patches", "flights", "fashion"):
            (points, path), bandwidth = self.data(name), datasets.BANDWIDTHS[name][1e-3]
            index, queries = dmrhbe.build(path, kernels.Gaussian(bandwidth)), points[:: len(points) // 3000]
            index.query(queries[:1024], method="exact")
            seconds = timed(partial(index.query, queries, method="exact"))[0]
            print(f"exact on {name}: {self.blas(name, bandwidth) * len(queries) / len(points) / seconds:.2f}x BLAS")
        # Gaussian noise in 75 dimensions, at a bandwidth where each query's few neighbours are all that counts.
        noise = np.random.default_rng(3).standard_normal((110_000, 75), np.float32)
        cases = {"noise, all pairs": (noise, noise, kernels.Gaussian(1.0), 0.1)}
        cases["patches, rtol 1e-5"] = (self.data("patches")[0], self.data("patches")[0][::220], PATCHES, 1e-5)
        for label, (points, queries, kernel, rtol) in cases.items():
            slow, fast = [], []
            for _ in range(self.repeats):
                with dmrhbe.build(points, kernel) as index:  # a new one, so that auto pays for its tables each time
                    call = partial(index.query, queries, rtol=rtol, progress=False)
                    slow.append(timed(partial(call, method="exact"))[0])
                    seconds, estimate = timed(call)
                    fast.append(seconds)
            slow, fast = np.median(slow), np.median(fast)
            print(f"auto on {label}: chose {estimate.report['method']}, {fast / slow:.2f}x exact's {slow:.1f} s")


def main():
    repeats = 3, "seeds; the median time and the worst error count"
    options = parts_of(__doc__, PARTS, repeats=repeats, checked=(4000, "rows summed exactly to check the promise"))
    print(cpu())
    print(f"Two copies of the baseline at once do {two_thread_gain():.2f}x the work of one; speed-ups assume 2x.")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, options.repeats, options.checked)
        with two_workers():
            for part in options.parts:
                bench.gaussian(part) if part in datasets.BANDWIDTHS else getattr(bench, part)()
        if "warm" in options.parts:
            print("On threads:")
            bench.warm()


if __name__ == "__main__":
    main()
