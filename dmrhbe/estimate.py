"""What a call returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmrhbe.formats.labels import RESULT_COLUMNS, Held, Labels, as_columns, refuse_clashes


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
        `stderr` over the estimate. For `values` and gradients, it is over the mean of the terms' norms. For a
        weighted mean, it is over the values' standard deviation.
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
    _labels: Labels = Labels()  # Pickles of version 0.2 and earlier fall back on this default.

    def to_frame(self) -> Any:
        """The kept columns, `value`, `log_value` and `relative_stderr`, with one row a query.

        The entries of a vector are the columns `value[0]`, `value[1]` and so on, and likewise for `log_value`.

        Returns
        -------
        data frame
            Of the kind that the queries came in, or for `all_pairs` the points, and with its index. A Dask frame has
            the same partitions and divisions, so its columns can be assigned to the input. Any other input than
            pandas, polars or Dask gives pandas, and so do chosen `rows` of a Dask frame.

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"id": ["a", "b"], "x": [0.0, 1.0]})
        >>> index = dmrhbe.build(frame, dmrhbe.kernels.Gaussian(1.0), columns=["x"], keep=["id"])
        >>> index.all_pairs().to_frame().round(2)
          id  value  log_value  relative_stderr
        0  a    0.8      -0.22              0.0
        1  b    0.8      -0.22              0.0
        """
        return self._labels.frame({name: getattr(self, name) for name in RESULT_COLUMNS})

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
    points : array of shape (k, columns)
        The rows' coordinates. Outliers that version 0.2 pickled have None.
    columns : tuple of str, or None
        The coordinates' names.

    Examples
    --------
    >>> found = dmrhbe.build([[0.0], [1.0], [9.0]], dmrhbe.kernels.Gaussian(1.0)).outliers(1)
    >>> found.rows, found.log_value.round(1)
    (array([2]), array([-32.7]))
    """

    rows: np.ndarray
    log_value: np.ndarray
    report: dict[str, Any] = field(repr=False)
    points: np.ndarray | None = field(default=None, repr=False)
    columns: tuple[str, ...] | None = field(default=None, repr=False)
    _labels: Labels | None = field(default=None, repr=False)

    @property
    def value(self) -> np.ndarray:
        """Z itself, which underflows to 0 for a far outlier."""
        return np.exp(self.log_value)

    def to_frame(self) -> Any:
        """`row`, the kept columns, the coordinates, `value` and `log_value`, lowest first.

        Coordinates without names are called `x[0]`, `x[1]` and so on.

        Returns
        -------
        data frame
            Of polars if the points came in polars, and else of pandas, with these rows' part of the points' index.

        Examples
        --------
        >>> dmrhbe.build([[0.0], [1.0], [4.0]], dmrhbe.kernels.Gaussian(1.0)).outliers(1).to_frame().round(3)
           row  x[0]  value  log_value
        2    2   4.0  0.006     -5.163
        """
        labels = (self._labels or Labels().at(self.rows)).read(len(self))
        coordinates, results = self._coordinates(labels), {"value": self.value, "log_value": self.log_value}
        refuse_clashes([*labels.names, *coordinates], ["row", *results])
        refuse_clashes(labels.names, coordinates)
        frame = labels.beside({"row": self.rows, **coordinates, **results})
        return frame[["row", *labels.names, *coordinates, *results]]

    def __len__(self) -> int:
        return len(self.rows)

    def _repr_html_(self) -> str:
        from dmrhbe.views import outliers_html

        # Showing the outliers reads no file, so the kept columns of a large one are left out.
        labels = self._labels if isinstance(self._labels, Held) else Labels()
        kept = [(name, labels.kept[name]) for name in labels.names] if isinstance(labels, Held) else []
        results = [("value", self.value), ("log_value", self.log_value)]
        return outliers_html([("row", self.rows), *kept, *self._coordinates(labels).items(), *results])

    def _coordinates(self, labels: Labels) -> dict[str, np.ndarray]:
        """Those that are not among the kept columns already."""
        from dmrhbe.formats.columns import clean_name

        if self.points is None or self.columns is None:
            return {} if self.points is None else as_columns({"x": self.points})
        kept = set(map(clean_name, labels.names))
        return {name: cells for name, cells in zip(self.columns, self.points.T, strict=True) if name not in kept}
