"""Grids on real data: their error, and their time beside KDEpy, SciPy and statsmodels.

python benchmarks/grids.py [errors] [kdepy] [scipy] [regression]
"""

import argparse
import warnings

import baseline
import datasets
import numpy as np
from harness import cpu
from peers import timed
from rivals import fft_density
from scipy import stats

import dmrhbe
from dmrhbe.kernels import Gaussian

CHECKED = 500  # random rows, and as many of the lowest
RTOL = 1e-3
ROUNDS = 9


def flights(names):
    """These standardised columns, in float64."""
    places = [datasets.FLIGHT_COLUMNS.split().index(name) for name in names.split()]
    return datasets.flights()[:, places].astype(np.float64, order="C")


def scotts(points):
    return len(points) ** (-1 / (points.shape[1] + 4))


def some_rows(points):
    return np.random.default_rng(0).choice(len(points), CHECKED, replace=False)


def side_by_side(*jobs, rounds=ROUNDS):
    """The median seconds of each, taken in turns after one round to warm up."""
    return np.median([[timed(job)[1] for job in jobs] for _ in range(rounds + 1)][1:], axis=0)


def errors():
    """Leave-one-out, which is the harder case: a row's own term does not hold its sum up."""
    for names in ("dep_delay", "dep_time air_time", "dep_delay arr_delay", "dep_delay arr_delay air_time"):
        points = flights(names)
        h, truth = scotts(points), {}
        with dmrhbe.build(points, Gaussian(h)) as index:
            for rtol in (1e-6, 1e-5, 1e-4, 1e-3, 1e-2):
                found, seconds = timed(lambda rtol=rtol: index.all_pairs(True, rtol=rtol, method="grid"))
                rows = np.union1d(some_rows(points), np.argsort(found.log_value)[:CHECKED])
                if len(new := np.setdiff1d(rows, list(truth))):
                    truth.update(zip(new, baseline.log_truth(points, points[new], h, new), strict=True))
                worst = np.abs(np.expm1(found.log_value[rows] - [truth[row] for row in rows])).max()
                print(
                    f"{names}, rtol {rtol:g}: the worst of {len(rows):,} rows is off by {worst / rtol:.2g} rtol "
                    f"(target 1); {np.sum(found.evaluations != 1):,} were sparse; {seconds:.2f} s"
                )


def kdepy():
    for names in ("dep_time air_time", "dep_delay arr_delay"):
        points = flights(names)
        h, rows = scotts(points), some_rows(points)
        truth = np.exp(baseline.log_truth(points, points[rows], h))

        def ours(points=points, h=h):
            return dmrhbe.build(points, Gaussian(h)).all_pairs(rtol=RTOL).value

        def theirs(nodes, points=points, h=h):
            return fft_density(points, h, nodes)(points) * (2 * np.pi * h**2)

        def share(values, rows=rows, truth=truth):
            return np.mean(np.abs(values[rows] / truth - 1) <= RTOL)

        sizes = (round(64 * 2 ** (step / 4)) for step in range(29))
        nodes = next(nodes for nodes in sizes if share(theirs(nodes)) >= 0.95)
        our_seconds, their_seconds = side_by_side(ours, lambda nodes=nodes: theirs(nodes))
        print(
            f"{names}: dmrhbe {our_seconds * 1e3:.0f} ms, KDEpy {their_seconds * 1e3:.0f} ms on {nodes}² nodes: "
            f"{our_seconds / their_seconds:.2f}x its time (target 1.5x at most); "
            f"within {RTOL:.1%}: {share(ours()):.1%} and {share(theirs(nodes)):.1%}"
        )


def scipy():
    """The red and the blue of 900,000 pixels."""
    xy = datasets.patches()[:900_000, [0, 2]].T.astype(np.float64, order="C")
    (our_seconds,) = side_by_side(lambda: dmrhbe.gaussian_kde(xy)(xy), rounds=5)
    rows = some_rows(xy.T)
    model, fitting = timed(stats.gaussian_kde, xy)
    truth, summing = timed(model, xy[:, rows])
    their_seconds = fitting + summing * xy.shape[1] / len(rows)
    worst = np.abs(dmrhbe.gaussian_kde(xy)(xy)[rows] / truth - 1).max()
    print(
        f"gaussian_kde, 900,000 points: {our_seconds:.2f} s (target 3 s), SciPy {their_seconds:,.0f} s: "
        f"{their_seconds / our_seconds:,.0f}x (target 3,000x); the worst error is {worst:.1e}"
    )
    few = xy[:, ::900].copy()
    ours, theirs = side_by_side(lambda: dmrhbe.gaussian_kde(few)(few), lambda: stats.gaussian_kde(few)(few), rounds=31)
    print(f"gaussian_kde, 1,000 points: {ours * 1e3:.1f} ms, SciPy {theirs * 1e3:.1f} ms (target: no slower)")


def regression():
    """The delay at arrival, for every flight."""
    from statsmodels.nonparametric.kernel_regression import KernelReg

    y = flights("arr_delay")[:, 0]
    for names in ("dep_delay distance", "month sched_dep_time dep_delay air_time distance"):
        points = flights(names)
        (_, d), h, rows = points.shape, scotts(points), some_rows(points)[:100]

        def ours(points=points, h=h):
            return dmrhbe.KernelRegression(h).fit(points, y).predict(points)

        (our_seconds,) = side_by_side(ours, rounds=3)
        with warnings.catch_warnings(action="ignore"):
            model = KernelReg(y, points, "c" * d, reg_type="lc", bw=np.full(d, h))
            (truth, _), seconds = timed(model.fit, points[rows])
        their_seconds = seconds * len(points) / len(rows)
        print(
            f"KernelRegression on {names}: {our_seconds:.2f} s, statsmodels {their_seconds:,.0f} s: "
            f"{their_seconds / our_seconds:,.0f}x (target 100x); the worst error is "
            f"{np.abs(ours()[rows] - truth).max() / y.std():.1e} standard deviations"
        )


def main():
    parts = {part.__name__: part for part in (errors, kdepy, scipy, regression)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    print(cpu())
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
