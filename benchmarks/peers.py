"""dmrhbe beside its peers: the time to give every point its density, against the error.

python benchmarks/peers.py [--data NAME ...] [--rows N] [--out FOLDER]
"""

import argparse
import itertools
import math
from functools import partial
from pathlib import Path

import baseline
import dask
import datasets
import numpy as np
from harness import cpu, timed, warm_up
from rivals import FLOOR, ON_A_GRID, PEERS, SLOW, H
from threadpoolctl import threadpool_limits

import dmrhbe

THREADS = 2
DENSITY = 1e-3  # the median kernel mean
ACCURACY = 0.1  # 95% of the queries within this
PROBES = 512  # held-out rows whose true density is known
SECONDS = 0.5  # for each setting of a slow peer
FEW = 100  # queries, in the small job

DATA = {
    "patches": (partial(datasets.load, "patches"), datasets.BANDWIDTHS["patches"][DENSITY]),
    "flights": (partial(datasets.load, "flights"), datasets.BANDWIDTHS["flights"][DENSITY]),
    "fashion": (partial(datasets.load, "fashion"), datasets.BANDWIDTHS["fashion"][DENSITY]),
    "flights-2d": (lambda: datasets.flights()[:, [2, 8]], 0.032),  # departure time and air time
}


def error(values, truth):
    """The 95th percentile, over as many probes as were answered."""
    values, truth = values[: len(truth)], truth[: len(values)]
    return float(np.quantile(np.abs(values - truth) / np.maximum(truth, FLOOR), 0.95))


def run_dmrhbe(points, probes, truth):
    """Whole jobs, build and audit included. Nothing is extrapolated, and no floor is set."""

    def job(rows, rtol, queries=None):
        with dask.config.set(num_workers=THREADS):
            index, options = dmrhbe.build(rows, dmrhbe.kernels.Gaussian(H)), {"rtol": rtol}
            return (index.all_pairs(True, **options) if queries is None else index.query(queries, **options)).value

    # Here the probes are points too, so each also sees the other probes.
    every, others = np.concatenate([probes, points]), len(probes) - 1
    among = baseline.truth(probes, probes, H, own=np.arange(len(probes)))
    truth = (truth * len(points) + among * others) / (len(points) + others)
    warm_up(every, dmrhbe.kernels.Gaussian(H))
    few = np.median([timed(job, points, ACCURACY, probes[:FEW])[0] for _ in range(3)])
    for rtol in (0.3, ACCURACY, 0.05):
        repeats = [timed(job, every, rtol) for _ in range(3 if rtol == ACCURACY else 1)]
        values, seconds = repeats[0][1], np.median([spent for spent, _ in repeats])
        run = {"setting": f"rtol {rtol}", "error": error(values, truth), "queries": len(every), "seconds": seconds}
        yield run | {"few": few}


def time_queries(estimate, queries, fixed, seconds):
    """Answer as many queries as fit in the time. Returns their values, and the seconds that each added to `fixed`."""
    count = 16
    while True:
        spent, values = timed(estimate, queries[:count])
        each = max(spent - fixed, spent / 2) / len(values)
        if count >= len(queries) or spent - fixed > seconds / 2:
            return values, each
        count = int(min(len(queries), 32 * count, max(2 * count, seconds / each)))


def time_together(estimate, points, probes, each):
    """Seconds a query for a dual tree, which gains where queries lie as close together as all the points do."""
    if each * len(points) < 60:
        return timed(estimate, points)[0] / len(points)
    count = max(24, int(SECONDS / each))
    distances = np.square(points).sum(axis=1) - 2 * probes[:3] @ points.T
    nearest = np.argpartition(distances, count)[:, :count].ravel()
    return timed(estimate, points[nearest])[0] / len(nearest)


