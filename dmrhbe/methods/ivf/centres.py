"""The centres of the cells, which all shards share, and how far a near neighbour may stray from its query's cell.

For a kernel of the inner product the centres are directions, and each has one cell in every annulus.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dmrhbe.accuracy.promise import MAX_ESCAPE_CHANCE
from dmrhbe.compute.jit import compiled
from dmrhbe.compute.tiles import DIFFERENCES
from dmrhbe.summation.annuli import annulus_edges, annulus_of
from dmrhbe.summation.chance import fingerprints
from dmrhbe.summation.framing import framed
from dmrhbe.summation.precision import FEW_COLUMNS, middle_of
from dmrhbe.summation.products import CodedSquares, Products, on_codes
from dmrhbe.summation.shard import norms_of
from dmrhbe.summation.tree import WAYS, grow

MULTIPLE = 32  # The centres' number is a multiple of this, which is the widest panel of any CPU.
MAX_CELLS = 4096  # A query carries a byte for each cell to the shards, so there are at most so many.
ROWS_PER_CENTRE = 24  # So many sampled points place a centre.
ROUNDS = 3  # Lloyd's iteration takes so many rounds. Better centres would save less than they cost.
PLANTED = 4096  # So many neighbours are planted, which is enough to see two of them escape.
REAL_STRAYING = 1.25  # Real neighbours stray so much farther, as they lie along the same directions as near centres.
MAX_ROUNDING = 0.08  # Rows meet the centres in codes if that moves most by under this share of their way to one.
CHUNK_VALUES = 1 << 16  # So many coordinates meet the centres together, and stay in the second-level cache.


def cell_count(n: int) -> int:
    """Return about 2√n. A query meets every centre and its own cell, and that keeps both costs low."""
    return min(math.ceil(2 * math.sqrt(n) / MULTIPLE) * MULTIPLE, MAX_CELLS)


def sample_size(n: int) -> int:
    return ROWS_PER_CENTRE * cell_count(n) + PLANTED


class Centres(NamedTuple):
    origin: np.ndarray  # (d,) float64. It is empty for an inner product.
    scale: np.ndarray  # (d,) float64: `Summand.scale`
    rims: np.ndarray  # These are the radii between annuli.
    means: np.ndarray  # (centres, d) float32, in the coordinates of `positions`
    stretch: np.ndarray  # (1,): a point nearly always lies at least so many times as far from a query as its cell does
    coded: np.ndarray  # (1,) int8: whether rows meet the centres in 8-bit codes

    @property
    def cells(self) -> int:
        """Cell c has the centre c % len(means), and lies in the annulus c // len(means)."""
        return len(self.means) * (len(self.rims) + 1)

    @classmethod
    def fit(cls, sample: np.ndarray, n: int, scale: np.ndarray, radial: bool, seed: int) -> Centres:
        rng = np.random.default_rng(seed)
        origin = middle_of(sample) if radial else np.empty(0)
        rims = np.empty(0) if radial else annulus_edges(norms_of(sample), WAYS)
        frame = cls(origin, scale, rims, np.empty((0, len(scale)), np.float32), np.empty(0), np.empty(0))
        rows = frame.positions(sample)[0].take(rng.permutation(len(sample)), axis=0)
        # A row that helped to place its centre lies deeper in its cell than a query would.
        probes, rows = np.split(rows, [min(PLANTED, len(rows) // 2)])
        seeds = _distinct(rows, math.ceil(cell_count(n) / (len(rims) + 1) / MULTIPLE) * MULTIPLE)
        coded = _codes_serve(seeds, probes[: len(seeds)])
        means = _lloyd(rows, seeds, coded)
        stretch = _stretch(means, coded, probes, rng)
        return frame._replace(means=means, stretch=np.array([stretch]), coded=np.array([coded], np.int8))

    def positions(self, points: np.ndarray, reuse: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the points in float32, or for an inner product their directions, and the norms before that."""
        if len(self.origin):
            return framed(points, self.origin, self.scale, reuse)
        norms = norms_of(points)
        return (points / np.where(norms > 0, norms, 1)[:, None]).astype(np.float32), norms

    def meet(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield runs of the points, their squared distances to all centres, their coordinates' errors, and their norms.

        Each array is overwritten by the next.
        """
        squares = _squares_to(self.means, self.coded[0])
        for some in _chunks(points):
            positions, norms = self.positions(points[some], reuse=True)
            yield some, *squares.with_errors(positions), norms

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's cell, and its squared distance from that cell's centre."""
        squares = _squares_to(self.means, self.coded[0])
        cells, least, norms = _nearest(squares, points, partial(self.positions, reuse=True))
        return (cells + annulus_of(norms, self.rims) * len(self.means) if len(self.rims) else cells), least


def _chunks(rows: np.ndarray) -> Iterator[slice]:
    step = int(np.clip(CHUNK_VALUES // rows.shape[1] // 48, 1, 8)) * 48  # Every tile's queries divide 48.
    return (slice(start, start + step) for start in range(0, len(rows), step))


def _squares_to(means: np.ndarray, coded: bool) -> Products:
    return CodedSquares(means) if coded else Products(means, DIFFERENCES)


def _nearest(
    squares: Products, rows: np.ndarray, positions: Callable[[np.ndarray], tuple[np.ndarray, Any]] = lambda x: (x, 0)
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the nearest mean to each row's position, their squared distance, and the norm from `positions`."""
    cells, norms = np.empty(len(rows), np.int32), np.empty(len(rows))
    least = np.empty(len(rows), np.float32)
    for some in _chunks(rows):
        placed, norms[some] = positions(rows[some])
        _least(squares(placed).view(np.int32), cells[some], least[some].view(np.int32))
    return cells, least, norms


@compiled
def _least(bits: np.ndarray, places: np.ndarray, least: np.ndarray) -> None:
    """Find each row's first minimum. Squares order as their bits do, and a minimum of integers vectorises."""
    count = np.int32(bits.shape[1])
    for i in range(len(bits)):
        low, place = np.int32(0x7FFFFFFF), count
        for j in range(bits.shape[1]):
            low = min(low, bits[i, j])
        for j in range(bits.shape[1]):
            place = min(place, np.int32(j) if bits[i, j] == low else count)
        places[i], least[i] = place, low


def _distinct(rows: np.ndarray, count: int) -> np.ndarray:
    """Return the first distinct rows. If there are too few, some repeat, and as centres their cells stay empty."""
    distinct = np.sort(np.unique(fingerprints(rows[: 2 * count])[:, 0], return_index=True)[1])
    return rows[np.resize(distinct[:count], count)]


def _codes_serve(means: np.ndarray, probes: np.ndarray) -> bool:
    """Codes cannot tell cells apart if one column is far the widest, or if clusters are small and far apart."""
    if means.shape[1] < FEW_COLUMNS or not len(probes):
        return False
    moved, squares = norms_of(on_codes(probes) - probes), _nearest(_squares_to(means, False), probes)[1]
    return bool(np.mean(moved < MAX_ROUNDING * np.sqrt(squares)) > 0.9)


def _lloyd(rows: np.ndarray, means: np.ndarray, coded: bool) -> np.ndarray:
    count = len(means)
    for _ in range(ROUNDS):
        cells = _nearest(_squares_to(means, coded), rows)[0]
        sizes = np.bincount(cells, minlength=count)
        shares = sparse.csr_array(
            (1 / sizes[cells].astype(np.float32), (cells, np.arange(len(rows)))), (count, len(rows))
        )
        means = np.where(sizes[:, None] > 0, shares @ rows, means)
    # Queries are taken cell by cell, so near centres are numbered together.
    return (on_codes(means) if coded else means)[grow(means, 0).order]


def _stretch(means: np.ndarray, coded: bool, probes: np.ndarray, rng: np.random.Generator) -> float:
    """Plant a neighbour beside each probe, and see how far beyond the probe's cell it can lie.

    The distance to the plane between two centres is a true bound on a neighbour's distance, but in many dimensions a
    loose one. Each neighbour lies as far from its probe as the probe's centre does, in the direction of a difference of
    two points. A nearer one strays less, also in proportion.
    """
    if not len(probes):
        return 1.0
    homes = _nearest(to_means := _squares_to(means, coded), probes)[0]
    squares = norms_of(probes - means[homes]) ** 2
    offsets = probes - probes[rng.permutation(len(probes))]
    lengths = norms_of(offsets)
    offsets *= np.sqrt(squares)[:, None] / np.where(lengths > 0, lengths, 1)[:, None]
    landed = means[_nearest(to_means, probes + offsets)[0]]
    gaps = norms_of(probes - landed) ** 2 - squares
    spans = 2 * norms_of(landed - means[homes]) * np.sqrt(squares)
    shares = np.divide(gaps, spans, out=np.zeros(len(gaps)), where=spans > 0)
    # If hardly any neighbour strays, the probes say nothing of other rows, and one standard deviation is assumed.
    share = np.quantile(shares, 1 - MAX_ESCAPE_CHANCE, method="higher")
    return float(1 / np.clip(REAL_STRAYING * share, 1 / math.sqrt(means.shape[1]), 1))
