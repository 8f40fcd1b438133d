"""A kernel density estimator with the interface of scikit-learn's."""

from __future__ import annotations

import math
import os
from numbers import Integral, Real
from typing import Any, Self

import dask.array as da
import numpy as np
import zarr
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.estimators.bandwidth import with_bandwidth
from dmrhbe.formats.sources import Source, open_source, open_vector
from dmrhbe.formats.tables import is_table, read_table
from dmrhbe.graph.survey import Survey
from dmrhbe.index import Index, build
from dmrhbe.kernels.named import unit_kernel
from dmrhbe.stores.location import Location


class KernelDensity(BaseEstimator):
    """Kernel density estimation to a stated relative error.

    It runs on the current `distributed` client if there is one, and else on threads.

    Parameters
    ----------
    bandwidth : float, array of shape (n_features,), "scott", "silverman" or "cv"
        The rules give each column a bandwidth in its own units. "cv" maximises the leave-one-out likelihood.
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
    metric, metric_params
        Only the Euclidean metric is accepted.
    algorithm, breadth_first, leaf_size
        Accepted, and ignored: they tune scikit-learn's trees.

    Attributes
    ----------
    bandwidth_ : float or array of shape (n_features,)
    kernel_ : dmrhbe.kernels.RadialKernel
    index_ : dmrhbe.Index
        A pickle leaves it out, and it is built again when first needed.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> KernelDensity(bandwidth=1.0).fit([[0.0]]).score_samples([[1.0]]).round(4)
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
        metric_params: dict[str, Any] | None = None,
        algorithm: str = "auto",
        breadth_first: bool = True,
        leaf_size: int = 40,
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.rtol = rtol
        self.atol = atol
        self.confidence = confidence
        self.power = power
        self.random_state = random_state
        self.metric = metric
        self.metric_params = metric_params
        self.algorithm = algorithm
        self.breadth_first = breadth_first
        self.leaf_size = leaf_size

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Index the rows of X. An array or a frame is copied; Dask and Zarr data and paths stay where they are."""
        self._check_parameters()
        self._index: Index | None = None
        self.__dict__.pop("kernel_", None)  # a fit that fails leaves no mixture of old and new
        self._points, source = self._fitted_rows(X)
        count = source.shape[0]
        if isinstance(sample_weight, Real):
            sample_weight = np.full(count, sample_weight)
        self._weights = None
        if sample_weight is not None:
            self._weights = open_vector(np.asarray(sample_weight), name="weights", rows=count).read().copy()
            if not self._weights.any():
                raise InputError("weights are all zero")
        self._seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        unit = unit_kernel(self.kernel, self.n_features_in_, self.power)
        kernel = with_bandwidth(unit, self.bandwidth, self._survey(source), self._seed)
        self._index = build(source, kernel, self._weights, seed=self._seed)
        self.kernel_ = kernel
        self.bandwidth_ = kernel.bandwidth if isinstance(kernel.bandwidth, float) else np.array(kernel.bandwidth)
        return self

    @property
    def index_(self) -> Index:
        check_is_fitted(self)
        if self._index is None:
            self._index = build(self._points, self.kernel_, self._weights, seed=self._seed)
        return self._index

    def score_samples(self, X: Any) -> np.ndarray:
        """The log of the probability density at each row of X."""
        index, rows = self._fresh_index(), self._query_rows(X)
        # The training rows already lie in the index, sorted so that neighbours share their work.
        if isinstance(rows, np.ndarray) and isinstance(self._points, np.ndarray) and np.array_equal(rows, self._points):
            return self._log_density(index.all_pairs(**self._options()))
        return self._log_density(index.query(rows, **self._options()))

    def score(self, X: Any, y: Any = None) -> float:
        """The log-likelihood of the rows of X."""
        return float(self.score_samples(X).sum())

    def leave_one_out_scores(self) -> np.ndarray:
        """The log density at each training row, from all the other rows. The lowest are the outliers."""
        return self._log_density(self._fresh_index().all_pairs(leave_one_out=True, **self._options()))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Rows drawn from the density."""
        check_is_fitted(self)
        if not isinstance(n_samples, Integral) or n_samples < 0:
            raise InputError(f"n_samples must be a whole number, 0 or more; got {n_samples!r}")
        rng = random_state
        if not isinstance(rng, np.random.Generator):
            rng = np.random.default_rng(check_random_state(rng).randint(2**31 - 1, size=4))
        survey = self._survey(open_source(self._points))
        return survey.take(survey.draw(n_samples, rng)) + self.kernel_.sample(rng, n_samples, self.n_features_in_)

    def __sklearn_is_fitted__(self) -> bool:
        return "kernel_" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        # An index lives on the workers of one process's cluster.
        return {name: None if name == "_index" else value for name, value in super().__getstate__().items()}

    def _check_parameters(self) -> None:
        euclidean = self.metric in ("euclidean", "l2", "minkowski", "p")
        if not euclidean or (self.metric_params or {}) not in ({}, {"p": 2}):
            given = f"{self.metric!r}" + (f" with {self.metric_params}" if self.metric_params else "")
            raise InputError(
                f"only the Euclidean metric is supported, not {given}: "
                "transform the columns first, or give one bandwidth a column"
            )
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            if not isinstance(value, Real) or not 0 <= value < math.inf:
                raise InputError(f"{name} must be a number, 0 or more; got {value!r}")
        if not isinstance(self.confidence, Real) or not 0 < self.confidence < 1:
            raise InputError(f"confidence must be between 0 and 1; got {self.confidence!r}")

    def _fitted_rows(self, X: Any) -> tuple[Any, Source]:
        """What a pickle keeps of X, and its rows."""
        if not _stays_in_place(X):
            X = self._validated(X, reset=True, copy=True)
            return X, open_source(X)
        X = Location.of(X).url if isinstance(X, str | os.PathLike) else X
        source = open_source(X)
        self.n_features_in_ = source.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if source.columns is not None:
            self.feature_names_in_ = np.array(source.columns, object)
        return X, source

    def _query_rows(self, X: Any) -> Any:
        names = list(getattr(self, "feature_names_in_", ()))
        if _stays_in_place(X):
            if is_table(X):
                return read_table(X, match=names or None).points
            return open_source(X, name="queries").select(names or None)
        if names and is_table(X) and set(names) <= set(getattr(X, "columns", ())):
            X = X[names]
        return self._validated(X, reset=False)

    def _validated(self, X: Any, **options: bool) -> np.ndarray:
        try:
            # The index looks for NaN itself, and names the row.
            return validate_data(self, X, dtype=[np.float64, np.float32], ensure_all_finite=False, **options)
        except ValueError as error:
            raise InputError(str(error)) from error

    def _fresh_index(self) -> Index:
        """The same tables, without the plans of earlier calls, so that the same call always gives the same scores."""
        return self.index_.with_kernel(self.kernel_)

    def _survey(self, points: Source) -> Survey:
        return Survey(points, None if self._weights is None else open_source(self._weights, name="weights"))

    def _options(self) -> dict[str, Any]:
        # scikit-learn takes any rtol, and a tighter one keeps the promise of a looser.
        rtol, floor = min(self.rtol, 0.5), 0.0
        if rtol and self.atol:
            floor = math.exp(min(0.0, math.log(self.atol / rtol) + self.kernel_.log_normaliser(self.n_features_in_)))
        return {"rtol": rtol, "confidence": self.confidence, "floor": floor, "seed": self._seed}

    def _log_density(self, estimate: Estimate) -> np.ndarray:
        return np.asarray(estimate.log_value) - self.kernel_.log_normaliser(self.n_features_in_)


def _stays_in_place(X: Any) -> bool:
    return isinstance(X, str | os.PathLike | da.Array | zarr.Array) or hasattr(X, "to_dask_array")