def best_variant(peer, variants, points):
    """The quickest in a trial on part of the points. The trial also imports and compiles."""

    def trial(variant):
        settings = peer(points[: len(points) // 32], **variant)
        _, estimate = next(itertools.islice(settings, 1 if variant else 0, None))
        estimate(points[:2])
        return time_queries(estimate, points[-len(points) // 32 :], 0, SECONDS / 5)[1]

    return min(variants, key=trial)


def run_peer(peer, variants, points, probes, truth):
    """On one thread, credited with a perfect speed-up on THREADS, and extrapolated from part of the queries."""
    variant = best_variant(peer, variants, points)
    settings = peer(points, **variant)
    set_up, first = timed(next, settings)
    for setting, estimate in itertools.chain([first], settings):
        if peer in SLOW:
            values, each = time_queries(estimate, probes, timed(estimate, probes[:2])[0], SECONDS)
        else:
            spent, values = timed(estimate, probes)
            each = spent / len(probes)
        few = each
        if variant.get("algorithm") == "dual-tree":
            each = min(each, time_together(estimate, points, probes, each))
        yield {
            "setting": ", ".join([setting, *(f"{key}={value}" for key, value in variant.items())]),
            "error": error(values, truth),
            "queries": len(values),
            "seconds": (set_up + each * len(points)) / THREADS,
            "few": (set_up + few * FEW) / THREADS,
        }


def run_on_a_grid(peer, points, probes, truth):
    """As `run_peer`, but in full: a grid's cost does not go by the queries."""
    for setting, estimate in peer(points) if points.shape[1] <= 2 else ():
        few, values = timed(estimate, probes)
        seconds = np.median([timed(estimate, points)[0] for _ in range(3)])
        times = {"seconds": seconds / THREADS, "few": few / THREADS}
        yield {"setting": setting, "error": error(values, truth), "queries": len(points), **times}


def measure(name, rows):
    load, bandwidth = DATA[name]
    data = load()
    data = data[np.random.default_rng(0).permutation(len(data))[:rows]]
    data = np.ascontiguousarray((data - data.mean(axis=0)) * np.float32(H / bandwidth))
    probes, points = data[:PROBES], data[PROBES:]
    truth = baseline.truth(points, probes, H)
    print(f"\n{name}: {len(points):,} x {points.shape[1]}, median density {np.median(truth):.1e}", flush=True)
    runs = {}
    for label in ("dmrhbe", *PEERS):
        if label == "dmrhbe":
            runs[label] = list(run_dmrhbe(points, probes, truth))
        elif PEERS[label][0] in ON_A_GRID:
            runs[label] = list(run_on_a_grid(PEERS[label][0], points, probes, truth))
        else:
            with threadpool_limits(1):
                runs[label] = list(run_peer(*PEERS[label], points, probes, truth))
        for run in runs[label] if label == "dmrhbe" else filter(None, [quickest(runs[label])]):
            line = "{seconds:.3g} s, error {error:.2g}, {queries:,} queries timed; {setting}".format(**run)
            print(f"  {label}: {line}", flush=True)
    return runs


def quickest(runs, job="seconds"):
    return min((run for run in runs if run["error"] <= ACCURACY), key=lambda run: run[job], default=None)


def table(results):
    first = next(iter(results))
    columns = {name: (name, "seconds") for name in results} | {f"{first}, {FEW} queries": (first, "few")}
    lines = [["Seconds", *columns], ["---", *["--:"] * len(columns)]]
    for label in results[first]:
        cells = [label]
        for name, job in columns.values():
            # The user's own setting for dmrhbe, where the peers get the luckiest of theirs.
            ours = next(run for run in results[name]["dmrhbe"] if run["setting"] == f"rtol {ACCURACY}")
            run = quickest([ours] if label == "dmrhbe" else results[name][label], job)
            ratio = "" if run is None or run is ours else f" ({rounded(run[job] / ours[job])}×)"
            missing = "not accurate enough" if results[name][label] else "too many columns"
            cells.append(missing if run is None else rounded(run[job]) + ratio)
        lines.append(cells)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def rounded(number):
    return f"{float(f'{number:.2g}'):,.{max(0, 1 - math.floor(math.log10(number)))}f}"


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure((3.2 * len(results) + 1.6, 3.8), dpi=110, layout="constrained")
    for axes, (name, peers) in zip(figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True):
        for label, runs in peers.items():
            errors, seconds = [0.9], []  # the settings that no quicker one beats
            for run in sorted(runs, key=lambda run: run["seconds"]):
                if max(run["error"], 0.01) < errors[-1]:
                    errors.append(max(run["error"], 0.01))
                    seconds.append(run["seconds"])
            style = {"linewidth": 2.5, "color": "black"} if label == "dmrhbe" else {"markersize": 4}
            axes.loglog(errors[1:], seconds, "o-", label=label, **style)
        axes.axvline(ACCURACY, color="grey", linestyle=":")
        axes.set(title=name, xlim=(0.008, 1))
        axes.set_xticks([0.01, 0.1, 1], ["≤ 1%", "10%", "100%"])
    figure.supxlabel("relative error, 95th percentile")
    figure.supylabel(f"seconds for all points on {THREADS} threads")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", choices=DATA, default=list(DATA))
    parser.add_argument("--rows", type=int, help="use only so many rows, for a quick look")
    parser.add_argument("--out", type=Path, default=Path("."), help="where peers.png goes")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    print(cpu())
    results = {}
    for name in options.data:
        results[name] = measure(name, options.rows)
        plot(results, options.out / "peers.png")
        print(f"\n{table(results)}", flush=True)


if __name__ == "__main__":
    main()
