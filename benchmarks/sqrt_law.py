"""The square-root law: work against density on the planted instance, and every method's time at one density.

law    evaluations from density 1e-2 to 1e-5, with a plot
sites  evaluations over many seeds, also where each query has a site of its own
clock  seconds for each method
"""

import time

import numpy as np
from baseline import truth
from harness import parts_of
from planted import planted

import dmrhbe

RTOL, SEEDS, MANY_SEEDS = 0.2, (1, 2, 3), range(12)
# Density: uniform points, and sites. Fewer sites at a high density keep the planted points a minority.
INSTANCES = {1e-2: (200_000, 16), 1e-3: (200_000, 64), 1e-4: (200_000, 64), 1e-5: (2_000_000, 64)}


def within(estimate, exact):
    return np.mean(np.abs(estimate.value[: len(exact)] / exact - 1) <= RTOL)


def law(plot):
    print(f"Evaluations a query at rtol {RTOL}, mean of {len(SEEDS)} seeds (least share within rtol)")
    work = {"caps": [], "uniform": []}
    for density, (n, sites) in INSTANCES.items():
        points, queries, kernel = planted(density, n, sites, queries=1000)
        exact, index = truth(points, queries, kernel.bandwidth), dmrhbe.build(points, kernel)
        line = f"  density {density:.0e}, {len(points):>9,} points"
        for method, counts in work.items():
            runs = [index.query(queries, rtol=RTOL, method=method, seed=seed, progress=False) for seed in SEEDS]
            counts.append(np.mean([run.evaluations for run in runs]))
            line += f"  {method} {counts[-1]:>9,.0f} ({min(within(run, exact) for run in runs):.1%})"
        print(line, flush=True)
    densities = np.array(list(INSTANCES))
    for method, counts in work.items():
        steps = np.diff(np.log(counts)) / np.diff(np.log(densities))
        exponent = np.polyfit(np.log(densities), np.log(counts), 1)[0]
        print(f"  {method}: exponent {exponent:.2f}, by decade {steps.round(2)}")
    print("  target for caps: an exponent of -0.55 or above")
    draw(densities, work, plot)


def draw(densities, work, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for (method, counts), power, label in zip(work.items(), (0.5, 1), ("1 / √μ", "1 / μ"), strict=True):
        (line,) = axes.loglog(densities, counts, "o-", label=method)
        guide = counts[-2] * (densities[-2] / densities) ** power
        axes.loglog(densities, guide, ":", color=line.get_color(), label=f"∝ {label}")
    axes.set(xlabel="density μ", ylabel="evaluations a query", title=f"The planted instance, rtol {RTOL}")
    axes.invert_xaxis()
    axes.legend()
    figure.savefig(path, dpi=110)
    print(f"  wrote {path}")


def sites():
    print(f"Density 1e-4, rtol {RTOL}, {len(MANY_SEEDS)} seeds (target: at most 11,000 evaluations a query)")
    for count, queries in ((64, 1000), (200, None)):
        points, near, kernel = planted(1e-4, sites=count, queries=queries)
        exact, index = truth(points, near, kernel.bandwidth), dmrhbe.build(points, kernel)
        runs = [index.query(near, rtol=RTOL, method="caps", seed=seed, progress=False) for seed in MANY_SEEDS]
        work = [run.evaluations.mean() for run in runs]
        print(
            f"  {len(near):,} queries at {count} sites: {min(work):,.0f} to {max(work):,.0f} evaluations,"
            f" at least {min(within(run, exact) for run in runs):.1%} within rtol"
        )


def clock():
    points, queries, kernel = planted(1e-4, *INSTANCES[1e-4], queries=20_000)
    exact, methods = truth(points, queries[:1000], kernel.bandwidth), ("caps", "uniform", "cells", "exact", "auto")
    print(f"{len(queries):,} queries at density 1e-4, tables and audit included, median of {len(SEEDS)} seeds")
    runs, times = {method: [] for method in methods}, {method: [] for method in methods}
    # Methods take turns, so that a change in the machine's speed falls on all alike. The first turn compiles.
    for seed in (0, *SEEDS):
        for method in methods:
            index, began = dmrhbe.build(points, kernel), time.perf_counter()
            estimate = index.query(
                queries if seed else queries[:1000], rtol=RTOL, method=method, seed=seed, progress=False
            )
            if seed:
                times[method].append(time.perf_counter() - began)
                runs[method].append(estimate)
    seconds = {method: np.median(times[method]) for method in methods}
    for method, some in runs.items():
        print(
            f"  {method:8} {seconds[method]:5.2f} s  {np.mean([run.evaluations for run in some]):>8,.0f} evaluations"
            f"  {min(within(run, exact) for run in some):.1%} within rtol"
            f"  ran {', '.join(sorted({run.report['method'] for run in some}))}"
        )
    print(f"  uniform / caps = {seconds['uniform'] / seconds['caps']:.2f} (target: 3 or more)")
    print(f"  auto / best = {seconds['auto'] / min(seconds.values()):.2f} (target: 1.5 or less)")


if __name__ == "__main__":
    options = parts_of(__doc__, ["law", "sites", "clock"], plot=("sqrt-law.png", "where the plot goes"))
    for part in options.parts:
        {"law": lambda: law(options.plot), "sites": sites, "clock": clock}[part]()
