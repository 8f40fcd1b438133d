"""SciPy's `gaussian_kde`, with its sums done by the index. All that is not a sum over pairs is inherited."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import linalg, stats

from dmrhbe.accuracy.readout import LN2
from dmrhbe.estimators.metrics import Mahalanobis
from dmrhbe.estimators.model import SMALL_JOB
from dmrhbe.formats.ordering import in_fixed_order
from dmrhbe.formats.sources import open_source
from dmrhbe.index import build
from dmrhbe.kernels import Gaussian
from dmrhbe.kernels.summand import Summand, summand_of
from dmrhbe.methods.grid import plan as grid
from dmrhbe.options import Options
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.precision import middle_of
from dmrhbe.summation.shard import Shard

TINY_JOB = 1 << 16  # pairs, which SciPy's own loop sums before ours has started
FEW_QUERIES = 3  # that it sums in the time that ours takes to pack the points
UNIT = Gaussian(1.0)


class gaussian_kde(stats.gaussian_kde):
    """A Gaussian kernel density estimate, in place of `scipy.stats.gaussian_kde`.

    It has that class's attributes, methods and errors, and is subclassed in the same ways. A small job is summed
    exactly in float64. A large one runs on the current `distributed` client if there is one, and else on threads.

    Parameters
    ----------
    dataset : array of shape (dimensions, points) or (points,)
    bw_method : "scott", "silverman", float or callable, optional
        Gives the factor whose square, times the data's covariance, is the kernel's.
    weights : array of shape (points,), optional
        Only their ratios matter.
    rtol : float
        The relative error allowed in a large job; 0 is exact. In one to three dimensions every density is within it,
        and in more, 95% of them.

    Examples
    --------
    >>> dmrhbe.gaussian_kde([0.0, 1.0, 3.0])([1.0, 2.0]).round(4)
    array([0.2149, 0.1842])
    """

    rtol = 1e-3  # for a subclass that does not call __init__

    def __init__(self, dataset: Any, bw_method: Any = None, weights: Any = None, *, rtol: float = 1e-3) -> None:
        self.rtol = Options(rtol=rtol).rtol
        dataset, weights = in_fixed_order({"the points": dataset, "the weights": weights})
        _refuse_masked(dataset, "the points")
        _refuse_masked(weights, "weights")
        super().__init__(dataset, bw_method, weights)

    def evaluate(self, points: Any) -> np.ndarray:
        """The density at `points`, of shape (dimensions, queries), or at one point."""
        logs = self._log_density(points)
        return super().evaluate(points) if logs is None else np.exp(logs)

    __call__ = evaluate

    def logpdf(self, x: Any) -> np.ndarray:
        """The log of `evaluate`, finite where the density underflows."""
        logs = self._log_density(x)
        return super().logpdf(x) if logs is None else logs

    def integrate_kde(self, other: stats.gaussian_kde) -> float:
        """The integral of this density times the other."""
        if other.d != self.d or not (_is_plain(self.dataset) and _is_plain(other.dataset)):
            return super().integrate_kde(other)
        # Two Gaussians convolve to one whose covariance is the sum of theirs.
        lower = linalg.cholesky(self.covariance + other.covariance, lower=True)
        return np.exp(_log_mixture(self.dataset.T, self.weights, lower, other.dataset.T, self.rtol)) @ other.weights

    def marginal(self, dimensions: Any) -> gaussian_kde:
        """The estimate of only these dimensions, with the same factor and weights."""
        theirs = super().marginal(np.array(dimensions))  # SciPy rewrites negative entries in place
        return gaussian_kde(theirs.dataset, theirs.factor, theirs.weights, rtol=self.rtol)

    def _log_density(self, points: Any) -> np.ndarray | None:
        """None leaves the job to SciPy: a tiny one, one in long doubles, or one whose error is SciPy's to raise.

        Nothing is kept between calls, as callers and subclasses change `dataset` and `cho_cov` at will.
        """
        _refuse_masked(points, "queries")
        queries, dataset = np.atleast_2d(np.asarray(points)), self.dataset
        if queries.shape == (1, self.d):
            queries = queries.T
        if queries.ndim != 2 or len(queries) != self.d or not queries.size:
            return None
        tiny = queries.shape[1] <= max(TINY_JOB // dataset.shape[1], FEW_QUERIES)
        if tiny and self.weights.all():  # weights of 0 can make SciPy's logpdf NaN
            return None
        lower = np.asarray(self.cho_cov)
        if not (_is_plain(queries) and _is_plain(dataset) and _is_plain(lower) and np.diag(lower).min() > 0):
            return None
        return _log_mixture(dataset.T, self.weights, lower, queries.T, self.rtol)


def _refuse_masked(array: Any, name: str) -> None:
    """SciPy would read the numbers that lie under the mask."""
    if np.ma.is_masked(array):
        open_source(np.ma.atleast_1d(array).T, name=name)


def _is_plain(array: np.ndarray) -> bool:
    return array.dtype.kind in "iuf" and array.itemsize <= 8 and bool(np.isfinite(array).all())


def _log_mixture(
    centres: np.ndarray, weights: np.ndarray, lower: np.ndarray, queries: np.ndarray, rtol: float
) -> np.ndarray:
    """log Σ weightᵢ N(query; centreᵢ, lower lowerᵀ), with one row a centre or a query."""
    (n, d), metric = centres.shape, Mahalanobis(lower, middle_of(centres))
    points = metric.whitened(centres)
    own = queries.shape == centres.shape and np.array_equal(queries, centres)
    queries, even = points if own else metric.whitened(queries), bool((weights == weights[0]).all())
    shares = None if even else weights / weights.max()
    if n * len(queries) <= SMALL_JOB:
        sums = sum_all(
            Shard(points, np.arange(n), shares), _summand(d), queries, np.full(len(queries), -1, np.int32), 0
        )
        logs = sums.log2() * LN2 + np.log(weights.max())
    else:
        options: dict[str, Any] = {"rtol": rtol, "method": "auto" if grid.obstacle(UNIT, d, False) else "grid"}
        with build(points, UNIT, shares) as index:
            logs = (index.all_pairs(**options) if own else index.query(queries, **options)).log_value
        logs += np.log(weights.sum())
    return logs - metric.log_normaliser(UNIT, d)


@functools.cache
def _summand(d: int) -> Summand:
    return summand_of(UNIT, np.ones(d), 0.0)
