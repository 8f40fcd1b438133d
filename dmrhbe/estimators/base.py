"""What the scikit-learn estimators share: how they take rows, fit a density, and pass through a pickle."""

from __future__ import annotations

import datetime
import math
import os
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import check_is_fitted

from dmrhbe.errors import InputError
from dmrhbe.estimators.fitting import fit_density
from dmrhbe.estimators.model import SMALL_JOB, Density
from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.formats.ordering import in_fixed_order
from dmrhbe.formats.sources import Source, open_source, open_weights, stays_in_place
from dmrhbe.formats.unchanged import Checksums, as_first_read, changed, first_read, unread
from dmrhbe.index import Index
from dmrhbe.runtime.clients import runner_for
from dmrhbe.stores.location import Location

TIMES = np.datetime64 | np.timedelta64 | datetime.date | datetime.time | datetime.timedelta


class KernelEstimator(BaseEstimator):
    """A subclass has the parameters below, and calls `_fit`."""

    bandwidth: Any
    kernel: str
    power: float | None
    rtol: float
    random_state: Any
    missing: Any = None  # Estimators that were pickled before this parameter existed have none of their own.
    n_features_in_: int
    _points: Any  # a copy of the rows, or what refers to them
    _first_read: tuple[tuple[int, int], Checksums] | None = None  # Rows that stay in place must keep this shape.

    @property
    def index_(self) -> Index:
        return self._density.index

    def __sklearn_is_fitted__(self) -> bool:
        return "kernel_" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        # A density lives on the workers of one process's cluster.
        return {name: None if name == "_live" else value for name, value in super().__getstate__().items()}

    def _open_points(self, X: Any) -> Source:
        return self._open_paired(X, {})[0]

    def _open_paired(self, X: Any, paired: dict[str, Any]) -> tuple[Source, list[Any]]:
        """Take the rows of X. What is `paired` with them, such as weights, comes back in their order."""
        # A fit that fails must leave no mixture of old and new.
        for name in ("kernel_", "feature_names_in_", "_live", "_first_read"):
            self.__dict__.pop(name, None)
        if not isinstance(self.rtol, Real) or not 0 <= self.rtol < math.inf:
            raise InputError(f"rtol must be a number, 0 or more; got {self.rtol!r}")
        X = Location.of(X).url if isinstance(X, str | os.PathLike) else X
        X, *others = rows_in_fixed_order(X, "the points", paired)
        source = open_rows(X, "points", missing=self.missing)
        self.n_features_in_ = source.shape[1]
        if source.columns is not None:
            self.feature_names_in_ = np.array(source.columns, object)
        if stays_in_place(X):
            # Threads record the checksums as the fit reads the rows. A cluster's workers cannot write to this process.
            checksums = first_read(source) if runner_for(None).client else unread(source)
            self._points, self._first_read = X, (source.shape, checksums)
            return as_first_read(source, checksums), others
        self._points = source.read().copy()
        return self._fitted_rows(), others

    def _fit(self, points: Source, sample_weight: Any, **options: Any) -> None:
        """`options` go to `fit_density`."""
        if isinstance(sample_weight, Real):
            sample_weight = np.full(points.shape[0], sample_weight)
        given = None if sample_weight is None else open_weights(sample_weight, points, self.missing)
        self._weights = None if given is None else given.read().copy()
        if self._weights is not None and not self._weights.any():
            raise InputError("weights are all zero")
        self._seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        shape = {"kernel": self.kernel, "power": self.power, "bandwidth": self.bandwidth, **options}
        self._live: Density | None = fit_density(points, self._fitted_weights(), seed=self._seed, **shape)
        if self._first_read is not None:
            first_read(points, self._first_read[1])  # This reads only the rows that the fit has not read.
        self._smoothing: Smoothing = self._live.smoothing
        self._scales = self._live.scales
        self.kernel_, self.bandwidth_ = self._smoothing.kernel, self._smoothing.bandwidth

    @property
    def _density(self) -> Density:
        check_is_fitted(self)
        if self._live is None:
            data = self._fitted_rows(), self._fitted_weights(), self._scales
            self._live = Density(self._smoothing, *data, seed=self._seed)
        return self._live

    def _fitted_rows(self) -> Source:
        source = replace(open_source(self._points), columns=self._names())
        if self._first_read is None:
            return source
        shape, checksums = self._first_read
        if source.shape != shape:
            raise changed(source.name, 0, max(shape[0], source.shape[0]))
        return as_first_read(source, checksums)

    def _fitted_weights(self) -> Source | None:
        return None if self._weights is None else open_source(self._weights, name="weights")

    def _names(self) -> tuple[str, ...] | None:
        return tuple(getattr(self, "feature_names_in_", ())) or None

    def _open_queries(self, X: Any) -> Source | None:
        """None for the training rows, which already lie in the index, sorted so that neighbours share their work."""
        check_is_fitted(self)
        (X,) = rows_in_fixed_order(X, "the queries", {})
        source = open_rows(X, "queries", self._names(), self.missing)
        if source.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {source.shape[1]} features, but {type(self).__name__} is expecting {self.n_features_in_} "
                "features as input"
            )
        comparable = isinstance(self._points, np.ndarray) and source.shape == self._points.shape
        if comparable and not stays_in_place(X) and np.array_equal(source.read(), self._points):
            return None
        return source

    def _options(self) -> dict[str, Any]:
        # scikit-learn takes any rtol, and a tighter one keeps the promise of a looser.
        return {"rtol": min(self.rtol, 0.5), "seed": self._seed}

    def _options_for(self, queries: Source | None) -> dict[str, Any]:
        """Exact for a small job, so that a query's result does not depend on the others in its call."""
        count = self._density.points.shape[0]
        small = count * (count if queries is None else queries.shape[0]) <= SMALL_JOB
        return self._options() | ({"rtol": 0} if small else {})


