"""Pictures of a density and of what it cost. Each function draws on `ax`, or on new axes, and returns them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.formats.sources import open_source

try:
    from matplotlib import pyplot, ticker
except ImportError as error:
    raise ImportError("dmrhbe.plots needs matplotlib: pip install matplotlib") from error

__all__ = ["audit", "density_map", "work"]

SHOWN = 200_000  # rows, taken evenly from larger data
BLOCK_VALUES = 8 << 20


def density_map(points: Any, log_density: Any, columns: Sequence[int | str] | None = None, ax: Any = None) -> Any:
    """Colour the plane by the mean log density of the points in each place.

    `log_density` is one natural logarithm a point, or an `Estimate`. The plane is that of two `columns`, by name or by
    number from 0; by default, of the first two principal components if the points have more than two.
    """
    source = open_source(points)
    count, d = source.shape
    logs = log_density.log_value if isinstance(log_density, Estimate) else log_density
    if np.shape(logs) != (count,):
        raise InputError(f"log_density must be one number for each of {count:,} points, not of shape {np.shape(logs)}")
    if source.row_numbers is not None:
        raise InputError("density_map needs the points in their original order, not a partitioned store")
    step, bounds = math.ceil(count / SHOWN), source.bounds(BLOCK_VALUES // d)
    blocks = zip(bounds, bounds[1:], strict=False)
    rows = np.concatenate([source.read(start, stop)[-start % step :: step].copy() for start, stop in blocks])
    logs = np.asarray(logs[::step], np.float64)
    rows, logs = rows[np.isfinite(logs)], logs[np.isfinite(logs)]
    if not len(logs):
        raise InputError("no point has a finite log density")
    names = source.columns or tuple(f"column {number}" for number in range(d))
    ax = ax or pyplot.figure(layout="constrained").subplots()
    if d == 1:
        ax.plot(rows[:, 0], logs, ".", markersize=2)
        return _labelled(ax, names[0], "log density")
    plane, labels = _plane(rows, names, columns)
    low, high = np.quantile(logs, [0.02, 1])  # a few far outliers would take up all the colours
    cells = ax.hexbin(*plane.T, logs, gridsize=int(np.clip(len(logs) ** 0.45, 20, 110)), mincnt=1, vmin=low, vmax=high)
    cells.set_linewidth(0.2)
    ax.figure.colorbar(cells, ax=ax, label="mean log density", extend="min")
    return _labelled(ax, *labels)


def audit(estimate: Estimate, ax: Any = None) -> Any:
    """The error of each exactly summed query against its true density, beside the tolerance."""
    report = estimate.report
    if not report["audit"]["queries"]:
        raise InputError(
            f"this estimate by {report['method']} has no audit; name a method, such as 'cells', to get one"
        )
    errors, rtol = np.array(report["audit"]["errors"], np.float64), report["rtol"]
    logs = np.array(report["audit"]["log_truth"], np.float64)
    ax = ax or pyplot.figure(layout="constrained").subplots()
    ax.scatter(logs, errors, s=12, c=np.where(errors <= rtol, "C0", "C3"), linewidths=0)
    ax.axhline(rtol, color="black", linestyle="--", linewidth=1, label="tolerance")
    if report["floor"]:
        ax.axvline(math.log(report["floor"]), color="grey", linestyle=":", label="floor")
    ax.set_ylim(0, 1.1 * max(1.2 * rtol, errors[np.isfinite(errors)].max(initial=0)))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set_title(f"{report['audit']['within_tolerance']:.1%} of {len(errors):,} audited queries within tolerance")
    ax.legend(loc="upper right")
    return _labelled(ax, "log Z, summed exactly", "relative error")


def work(estimate: Estimate, ax: Any = None) -> Any:
    """The evaluations spent on each query against its estimate, beside the exact sum's."""
    step = math.ceil(len(estimate) / (SHOWN // 20))
    logs, evaluations = np.asarray(estimate.log_value[::step]), np.asarray(estimate.evaluations[::step])
    if logs.ndim > 1:
        logs = np.logaddexp.reduce(2 * logs, axis=1) / 2  # of a vector's norm
    ax = ax or pyplot.figure(layout="constrained").subplots()
    ax.scatter(logs, evaluations, s=5, alpha=0.4, linewidths=0, label=estimate.report["method"])
    ax.axhline(estimate.report["work"]["points"], color="black", linestyle="--", linewidth=1, label="exact sum")
    ax.set_yscale("log")
    finite = logs[np.isfinite(logs)]
    if len(finite) and (spread := finite.max() - np.quantile(finite, 0.01)):
        ax.set_xlim(finite.max() - 1.3 * spread, finite.max() + 0.05 * spread)
    ax.legend(loc="center right", markerscale=3)
    return _labelled(ax, "log Z, estimated", "evaluations a query")


def _plane(rows: np.ndarray, names: Sequence[str], columns: Sequence[int | str] | None) -> tuple[np.ndarray, list[str]]:
    if columns is None and len(names) > 2:
        centred = rows - rows.mean(axis=0, dtype=np.float64)
        axes = np.linalg.svd(centred[:: math.ceil(len(rows) / 2000)], full_matrices=False)[2][[0, 1 % len(rows)]]
        return centred @ axes.T, ["first principal component", "second principal component"]
    places = [names.index(each) if each in names else each for each in ((0, 1) if columns is None else columns)]
    chosen = [int(place) for place in places if not isinstance(place, str) and 0 <= place < len(names)]
    if len(places) != 2 or len(chosen) != 2:
        raise InputError(f"columns must be two of the points' columns, by name or by number from 0; got {columns!r}")
    return rows[:, chosen], [names[place] for place in chosen]


def _labelled(ax: Any, across: str, up: str) -> Any:
    # A column's name may hold dollar signs.
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    return ax
