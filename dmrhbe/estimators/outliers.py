"""Outliers by leave-one-out density, with the interface of a scikit-learn outlier detector."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import OutlierMixin

from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.estimators.base import KernelEstimator
from dmrhbe.estimators.twins import Twins
from dmrhbe.formats.sources import open_source
from dmrhbe.graph.survey import Survey, in_original_order

LOWEST = -1e300  # stands for an offset of −inf, from which no score could be subtracted
TIED_SPACINGS = 0.01  # The k lowest log densities lie about 1 / k apart. Rows this much closer may be copies.


class KernelOutlierDetector(OutlierMixin, KernelEstimator):
    """Flags the rows whose density, from all the other rows, is certainly the lowest.

    It runs on the current `distributed` client if there is one, and else on threads.

    Parameters
    ----------
    contamination : float
        The share of the training rows to flag, over 0 and at most 0.5. Equal rows get one label: where the share
        would part them, all are flagged or none, whichever comes nearer to it.
    bandwidth, kernel, power, metric, random_state, missing
        As in `KernelDensity`.
    rtol : float
        The relative error allowed in `score_samples`. It has no bearing on which training rows are flagged.

    Attributes
    ----------
    outliers_ : array of int
        The numbers of the flagged training rows, lowest density first.
    offset_ : float
        The log density under which a row is an outlier: between the last flagged row's and the next one's, or that of
        equal rows which the share would have parted.
    bandwidth_, kernel_, index_, n_features_in_, feature_names_in_
        As in `KernelDensity`.

    Examples
    --------
    >>> detector = dmrhbe.KernelOutlierDetector(contamination=0.25, bandwidth=1.0)
    >>> detector.fit_predict([[0.0], [0.5], [9.0], [1.0]])
    array([ 1,  1, -1,  1])
    """

    outliers_: np.ndarray
    offset_: float
    _lowest: np.ndarray  # the outliers' log densities
    _count: int  # of the fitted rows

    def __init__(
        self,
        contamination: float = 0.01,
        *,
        bandwidth: Any = "scott",
        kernel: str = "gaussian",
        rtol: float = 0.05,
        power: float | None = None,
        metric: str = "euclidean",
        random_state: Any = 0,
        missing: Any = None,
    ) -> None:
        self.contamination = contamination
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.rtol = rtol
        self.power = power
        self.metric = metric
        self.random_state = random_state
        self.missing = missing

    def fit(self, X: Any, y: Any = None) -> Self:
        """Index the rows of X, and find the outliers among them."""
        points = self._open_points(X)
        if not isinstance(self.contamination, Real) or not 0 < self.contamination <= 0.5:
            raise InputError(f"contamination must be a share over 0 and at most 0.5; got {self.contamination!r}")
        if points.shape[0] < 2:
            raise InputError("an outlier is judged by the other rows, and there is only 1 sample")
        self._fit(points, None, metric=self.metric)
        # As many as lie under that quantile, which is how scikit-learn's detectors count.
        count = max(1, math.ceil(round(self.contamination * (points.shape[0] - 1), 6)))
        found = self.index_.outliers(count + 1)
        logs = np.asarray(found.log_value) - self._smoothing.log_normaliser
        self.outliers_, self._lowest = np.asarray(found.rows)[:count], logs[:count]
        self.offset_ = float(np.maximum(logs[-2:], LOWEST).mean())
        self._count = points.shape[0]
        if logs[-1] > -np.inf:  # A row with no point in reach has no copies.
            tied = np.flatnonzero(logs[-1] - self._lowest < TIED_SPACINGS / count + 1e-12 * abs(logs[-1]))
            if len(tied):
                self._keep_copies_together(tied)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """−1 for each outlier among the rows of X, and 1 for the others."""
        labels = np.ones(self.fit(X)._count, int)
        labels[self.outliers_] = -1
        return labels

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density at each row of X. A row that was fitted, also if rounded since, is scored without itself."""
        queries, density = self._open_queries(X), self._density
        options = self._options_for(queries)
        if queries is None:
            return self._fitted_scores(np.arange(self._count), density.estimate(leave_one_out=True, **options))
        rows = in_original_order(queries)[0]
        known = Twins(rows, self._fitted_rows(), self._smoothing)
        # Equal rows are scored once, or sampling could give them different labels.
        rows, twins, scores = rows[known.first], known.of_each_row(), np.empty(len(known.first))
        if (new := twins < 0).any():
            found = density.estimate(open_source(rows[new], name="queries"), **options)
            scores[new] = found.log_value - self._smoothing.log_normaliser
        if not new.all():
            fitted, which = np.unique(twins[~new], return_inverse=True)
            found = density.estimate(leave_one_out=True, rows=fitted, **options)
            scores[~new] = self._fitted_scores(fitted, found)[which]
        return scores[known.copies]

    def decision_function(self, X: Any) -> np.ndarray:
        """`score_samples` less `offset_`, so negative for an outlier."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """−1 for each row of X that is an outlier, and 1 for the others."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _keep_copies_together(self, tied: np.ndarray) -> None:
        """If the outliers at these places have copies that are not flagged, flag all or none, whichever is nearer."""
        points, numbers = self._fitted_rows(), self.outliers_[tied]
        stored = numbers if points.row_numbers is None else np.argsort(points.row_numbers.read()[:, 0])[numbers]
        twins = Twins(Survey(points).take(stored), points, self._smoothing)
        left_out = ~np.isin(twins.numbers, self.outliers_)
        partners = np.unique(twins.partners[left_out])
        parted = tied[twins.among(partners)[twins.copies] < len(partners)]
        rows, logs = self.outliers_, self._lowest
        if left_out.sum() <= len(parted) and len(rows) + left_out.sum() < self._count:
            rows = np.append(rows, np.sort(twins.numbers[left_out]))
            self.outliers_, self._lowest = rows, np.append(logs, np.full(left_out.sum(), logs[-1]))
        else:
            self.outliers_, self._lowest = np.delete(rows, parted), np.delete(logs, parted)

    def _fitted_scores(self, rows: np.ndarray, estimate: Estimate) -> np.ndarray:
        """What `fit` has made certain overrules an estimate, so `predict` agrees with `fit_predict`."""
        certain = np.full(self._count, np.nan)
        certain[self.outliers_] = np.minimum(self._lowest, np.nextafter(self.offset_, -np.inf))
        estimated = np.maximum(np.asarray(estimate.log_value) - self._smoothing.log_normaliser, self.offset_)
        return np.where(np.isnan(certain[rows]), estimated, certain[rows])
