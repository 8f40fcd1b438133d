"""Nadaraya–Watson regression, with the interface of a scikit-learn regressor."""

from __future__ import annotations

from contextlib import closing
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin

from dmrhbe.errors import InputError
from dmrhbe.estimators.base import KernelEstimator, open_numbers, rows_in_fixed_order
from dmrhbe.estimators.model import Density
from dmrhbe.formats.sources import Source, open_source, open_vector
from dmrhbe.graph.survey import Survey
from dmrhbe.methods.grid import plan as grid

TARGETS = "the targets y"


class KernelRegression(RegressorMixin, KernelEstimator):
    """The kernel-weighted mean of y around each query.

    It runs on the current `distributed` client if there is one, and else on threads.

    Parameters
    ----------
    bandwidth, kernel, power, metric, random_state, missing
        As in `KernelDensity`. A rule looks at X alone; to tune the bandwidth for y, use `GridSearchCV`.
    rtol : float
        The error allowed in a prediction, in standard deviations of y; 0 is exact. With the Gaussian kernel in one to
        three columns it holds for every query. Otherwise it holds for 95% of them, as in `Index.weighted_mean`.

    Attributes
    ----------
    bandwidth_, kernel_, index_, n_features_in_, feature_names_in_
        As in `KernelDensity`.

    Examples
    --------
    >>> dmrhbe.KernelRegression(bandwidth=1.0).fit([[0.0], [2.0]], [10.0, 20.0]).predict([[1.0], [99.0]]).round(3)
    array([15., 20.])
    """

    def __init__(
        self,
        bandwidth: Any = "scott",
        *,
        kernel: str = "gaussian",
        rtol: float = 0.05,
        power: float | None = None,
        metric: str = "euclidean",
        random_state: Any = 0,
        missing: Any = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.rtol = rtol
        self.power = power
        self.metric = metric
        self.random_state = random_state
        self.missing = missing

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Index the rows of X, and keep a copy of y.

        Parameters
        ----------
        X : array, data frame, path or URL
            One row a point.
        y : array of shape (points,) or (points, targets)
        sample_weight : array, optional
            One non-negative number a row.

        Returns
        -------
        self
        """
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        points, (y, sample_weight) = self._open_paired(X, {TARGETS: y, "the weights": sample_weight})
        targets = open_vector(open_numbers(y, TARGETS, missing=self.missing), name=TARGETS, rows=points.shape[0])
        numbers = targets.read()
        self._fit(points, sample_weight, metric=self.metric)
        survey = Survey(open_source(numbers), self._fitted_weights())
        self._flat, (self._means, spreads) = targets.flat, survey.moments()
        self._spreads = np.where(spreads > 0, spreads, 1.0)
        # In standard deviations from the mean, which is what makes the error blind to y's level and unit.
        self._scores = np.where(survey.weights[:, None] > 0, (numbers - self._means) / self._spreads, 0.0)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean of y at each row of X. Where a compact kernel reaches no point, the mean of all y."""
        queries, density, scores = self._open_queries(X), self._density, self._scores
        options = self._options_for(queries)
        served = not grid.obstacle(density.index.kernel, density.index.shape[1], False)
        with np.errstate(invalid="ignore", over="ignore"):
            if options["rtol"] and served and density.points.row_numbers is None:
                found = self._by_grids(queries, options["rtol"])
            else:
                found = self._by_values(queries, options)
        found = np.clip(np.where(np.isnan(found), 0.0, found), scores.min(axis=0), scores.max(axis=0))
        predictions = self._means + self._spreads * found
        return predictions[:, 0] if self._flat else predictions

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², the share of the variance of y that the predictions at X explain."""
        X, y, weights = rows_in_fixed_order(X, "the queries", {TARGETS: y, "the weights": sample_weight})
        y = open_numbers(y, TARGETS, missing=self.missing).read()
        weights = None if weights is None else open_numbers(weights, "weights", missing=self.missing).read().squeeze(1)
        return super().score(X, y, weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _by_values(self, queries: Source | None, options: dict[str, Any]) -> np.ndarray:
        density = self._density
        embedded = None if queries is None else density.smoothing.metric.embedded(queries)
        return np.asarray(density.index.weighted_mean(self._scores, embedded, **options).value)

    def _by_grids(self, queries: Source | None, rtol: float) -> np.ndarray:
        """Above its least value y is a weight, so its mean is a ratio of two densities."""
        density, lows = self._density, self._scores.min(axis=0)
        # A ratio is off by twice the sums' error, and it is at most the range of y.
        span = max(float(np.ptp(self._scores, axis=0).max()), 1.0)
        options: dict[str, Any] = {"rtol": rtol / (2 * span + rtol), "method": "grid"}
        below = np.asarray(density.estimate(queries, **options).log_value)
        found = np.tile(lows, (len(below), 1))
        shares = np.ones(len(self._scores)) if self._weights is None else self._weights[:, 0] / self._weights.max()
        for column, heights in enumerate((self._scores - lows).T):
            if (weights := shares * heights).any():
                with closing(Density(density.smoothing, density.points, open_source(weights), seed=self._seed)) as top:
                    above = np.asarray(top.estimate(queries, **options).log_value)
                found[:, column] += np.exp(above - below) * (weights.sum() / shares.sum())
        return found
