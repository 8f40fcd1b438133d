"""What a call returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One entry a query, in the caller's order.

    The fields are NumPy arrays; Dask arrays for Dask queries; and Zarr arrays with `out=`.

    Attributes
    ----------
    value : array of shape (queries,), or (queries, k) for a vector sum
        The estimate.
    log_value : array of the same shape
        The natural logarithm of its magnitude, finite where `value` underflows or overflows.
    stderr : array of shape (queries,)
        The estimated standard error, in the units of `value`; 0 where exact. For a vector, it is that of the norm of
        the error. An estimate that version 0.2 or earlier pickled has None.
    relative_stderr : array of shape (queries,)
        `stderr` over the estimate. For `values` and gradients, it is over the mean of the terms' norms.
    below_floor : array of shape (queries,)
        Whether the estimate (for a vector sum, of the terms' norms) is under `floor`.
    evaluations : array of shape (queries,)
        The d-dimensional products spent on the query: points, centres and projections; a box or a sketch
        counts by its share of the columns.
    report : dict
        The method chosen, the audit, the work and the times.

    Examples
    --------
    >>> estimate = dmrhbe.build([[0.0]], dmrhbe.kernels.Gaussian(1.0)).query([[100.0]])
    >>> estimate.value, estimate.log_value.round()
    (array([0.]), array([-5000.]))
    >>> estimate.report["method"]
    'exact'
    """

    value: Any
    log_value: Any
    relative_stderr: Any
    below_floor: Any
    evaluations: Any
    report: dict[str, Any]
    stderr: Any = None

    def __len__(self) -> int:
        return int(self.value.shape[0])

    def __repr__(self) -> str:
        audit = self.report["audit"]
        checked = (
            f", {audit['within_tolerance']:.1%} of {audit['queries']} audited within it" if audit["queries"] else ""
        )
        return f"<Estimate of {len(self):,} queries by {self.report['method']}, rtol {self.report['rtol']:g}{checked}>"

    def _repr_html_(self) -> str:
        from dmrhbe.views import estimate_html

        return estimate_html(self)


@dataclass(frozen=True, eq=False)
class Outliers:
    """The rows of least leave-one-out density, lowest first. Rows of equal density come in their own order.

    Attributes
    ----------
    rows : array of shape (k,)
        Row numbers, in the caller's order of the points.
    log_value : array of shape (k,)
        The natural logarithm of Z, to 1e-3 or better.
    report : dict
        The work and the time.

    Examples
    --------
    >>> found = dmrhbe.build([[0.0], [1.0], [9.0]], dmrhbe.kernels.Gaussian(1.0)).outliers(1)
    >>> found.rows, found.log_value.round(1)
    (array([2]), array([-32.7]))
    """

    rows: np.ndarray
    log_value: np.ndarray
    report: dict[str, Any] = field(repr=False)

    @property
    def value(self) -> np.ndarray:
        """Z itself, which underflows to 0 for a far outlier."""
        return np.exp(self.log_value)

    def __len__(self) -> int:
        return len(self.rows)
