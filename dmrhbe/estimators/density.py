"""A kernel density estimator with the interface of scikit-learn's."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.estimators.base import KernelEstimator
from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.formats.sources import open_source
from dmrhbe.graph.survey import Survey


class KernelDensity(KernelEstimator):
    """Kernel density estimation to a stated relative error.

    It runs on the current `distributed` client if there is one, and else on threads.

    Parameters
    ----------
    bandwidth : float, array of shape (n_features,) or (n_features, n_features), or str
        A matrix is the covariance of the Gaussian kernel, and stretches any other alike. The rules "scott",
        "silverman", "robust", "isj", "cv" and "cv_columns" give each column a bandwidth in its own units.
    kernel : "gaussian", "tophat", "epanechnikov", "exponential", "linear", "cosine" or "student_t"
    rtol : float
        The relative error allowed in a density; 0 is exact.
    atol : float
        The absolute error allowed in a density. It saves work where the density is low.
    confidence : float
        The least share of a call's queries that are within the tolerance.
    power : float, optional
        The exponent of "student_t", over n_features / 2. The default, (n_features + 3) / 2, has 3 degrees of freedom.
    random_state : int, RandomState or None
        Seeds the index and the estimates.
    metric : "euclidean", "haversine" or "cosine"
        "haversine" takes latitude, longitude and the bandwidth in radians. "cosine" compares the rows' directions.
        Both give a density on the sphere.
    bounds : sequence of (low, high), optional
        One pair a column, with None for an open side. Mass is reflected at the bounds, and outside them is none.
    missing : number, text or list of them, optional
        Markers of missing values, such as -99.99 or "MM". A cell that holds one is refused with its row.
    metric_params, algorithm, breadth_first, leaf_size
        Accepted for scikit-learn's sake. They change nothing.

    Attributes
    ----------
    bandwidth_ : float or array of shape (n_features,) or (n_features, n_features)
        The bandwidth that was given, or that the rule chose.
    kernel_ : dmrhbe.kernels.RadialKernel
        The kernel at that bandwidth.
    index_ : dmrhbe.Index
        Of the rows in the metric's coordinates. A pickle leaves it out, and it is built again when first needed.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> dmrhbe.KernelDensity(bandwidth=1.0).fit([[0.0]]).score_samples([[1.0]]).round(4)
    array([-1.4189])
    """

    def __init__(
        self,
        *,
        bandwidth: Any = 1.0,
        kernel: str = "gaussian",
        rtol: float = 0.05,
        atol: float = 0,
        confidence: float = 0.95,
        power: float | None = None,
        random_state: Any = 0,
        metric: str = "euclidean",
        bounds: Any = None,
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        breadth_first: bool = True,
        leaf_size: int = 40,
        missing: Any = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.rtol = rtol
        self.atol = atol
        self.confidence = confidence
        self.power = power
        self.random_state = random_state
        self.metric = metric
        self.bounds = bounds
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.breadth_first = breadth_first
        self.leaf_size = leaf_size
        self.missing = missing

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, scales: Any = None) -> Self:
        """Index the rows of X. An array or a frame is copied; Dask and Zarr data and paths stay where they are.

        Parameters
        ----------
        X : array, data frame, path or URL
            One row a point.
        y : None
            Ignored.
        sample_weight : array, optional
            One non-negative number a row.
        scales : array, optional
            One positive factor on the bandwidth for each row.

        Returns
        -------
        self
        """
        points, (sample_weight, scales) = self._open_paired(X, {"the weights": sample_weight, "the scales": scales})
        if not isinstance(self.atol, Real) or not 0 <= self.atol < math.inf:
            raise InputError(f"atol must be a number, 0 or more; got {self.atol!r}")
        if not isinstance(self.confidence, Real) or not 0 < self.confidence < 1:
            raise InputError(f"confidence must be between 0 and 1; got {self.confidence!r}")
        if (self.metric_params or {}) not in ({}, {"p": 2}):
            raise InputError(f"of Minkowski's, only the Euclidean metric is supported, not {self.metric_params}")
        metric = "euclidean" if self.metric in ("l2", "minkowski", "p") else self.metric
        scales = None if scales is None else open_source(scales, name="scales", missing=self.missing)
        self._fit(points, sample_weight, metric=metric, bounds=self.bounds, scales=scales)
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log of the probability density at each row of X.

        Parameters
        ----------
        X : array, data frame, path or URL
            One row a query.

        Returns
        -------
        array of shape (queries,)
        """
        return self._log_density(self._density.estimate(self._open_queries(X), **self._options()))

    def score(self, X: Any, y: Any = None) -> float:
        """The log-likelihood of the rows of X."""
        return float(self.score_samples(X).sum())

    def leave_one_out_scores(self) -> np.ndarray:
        """The log density at each training row, from all the other rows. The lowest are the outliers.

        Examples
        --------
        >>> dmrhbe.KernelDensity(bandwidth=1.0).fit([[0.0], [1.0], [3.0]]).leave_one_out_scores().round(2)
        array([-2.09, -1.91, -3.53])
        """
        return self._log_density(self._density.estimate(leave_one_out=True, **self._options()))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Rows drawn from the density. Under the cosine metric they are unit vectors.

        Parameters
        ----------
        n_samples : int
        random_state : int, RandomState, Generator or None

        Returns
        -------
        array of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        if not isinstance(n_samples, Integral) or n_samples < 0:
            raise InputError(f"n_samples must be a whole number, 0 or more; got {n_samples!r}")
        rng = random_state
        if not isinstance(rng, np.random.Generator):
            rng = np.random.default_rng(check_random_state(rng).randint(2**31 - 1, size=4))
        survey = Survey(self._fitted_rows(), self._fitted_weights())
        rows = survey.draw(n_samples, rng)
        return self._smoothing.draws(survey.take(rows), None if self._scales is None else self._scales[rows], rng)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 had no bounds, metrics or scales.
        older: dict[str, Any] = {"bounds": None}
        if "kernel_" in state:
            older |= {
                "_smoothing": Smoothing(state["kernel_"], state["n_features_in_"]),
                "_scales": None,
                "_live": None,
            }
        super().__setstate__(older | state)

    def _options(self) -> dict[str, Any]:
        options, floor = super()._options(), 0.0
        if options["rtol"] and self.atol:
            floor = math.exp(min(0.0, math.log(self.atol / options["rtol"]) + self._smoothing.log_normaliser))
        return options | {"confidence": self.confidence, "floor": floor}

    def _log_density(self, estimate: Estimate) -> np.ndarray:
        return np.asarray(estimate.log_value) - self._smoothing.log_normaliser
