"""Find the fitted rows that equal some others, though a pipeline, a cast to float32 or a text file has rounded them."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.estimators.ties import relative_noise
from dmrhbe.formats.sources import Source, open_source
from dmrhbe.graph.survey import Survey

MAX_SHIFT_IN_BANDWIDTHS = 1e-4  # No sum changes visibly when a row moves this far in each column.
CHANCE_OF_A_FALSE_TWIN = 1e-3  # A new row should lie that near a fitted one at most about this often.


class Twins:
    """The points that equal one of the given rows but for rounding.

    Equal rows count once: `first` has the position of each distinct row, and `copies` each position's distinct row.
    `numbers` are the twins' row numbers, the nearest first, and `partners` the distinct row that is nearest to each.
    """

    def __init__(self, rows: np.ndarray, points: Source, smoothing: Smoothing) -> None:
        _, self.first, copies = np.unique(rows + 0.0, axis=0, return_index=True, return_inverse=True)
        self.copies, metric = copies.ravel(), smoothing.metric
        embedded = metric.embedded(open_source(rows, name="queries")).read()[self.first].astype(np.float64)
        shift = min(MAX_SHIFT_IN_BANDWIDTHS, (CHANCE_OF_A_FALSE_TWIN / points.shape[0]) ** (1 / smoothing.d))
        absolute = shift * smoothing.index_kernel.bandwidths(embedded.shape[1])
        relative = relative_noise(rows, min(rows.dtype, points.dtype))
        tolerance = np.stack(np.broadcast_arrays(absolute, relative if smoothing.euclidean else relative.max()))
        self._rows = _in_tolerances(embedded, tolerance)
        blocks = Survey(metric.embedded(points)).map(_nearest_to_block, (_tree(self._rows), tolerance))
        distances, partners = map(np.concatenate, zip(*blocks, strict=True))
        close = np.flatnonzero(np.isfinite(distances))
        close = close[np.argsort(distances[close], kind="stable")]
        self.numbers = close if points.row_numbers is None else points.row_numbers.read()[close, 0]
        self.partners = partners[close]

    def of_each_row(self) -> np.ndarray:
        """For each distinct row, the number of its nearest twin, or −1."""
        matched, nearest = np.unique(self.partners, return_index=True)
        # A point has one partner, but may be the twin of a row and of its rounded copy.
        return np.append(self.numbers[nearest], -1)[self.among(matched)]

    def among(self, chosen: np.ndarray) -> np.ndarray:
        """For each distinct row, the place in `chosen` of one that equals it but for rounding, or else their count."""
        return _nearest(_tree(self._rows[chosen]), self._rows)[1]


def _in_tolerances(rows: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Coordinates in which the tolerance is 1: they are linear near 0, and logarithmic where the relative one rules."""
    absolute, relative = tolerance
    with np.errstate(over="ignore"):
        return np.arcsinh(np.nan_to_num(rows * (relative / absolute))) / relative


def _tree(rows: np.ndarray) -> KDTree:
    return KDTree(rows, balanced_tree=False, compact_nodes=False)


def _nearest(tree: KDTree, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where none is within the tolerance in every column, the distance is infinite and the place is past the last."""
    return tree.query(rows, p=np.inf, distance_upper_bound=1.0)


def _nearest_to_block(block: np.ndarray, given: tuple[KDTree, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """`_nearest` for a block of points. One column rules out most of them at a fraction of the cost."""
    tree, tolerance = given
    column = np.argmax(tree.maxes - tree.mins)
    known, values = np.sort(tree.data[:, column]), _in_tolerances(block[:, column], tolerance[:, column])
    possible = np.append(known, np.inf)[np.searchsorted(known, values - 1)] <= values + 1
    distances, places = np.full(len(block), np.inf), np.full(len(block), tree.n)
    distances[possible], places[possible] = _nearest(tree, _in_tolerances(block[possible], tolerance))
    return distances, places
