"""The distance between two encoded rows, and its unit.

Part of it is the Mahalanobis distance of the numbers. That stretches the directions in which the rows hardly vary, so a
row that breaks a relation between columns lies far from all others, although each of its values is common.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

MAHALANOBIS_SHARE = 0.25  # It makes this share of the numbers' median squared distance.
MIN_ROWS_PER_COLUMN = 3  # That share falls to 0 as the rows become this few.
RIDGE = 0.01  # Each variance is raised by this share, which limits the stretch where a relation is exact.
TRIMMED_SHARE = 0.02  # This share of the rows, the farthest from the medians, is left out of the covariance.
MEDIAN_OVER_SQUARE = 32  # The median squared distance is so many times h². From 16 to 64 it hardly matters.
COMPARED_ROWS = 1024  # Medians are taken over the pairs of so many rows.


class Metric(NamedTuple):
    numbers: np.ndarray  # These coordinates are numbers,
    matrix: np.ndarray  # and are multiplied by this. It is symmetric, so each coordinate stays nearest to its column.
    bandwidth: float

    @classmethod
    def fit(cls, sample: np.ndarray, numbers: np.ndarray) -> Metric:
        metric = cls(numbers, _mixed(sample[:, numbers].astype(np.float64)), 1.0)
        return metric._replace(bandwidth=float(np.sqrt(_median_square(metric.applied(sample)) / MEDIAN_OVER_SQUARE)))

    def applied(self, rows: np.ndarray) -> np.ndarray:
        """BLAS may round equal rows differently, which a product in float64 keeps out of the float32 result."""
        result = rows.copy()
        result[:, self.numbers] = rows[:, self.numbers].astype(np.float64) @ self.matrix
        return result


def _mixed(rows: np.ndarray) -> np.ndarray:
    (n, d), squares = rows.shape, np.square(rows).sum(axis=1)
    # Few rows show relations that are not there, and new rows would break those. The ridge grows with d / n too.
    if d < 2 or (share := MAHALANOBIS_SHARE * (1 - MIN_ROWS_PER_COLUMN * d / n)) <= 0:
        return np.eye(d)
    covariance = np.cov(rows[squares <= np.quantile(squares, 1 - TRIMMED_SHARE, method="higher")].T)
    variances = rows.var(axis=0)
    precision = np.linalg.inv(covariance + (RIDGE + d / n) * np.diag(np.where(variances > 0, variances, 1)))
    precision *= _median_square(rows) / _median_square(rows @ np.linalg.cholesky(precision))
    squares, axes = np.linalg.eigh((1 - share) * np.eye(d) + share * precision)
    return axes * np.sqrt(squares) @ axes.T


def _median_square(rows: np.ndarray) -> float:
    """Where most rows are equal, the mean stands in."""
    squares = pdist(rows[:: -(-len(rows) // COMPARED_ROWS)], "sqeuclidean")
    return float(np.median(squares) or squares.mean() or 1.0)
