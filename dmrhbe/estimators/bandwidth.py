"""Choose a bandwidth from the data, by a named rule."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri

from dmrhbe.errors import InputError
from dmrhbe.estimators.cross_validation import cross_validated
from dmrhbe.estimators.lattice import Lattice
from dmrhbe.estimators.metrics import Cosine
from dmrhbe.estimators.sheather_jones import sheather_jones
from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.estimators.ties import NOISE, Levels, relative_noise, tidied
from dmrhbe.graph.survey import Survey

RULES = ("scott", "silverman", "robust", "isj", "cv", "cv_columns")
FOR_A_RULE = 1 << 22  # values of the sample from which "robust" and "isj" are taken, and in which "cv" looks for ties
FOR_A_WARNING = 1 << 15  # values of the sample that looks for wild ones
FEWEST_ROWS = 512  # of either sample
WILD = 10.0  # times the spread of a column's middle nine tenths, from which a standard deviation is a few values' work
FEW = 5.0  # effective points, under which the weights are named


def by_rule(rule: str, unit: Smoothing, survey: Survey, seed: int) -> Smoothing:
    """`unit`, whose bandwidth is 1, at the bandwidth that the rule gives."""
    if rule not in RULES:
        raise InputError(
            f"bandwidth must be a number, one number a column, a covariance, or one of {', '.join(RULES)}; got {rule!r}"
        )
    if survey.points.shape[0] == 1:
        raise InputError(f"1 sample gives the rule {rule!r} no scale to go by: give a numeric bandwidth")
    d, count, varies = unit.metric.dimensions(unit.d), _sample_size(survey, rule), None
    if isinstance(unit.metric, Cosine):
        spread: Any = _spread_on_sphere(survey.of(unit.metric.embedded(survey.points)), rule, d, count)
    else:
        spread, varies = _spreads(survey, rule, count)
    factor = (count * (d + 2) / 4 if rule == "silverman" else count) ** (-1 / (d + 4))
    smoothing = unit.widened(spread * factor / unit.deviations)
    if rule not in ("cv", "cv_columns"):
        return smoothing
    rows, weights = survey.sample(max(FEWEST_ROWS, FOR_A_RULE // unit.d))
    whole = _whole(survey.weights)
    columns = {k: Levels.of(rows[:, k], weights, whole) for k in (range(unit.d) if varies is None else varies.tolist())}
    lattice = Lattice.of(columns) if unit.euclidean else None
    survey = tidied(survey, columns, rows)
    return cross_validated(smoothing, survey, seed, lattice, varies if rule == "cv_columns" else None)


def _sample_size(survey: Survey, rule: str) -> float:
    """Whole weights count copies of a row. Others have no unit, and give Kish's effective size."""
    weights = survey.weights
    shares, rows = weights / weights.max(), np.count_nonzero(weights)
    effective = float(shares.sum() ** 2 / (shares @ shares))
    if (useless := rows > 1 and effective < 1.01) or effective < min(FEW, rows / 2):
        lopsided = f"the weights leave an effective sample of {effective:.3g} of {rows:,} points"
        row = survey.points.original_row(int(weights.argmax()))
        heaviest = f"row {row} (counting from 0) has {1 / shares.sum():.1%} of all weight"
        if useless:
            raise InputError(
                f"{lopsided}, from which the rule {rule!r} learns nothing: {heaviest}; give a numeric bandwidth"
            )
        warnings.warn(f"{lopsided}, too few for the rule {rule!r}: {heaviest}", stacklevel=2)
    return float(weights.sum()) if _whole(weights) else effective


def _whole(weights: np.ndarray) -> bool:
    return bool(weights.max() < 2**53 and (weights == np.round(weights)).all())