def rows_in_fixed_order(X: Any, name: str, paired: dict[str, Any]) -> list[Any]:
    """`in_fixed_order`. A lazy series counts as one column, and so it must once it is computed."""
    rows, *others = in_fixed_order({name: X, **paired})
    if rows is not X and rows.ndim == 1:
        rows = rows[:, None] if isinstance(rows, np.ndarray) else rows.to_frame()
    return [rows, *others]


def open_numbers(X: Any, name: str, match: tuple[str, ...] | None = None, missing: Any = None) -> Source:
    """`open_source`, which also takes objects that are numbers, as scikit-learn asks."""
    try:
        return open_source(X, name=name, match=match, missing=missing)
    except InputError:
        if not _is_scikit_learns_to_judge(X):
            raise
        try:
            numbers = check_array(X, dtype=np.float64, ensure_all_finite=False, ensure_2d=False)
            return open_source(numbers, name=name, missing=missing)
        except ValueError as error:
            raise InputError(str(error)) from error


def open_rows(X: Any, name: str, match: tuple[str, ...] | None = None, missing: Any = None) -> Source:
    """`open_numbers`, of a matrix only."""
    source = open_numbers(X, name, match, missing)
    if source.flat and not stays_in_place(X):
        raise InputError(
            f"{name} must have the shape (rows, columns), not ({source.shape[0]},). Reshape your data with "
            "reshape(-1, 1) if it is one column, or with reshape(1, -1) if it is one row"
        )
    return source


def _is_scikit_learns_to_judge(X: Any) -> bool:
    """Arrays that are empty, complex or of objects. It would turn a masked cell or a date into a number."""
    if not isinstance(X, np.ndarray) or np.ma.is_masked(X) or not (X.dtype.kind in "Oc" or X.size == 0):
        return False
    return not any(isinstance(cell, TIMES) for cell in X.flat)
