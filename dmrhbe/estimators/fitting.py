"""From a caller's options to a `Density`. Every check of an option, and of their combinations, is here."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.estimators.bandwidth import by_rule
from dmrhbe.estimators.bounds import Bounds
from dmrhbe.estimators.metrics import METRICS, Cosine, Haversine, Mahalanobis
from dmrhbe.estimators.model import Density
from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.formats.sources import Source, open_vector
from dmrhbe.graph.survey import Survey
from dmrhbe.kernels.named import unit_kernel

if TYPE_CHECKING:
    from distributed import Client

FOR_AN_ORIGIN = 101  # rows, whose median lies amid the points


def fit_density(
    points: Source,
    weights: Source | None = None,
    *,
    kernel: str = "gaussian",
    power: float | None = None,
    bandwidth: Any = "scott",
    metric: str = "euclidean",
    bounds: Any = None,
    scales: Any = None,
    client: Client | None = None,
    shard_rows: int | None = None,
    seed: int = 0,
) -> Density:
    """Choose the bandwidth, and have the workers read the points. The options are those of `KernelDensity`."""
    d = points.shape[1]
    if not isinstance(metric, str) or metric not in METRICS:
        raise InputError(f"the metric must be one of {', '.join(METRICS)}; got {metric!r}")
    measure = METRICS[metric]()
    smoothing = Smoothing(unit_kernel(kernel, measure.dimensions(d), power), d, measure, Bounds.of(bounds, d))
    scales = None if scales is None else _checked_scales(scales, points)
    _refuse_combinations(smoothing, bandwidth, scales is not None)
    survey = Survey(points if smoothing.bounds is None else smoothing.bounds.enforced(points), weights, client)
    if isinstance(bandwidth, str):
        smoothing = by_rule(bandwidth, smoothing, survey, seed)
    else:
        smoothing = _as_given(bandwidth, smoothing, survey)
    if smoothing.bounds is not None and not smoothing.bounds.serve(
        smoothing.widened(1 if scales is None else scales.max()).kernel
    ):
        raise InputError(
            "bounds are not served where a query has thousands of mirror images: "
            "bound fewer columns or sides, or take a narrower kernel or one with lighter tails"
        )
    return Density(smoothing, points, weights, scales, client=client, shard_rows=shard_rows, seed=seed)


def _refuse_combinations(unit: Smoothing, bandwidth: Any, scaled: bool) -> None:
    rule = bandwidth if isinstance(bandwidth, str) else None
    if scaled and rule in ("cv", "cv_columns"):
        raise InputError(f"scales are not served with the rule {rule!r}: give a number or another rule")
    if isinstance(unit.metric, Cosine):
        asked = {
            "bounds": unit.bounds is not None,
            "scales": scaled,
            f"the rule {rule!r}": rule in ("isj", "cv_columns"),
        }
        if given := [name for name in asked if asked[name]]:
            raise InputError(f"the {unit.metric.name} metric is not served with {given[0]}: only the Euclidean one is")


def _as_given(bandwidth: Any, unit: Smoothing, survey: Survey) -> Smoothing:
    try:
        numbers = np.asarray(bandwidth).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(
            f"bandwidth must be a number, one number a column, a covariance or a rule, not {bandwidth!r}"
        ) from None
    if isinstance(unit.metric, Cosine) and numbers.ndim:
        raise InputError(
            f"the {unit.metric.name} metric takes one number as its bandwidth, not one a column or a covariance"
        )
    if numbers.ndim == 2:
        return _with_covariance(numbers, unit, survey)
    kernel = replace(unit.kernel, bandwidth=numbers)
    kernel.bandwidths(unit.d)
    if isinstance(unit.metric, Haversine) and numbers > math.pi:
        warnings.warn(
            f"a bandwidth of {numbers:g} radians is wider than the whole sphere: "
            "divide kilometres by 6371, or degrees by 57.3",
            stacklevel=2,
        )
    return replace(unit, kernel=kernel)


def _with_covariance(covariance: np.ndarray, unit: Smoothing, survey: Survey) -> Smoothing:
    whitening = Mahalanobis.of(covariance, np.median(survey.sample(FOR_AN_ORIGIN)[0], axis=0))
    if np.count_nonzero(covariance) == unit.d:
        return replace(unit.widened(np.sqrt(np.diag(covariance))), covariance=covariance)
    if unit.bounds is not None:
        raise InputError(
            "bounds are not served with a covariance that correlates the columns: give one bandwidth a column"
        )
    return replace(unit, metric=whitening, covariance=covariance)


def _checked_scales(scales: Any, points: Source) -> np.ndarray:
    if points.row_numbers is not None:
        raise InputError("scales are not served with a partitioned store: fit the original rows")
    vector = open_vector(scales, name="scales", rows=points.shape[0])
    if vector.shape[1] != 1:
        raise InputError(f"scales must be one number a point, not {vector.shape[1]}")
    numbers = vector.read()[:, 0].copy()
    if len(bad := np.flatnonzero((numbers < 1e-100) | (numbers > 1e100))):
        raise InputError(
            f"scales must be positive, from 1e-100 to 1e100, but row {bad[0]} (counting from 0) is {numbers[bad[0]]:g}"
        )
    return numbers
