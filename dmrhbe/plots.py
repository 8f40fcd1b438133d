"""Pictures of a density and of what it cost. Each function draws on `ax`, or on new axes, and returns them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.formats.sources import open_source

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("dmrhbe.plots needs matplotlib: pip install matplotlib") from error

__all__ = ["audit", "contours", "curve", "density_map", "neighbours", "scatter", "work"]

MAX_ROWS = 200_000  # Larger data are thinned evenly to this many rows.
BLOCK_VALUES = 8 << 20  # This many numbers are read at a time, which bounds the memory.
CURVE_STEPS = 1000  # A curve is evaluated at this many evenly spaced places.
MESH_NODES = 256  # The contours' mesh has this many nodes along each side.
MAX_COLUMNS = 12  # A row is drawn against its neighbours in at most so many columns.
TAIL_SHARE = 0.01  # A curve is followed outwards until it falls to this share of its peak.
MAX_DOUBLINGS = 6  # The margin starts at a twentieth of the points' range, and doubles at most this often.


def curve(points: Any, model: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the density of one column, over the range of the points and as far beyond as it shows.

    Parameters
    ----------
    points : array, data frame, path or URL
        One row a point.
    model : KernelDensity or gaussian_kde
        A fitted density.
    ax : matplotlib.axes.Axes, optional
        By default new ones.
    **style
        For matplotlib's `plot`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=500)
    >>> dmrhbe.plots.curve(x, dmrhbe.gaussian_kde(x)).get_ylabel()
    'density'
    """
    rows, _, names = _shown(points, "curve", 1)
    # Quantiles keep the detail of the bulk where a far outlier stretches the range.
    inner = np.quantile(rows, np.linspace(0, 1, CURVE_STEPS // 4))
    for (low,), (high,) in _widening(rows, model):
        places = np.union1d(np.linspace(low, high, CURVE_STEPS), inner)
        heights = np.exp(_log_density(model, places[:, None], names))
        if heights[[0, -1]].max() <= TAIL_SHARE * heights.max():
            break
    ax = _axes(ax)
    ax.plot(places, heights, **style)
    ax.update_datalim([(low, 0)])
    return _labelled(ax, names[0], "density")


def scatter(points: Any, density: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw points of two columns, coloured by their density, with the densest on top.

    Parameters
    ----------
    points : array, data frame, path or URL
        One row a point.
    density : KernelDensity, gaussian_kde, Estimate or array
        A fitted density, or one natural logarithm a point.
    ax : matplotlib.axes.Axes, optional
        By default new ones.
    **style
        For matplotlib's `scatter`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> xy = np.random.default_rng(0).normal(size=(500, 2))
    >>> dmrhbe.plots.scatter(xy, dmrhbe.gaussian_kde(xy.T)).get_xlabel()
    'column 0'
    """
    rows, logs, names = _shown(points, "scatter", 2, None if _is_model(density) else density)
    logs = _log_density(density, rows, names) if logs is None else logs
    order, ax = np.argsort(logs), _axes(ax)
    style = {"s": float(np.clip(20_000 / len(rows), 1, 20)), "linewidths": 0, "rasterized": True} | style
    dots = ax.scatter(rows[order, 0], rows[order, 1], c=np.exp(logs[order]), **style)
    ax.figure.colorbar(dots, ax=ax, label="density")
    return _labelled(ax, *names)


def contours(
    points: Any, model: Any, shares: Sequence[float] = (0.5, 0.8, 0.95), ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw lines of equal density in two columns.

    Parameters
    ----------
    points : array, data frame, path or URL
        One row a point.
    model : KernelDensity or gaussian_kde
        A fitted density.
    shares : sequence of float
        The share of the points that each line encloses.
    ax : matplotlib.axes.Axes, optional
        By default new ones.
    **style
        For matplotlib's `contour`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> xy = np.random.default_rng(0).normal(size=(500, 2))
    >>> len(dmrhbe.plots.contours(xy, dmrhbe.gaussian_kde(xy.T)).collections[0].levels)
    3
    """
    wanted = np.atleast_1d(np.asarray(shares, np.float64))
    if not len(wanted) or not ((wanted > 0) & (wanted < 1)).all():
        raise InputError(f"shares must lie between 0 and 1, such as 0.95 for 95% of the points; got {shares!r}")
    rows, _, names = _shown(points, "contours", 2)
    heights = np.exp(_log_density(model, rows, names))
    labels = {level: f"{100 * share:g}%" for share in wanted for level in [np.quantile(heights, 1 - share)]}
    for low, high in _widening(rows[heights >= min(labels)], model):
        mesh = np.stack(np.meshgrid(*np.linspace(low, high, MESH_NODES).T), axis=-1)
        surface = np.exp(_log_density(model, mesh.reshape(-1, 2), names)).reshape(MESH_NODES, MESH_NODES)
        if max(surface[[0, -1]].max(), surface[:, [0, -1]].max()) < min(labels):
            break
    ax = _axes(ax)
    # Lines get one colour by default, as a colour map's light end would not show.
    style = style if "cmap" in style else {"colors": "C0"} | style
    lines = ax.contour(mesh[..., 0], mesh[..., 1], surface, sorted(labels), **style)
    ax.clabel(lines, fmt=labels, fontsize="small")
    return _labelled(ax, *names)


def density_map(
    points: Any, log_density: Any, columns: Sequence[int | str] | None = None, ax: Axes | None = None
) -> Axes:
    """Colour the plane by the mean log density of the points in each place.

    Parameters
    ----------
    points : array, data frame, path or URL
        One row a point.
    log_density : Estimate or array
        One natural logarithm a point.
    columns : two names, or two numbers from 0, optional
        The plane. By default that of the first two principal components, if the points have over two columns.
    ax : matplotlib.axes.Axes, optional
        By default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> points = np.random.default_rng(0).normal(size=(2000, 4))
    >>> index = dmrhbe.build(points, dmrhbe.kernels.Gaussian(0.5))
    >>> dmrhbe.plots.density_map(points, index.all_pairs()).get_xlabel()
    'first principal component'
    """
    rows, logs, names = _shown(points, "density_map", None, np.nan if log_density is None else log_density)
    rows, logs = rows[np.isfinite(logs)], logs[np.isfinite(logs)]
    if not len(logs):
        raise InputError("no point has a finite log density")
    ax = _axes(ax)
    if len(names) == 1:
        ax.plot(rows[:, 0], logs, ".", markersize=2)
        return _labelled(ax, names[0], "log density")
    plane, labels = _plane(rows, names, columns)
    low, high = np.quantile(logs, [0.02, 1])  # A few far outliers would otherwise take up all the colours.
    across = int(np.clip(len(logs) ** 0.45, 20, 110))
    cells = ax.hexbin(plane[:, 0], plane[:, 1], logs, gridsize=across, mincnt=1, vmin=low, vmax=high)
    cells.set_linewidth(0.2)
    ax.figure.colorbar(cells, ax=ax, label="mean log density", extend="min")
    return _labelled(ax, *labels)


def audit(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """Draw the error of each exactly summed query against its true density, beside the tolerance.

    Parameters
    ----------
    estimate : Estimate
        The result of a call that was audited.
    ax : matplotlib.axes.Axes, optional
        By default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> points = np.random.default_rng(0).normal(size=(2000, 4))
    >>> index = dmrhbe.build(points, dmrhbe.kernels.Gaussian(0.5))
    >>> dmrhbe.plots.audit(index.all_pairs(method="cells")).get_ylabel()
    'relative error'
    """
    report = estimate.report
    if not report["audit"]["queries"]:
        raise InputError(
            f"this estimate by {report['method']} has no audit; name a method, such as 'cells', to get one"
        )
    errors, rtol = np.array(report["audit"]["errors"], np.float64), report["rtol"]
    logs = np.array(report["audit"]["log_truth"], np.float64)
    ax = _axes(ax)
    ax.scatter(logs, errors, s=12, c=np.where(errors <= rtol, "C0", "C3"), linewidths=0)
    ax.axhline(rtol, color="black", linestyle="--", linewidth=1, label="tolerance")
    if report["floor"]:
        ax.axvline(math.log(report["floor"]), color="grey", linestyle=":", label="floor")
    ax.set_ylim(0, 1.1 * max(1.2 * rtol, errors[np.isfinite(errors)].max(initial=0)))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set_title(f"{report['audit']['within_tolerance']:.1%} of {len(errors):,} audited queries within tolerance")
    ax.legend(loc="upper right")
    return _labelled(ax, "log Z, summed exactly", "relative error")


def work(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """Draw the evaluations spent on each query against its estimate, beside the exact sum's.

    Parameters
    ----------
    estimate : Estimate
    ax : matplotlib.axes.Axes, optional
        By default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> points = np.random.default_rng(0).normal(size=(2000, 4))
    >>> index = dmrhbe.build(points, dmrhbe.kernels.Gaussian(0.5))
    >>> dmrhbe.plots.work(index.all_pairs()).get_ylabel()
    'evaluations a query'
    """
    step = math.ceil(len(estimate) / (MAX_ROWS // 20))
    logs, evaluations = np.asarray(estimate.log_value[::step]), np.asarray(estimate.evaluations[::step])
    if logs.ndim > 1:
        logs = np.logaddexp.reduce(2 * logs, axis=1) / 2  # This is the log of each vector's norm.
    ax = _axes(ax)
    ax.scatter(logs, evaluations, s=5, alpha=0.4, linewidths=0, label=estimate.report["method"])
    ax.axhline(estimate.report["work"]["points"], color="black", linestyle="--", linewidth=1, label="exact sum")
    ax.set_yscale("log")
    finite = logs[np.isfinite(logs)]
    if len(finite) and (spread := finite.max() - np.quantile(finite, 0.01)):
        ax.set_xlim(finite.max() - 1.3 * spread, finite.max() + 0.05 * spread)
    ax.legend(loc="center right", markerscale=3)
    return _labelled(ax, "log Z, estimated", "evaluations a query")


def neighbours(detector: Any, row: Any, ax: Axes | None = None) -> Axes:
    """Draw one row against the unflagged rows that are most like it, in the columns that most set it apart.

    Parameters
    ----------
    detector : AnomalyDetector
        A fitted one.
    row : int, data frame or array
        The position of a fitted row, or a table of one row.
    ax : matplotlib.axes.Axes, optional
        By default new ones.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> detector = dmrhbe.AnomalyDetector().fit(np.random.default_rng(0).normal(size=(500, 4)))
    >>> len(dmrhbe.plots.neighbours(detector, detector.outliers_[0]).get_yticks())
    4
    """
    lines, ax = detector._compared(row)[:MAX_COLUMNS], _axes(ax)
    heights, own, others = np.arange(len(lines)), [line.own for line in lines], np.array([e.others for e in lines])
    ax.hlines(heights, 0, own, color="lightgrey", zorder=0)
    ax.scatter(others, heights.repeat(others.shape[1]), color="tab:blue", alpha=0.4, label="similar rows")
    ax.scatter(own, heights, color="tab:red", marker="D", label="this row")
    ax.set_yticks(heights, [line.label for line in lines], parse_math=False)
    ax.set_ylim(len(lines) - 0.5, -0.5)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return _labelled(ax, "offset from the similar rows, on the detector's scale", "")


def _shown(points: Any, plot: str, columns: int | None, log_density: Any = None) -> tuple[np.ndarray, Any, list[str]]:
    """Return at most MAX_ROWS rows, their log densities if there are any, and the columns' names."""
    source = open_source(points)
    (count, d), step = source.shape, math.ceil(source.shape[0] / MAX_ROWS)
    if columns not in (None, d):
        hint = "; one point is one row, so transpose them" if count == columns else ""
        raise InputError(f"{plot} draws points of {columns} column{'s' * (columns != 1)}, and these have {d:,}{hint}")
    logs = log_density.log_value if isinstance(log_density, Estimate) else log_density
    if logs is not None:
        if np.shape(logs) != (count,):
            raise InputError(
                f"the log density must be one number for each of {count:,} points, not of shape {np.shape(logs)}"
            )
        if source.row_numbers is not None:
            raise InputError(f"{plot} needs the points in their original order, not a partitioned store")
        logs = np.asarray(logs[::step], np.float64)
    blocks = itertools.pairwise(source.bounds(BLOCK_VALUES // d))
    rows = np.concatenate([source.read(start, stop)[-start % step :: step].copy() for start, stop in blocks])
    return rows, logs, list(source.columns or (f"column {number}" for number in range(d)))


def _is_model(density: Any) -> bool:
    return hasattr(density, "score_samples") or hasattr(density, "logpdf")


def _log_density(model: Any, rows: np.ndarray, names: list[str]) -> np.ndarray:
    if not _is_model(model):
        raise InputError(f"model must be a fitted KernelDensity or a gaussian_kde, not {type(model).__name__}")
    if hasattr(model, "logpdf"):
        return model.logpdf(rows.T)
    # The plot's columns may stand in another order than the model's.
    fitted = list(getattr(model, "feature_names_in_", names))
    return model.score_samples(rows[:, [names.index(name) for name in fitted]] if set(fitted) == set(names) else rows)


def _widening(rows: np.ndarray, model: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the corners of ever larger boxes around the rows."""
    low, high = rows.min(axis=0).astype(np.float64), rows.max(axis=0).astype(np.float64)
    margin = np.where(high > low, high - low, 1.0) / 20
    limit = np.array([math.pi / 2, 2 * math.pi]) if getattr(model, "metric", None) == "haversine" else math.inf
    for doubling in range(MAX_DOUBLINGS + 1):
        yield np.maximum(low - margin * 2**doubling, -limit), np.minimum(high + margin * 2**doubling, limit)


def _axes(ax: Axes | None) -> Axes:
    return ax or pyplot.figure(layout="constrained").add_subplot()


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


def _labelled(ax: Axes, across: str, up: str) -> Axes:
    # A column's name may hold dollar signs.
    ax.set_xlabel(across, parse_math=False)
    ax.set_ylabel(up, parse_math=False)
    return ax
