"""A row's score: the log of its mean kernel value 1 / (1 + r² / h²) against the other fitted rows.

The kernel's tail is so heavy that no few rows carry a sum, and one sample of the fitted rows serves every query. So the
score is a function of the row alone. Equal rows get equal scores in any call, and a worker needs only the sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dmrhbe.anomalies.encoding import Encoded
from dmrhbe.anomalies.metric import Metric
from dmrhbe.kernels import StudentT
from dmrhbe.kernels.summand import Summand, summand_of
from dmrhbe.summation.evaluate import sum_all
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import SQUARES

TWIN_BANDWIDTHS = 0.02  # A row so near a fitted one is taken for it, rounded. No term tells them apart by over 2%.
MIN_SUM_WITHOUT_TWIN = 25  # In a sample's sum over this, a row's own term is within the noise, and is not sought.
STANDARD_ERRORS = 3.5  # A true mean is taken to lie at most so many standard errors under its estimate.
SMALL_TERMS = 1 << 22  # NumPy sums so many terms sooner than our tiles compile.
ROUNDING = 1e-3  # The tiles may take float32 if it keeps this relative error. It is about 1e-6 as a rule.


def kernel_sums(points: np.ndarray, queries: np.ndarray, own: np.ndarray, bandwidth: float) -> np.ndarray:
    """Return each query's sums of terms and of their squares. The point at `own` is left out, unless that is −1."""
    if len(points) * max(len(points), len(queries)) <= SMALL_TERMS:
        terms = 1 / (1 + cdist(queries, points, "sqeuclidean") / bandwidth**2)
        terms[np.flatnonzero(own >= 0), own[own >= 0]] = 0
        return np.array([terms.sum(axis=1), np.square(terms).sum(axis=1)])
    shard, d = Shard(points, np.arange(len(points))), points.shape[1]
    sums = sum_all(shard, _summand(bandwidth, d), queries, own.astype(np.int32), ROUNDING, middle=np.zeros(d))
    return np.exp2([sums.log2(), sums.log2(SQUARES)])


@lru_cache(maxsize=8)
def _summand(bandwidth: float, d: int) -> Summand:
    return summand_of(StudentT(bandwidth), np.ones(d), 0.0)


class Estimates(NamedTuple):
    scores: np.ndarray
    least: np.ndarray  # The true mean, which is no logarithm, is hardly ever under this.


class Known(NamedTuple):
    """The fitted rows whose scores are kept: the lowest, which are exact, and those beside the threshold."""

    rows: np.ndarray
    scores: np.ndarray
    most: float  # A row with a higher `Estimates.least` is none of them.


@dataclass(frozen=True, eq=False)
class Scorer:
    sample: np.ndarray  # These are some of the fitted rows, or all. Like every array of rows here, it is in the metric.
    count: int  # So many were fitted.
    metric: Metric
    known: Known | None = None
    novelty: float = 0.0  # This stands for an infinite surprise. It alone takes a row under the threshold.

    @property
    def bandwidth(self) -> float:
        return self.metric.bandwidth

    @property
    def whole(self) -> bool:
        return len(self.sample) == self.count

    def scores(self, encoded: Encoded) -> np.ndarray:
        rows = self.metric.applied(encoded.rows)
        surprises = sum(self.surprises(encoded).values(), np.zeros(len(rows)))
        new, scores = surprises > 0, np.empty(len(rows))
        if not new.all():
            plain = rows[~new] if new.any() else rows
            scores[~new] = self.corrected(plain, self.estimates(plain))
        if new.any():  # A surprise is one more coordinate, in which all fitted rows are 0.
            queries = np.column_stack([rows[new], np.sqrt(surprises[new])]).astype(np.float32)
            points = np.pad(self.sample, ((0, 0), (0, 1)))
            scores[new] = np.log(
                kernel_sums(points, queries, np.full(len(queries), -1), self.bandwidth)[0] / len(points)
            )
        return scores

    def surprises(self, encoded: Encoded) -> dict[int, np.ndarray]:
        return {column: np.where(np.isinf(each), self.novelty, each) for column, each in encoded.surprises.items()}

    def estimates(self, rows: np.ndarray) -> Estimates:
        """A row that is in the sample is left out of its own sum."""
        own = self._twins(self.sample, rows) if self.whole else np.full(len(rows), -1)
        totals, squares = sums = kernel_sums(self.sample, rows, own, self.bandwidth)
        if not self.whole:
            low = np.flatnonzero(totals < MIN_SUM_WITHOUT_TWIN)
            own[low] = self._twins(self.sample, rows[low])
            if len(again := np.flatnonzero(own >= 0)):
                sums[:, again] = kernel_sums(self.sample, rows[again], own[again], self.bandwidth)
        terms = len(self.sample) - (own >= 0)
        variances = np.maximum(squares - totals**2 / terms, 0) * (1 - len(self.sample) / self.count)
        least = (totals - STANDARD_ERRORS * np.sqrt(variances)) / terms
        return Estimates(np.log(totals / terms), least.astype(np.float32))

    def corrected(self, rows: np.ndarray, estimates: Estimates) -> np.ndarray:
        """Return the scores, with those that are known in the place of their estimates."""
        assert self.known is not None
        scores, low = estimates.scores.copy(), np.flatnonzero(estimates.least <= self.known.most)
        twins = self._twins(self.known.rows, rows[low])
        scores[low[twins >= 0]] = self.known.scores[twins[twins >= 0]]
        return scores

    def _twins(self, fitted: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the place of the nearest fitted row that equals each row but for rounding, or −1."""
        if not len(rows):
            return np.empty(0, int)
        tree = KDTree(fitted, balanced_tree=False, compact_nodes=False)
        places = tree.query(rows, distance_upper_bound=TWIN_BANDWIDTHS * self.bandwidth)[1]
        return np.where(places < len(fitted), places, -1)