def _spreads(survey: Survey, rule: str, count: float) -> tuple[np.ndarray, np.ndarray]:
    """What Scott's factor multiplies in each column, and which columns vary. The others borrow their geometric mean."""
    means, deviations = survey.moments()
    values = FOR_A_RULE if rule in ("robust", "isj") else FOR_A_WARNING
    rows, weights = survey.sample(max(FEWEST_ROWS, values // len(means)))
    varies = np.flatnonzero(deviations > relative_noise(rows, survey.points.dtype) * np.abs(means))
    if not len(varies):
        raise _no_scale(rule)
    spreads = deviations * _unbiasing(count)
    whole = rule == "isj" and _whole(survey.weights)
    sampled = min(count, len(rows)) if len(rows) < np.count_nonzero(survey.weights) else count
    for column in varies.tolist() if rule in ("robust", "isj") else ():
        spreads[column] = _robust_spread(rows[:, column], weights) or spreads[column]
        if rule == "isj":
            levels = Levels.of(rows[:, column], weights, whole)
            spreads[column] = _plug_in_spread(levels, sampled, survey.points.label(column)) or spreads[column]
    if rule in ("scott", "silverman"):
        _warn_of_wild_values(survey, rule, deviations[varies], _between(rows[:, varies], weights, 0.05), varies)
    # However large the noise is, it stays far inside one bandwidth.
    borrowed = np.maximum(np.exp(np.log(spreads[varies]).mean()), 1e3 * deviations)
    return np.where(np.isin(range(len(means)), varies), spreads, borrowed), varies


def _spread_on_sphere(vectors: Survey, rule: str, d: int, count: float) -> float:
    """Of unit vectors, along one of the sphere's d directions."""
    spread = math.hypot(*vectors.moments()[1]) / math.sqrt(d)
    if spread <= NOISE[8] * np.finfo(float).eps:
        raise _no_scale(rule)
    if rule == "robust":
        rows, weights = vectors.sample(max(FEWEST_ROWS, FOR_A_RULE // (d + 1)))
        distances = np.linalg.norm(rows - _quantile(rows, weights, 0.5), axis=1)
        if typical := float(_quantile(distances, weights, 0.5)):
            return typical / math.sqrt(chdtri(d, 0.5))
    return spread * _unbiasing(count)


def _no_scale(rule: str) -> InputError:
    return InputError(f"all points are equal, so the rule {rule!r} has no scale to go by: give a numeric bandwidth")


def _unbiasing(count: float) -> float:
    return math.sqrt(count / (count - 1))


def _quantile(rows: np.ndarray, weights: np.ndarray, share: Any) -> np.ndarray:
    """One of the values, so that a weight of two is as two rows."""
    even = (weights == weights[0]).all()
    return np.quantile(rows, share, axis=0, method="inverted_cdf", weights=None if even else weights)


def _between(rows: np.ndarray, weights: np.ndarray, tail: float) -> np.ndarray:
    """The standard deviation of a normal column that has the same quantiles at `tail` from either end."""
    low, high = _quantile(rows, weights, [tail, 1 - tail])
    size = np.maximum(np.abs(low), np.abs(high))
    return np.where(high - low > NOISE[8] * np.finfo(float).eps * size, high - low, 0) / (2 * ndtri(1 - tail))


def _robust_spread(values: np.ndarray, weights: np.ndarray) -> float:
    """From the quartiles, or from quantiles farther out where most values are the same. 0 if nearly all are."""
    return next(filter(None, (float(_between(values, weights, tail)) for tail in (0.25, 0.1, 0.03, 0.01))), 0.0)


def _plug_in_spread(levels: Levels, count: float, label: str) -> float:
    """The spread from which Scott's factor for one column gives the improved Sheather–Jones bandwidth."""
    bandwidth = sheather_jones(levels, count)
    if bandwidth is None:
        warnings.warn(f"the rule 'isj' has no solution for {label}, which takes 'robust'", stacklevel=2)
    return (bandwidth or 0.0) * count**0.2


def _warn_of_wild_values(
    survey: Survey, rule: str, deviations: np.ndarray, middles: np.ndarray, columns: np.ndarray
) -> None:
    if len(wild := np.flatnonzero((middles > 0) & (deviations > WILD * middles))):
        first, more = wild[0], f" (and {len(wild) - 1} more)" * (len(wild) > 1)
        warnings.warn(
            f"a few wild values make the standard deviation of {survey.points.label(columns[first])}{more} "
            f"{deviations[first] / middles[first]:,.0f} times the spread of the rest, and the bandwidth by the rule "
            f"{rule!r} follows it: check the data, or take the rule 'robust'",
            stacklevel=2,
        )
