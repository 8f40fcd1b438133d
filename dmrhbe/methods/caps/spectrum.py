"""Measure how the sums of some queries are spread over annuli and cosines. A design's errors follow from that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.caps.bucket_tiles import AREA, FACTORS, LOG_UNIT, PLANES, PREFETCH_LINES, RUNNING, STEPS, TERMS
from dmrhbe.methods.caps.hashing import SPECTRUM_STREAM
from dmrhbe.methods.caps.panels import Arithmetic, Source, in_turn, pack, panels, precisions, radii_of, reach_of
from dmrhbe.summation.annuli import annulus_edges, annulus_of
from dmrhbe.summation.chance import derive
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard, frozen

BINS = 80  # The cosines from −1 to 1 are counted in this many steps. The search takes time in proportion.
COSINES = np.append(np.linspace(-1, 1, BINS + 1), 0)  # The last bin is for pairs that cannot be hashed.
MAX_ANNULI = 6  # Each annulus adds as much time to the search as the first one takes.
SLOTS = np.iinfo(np.uint64).bits  # A sum is cut into this many equal parts, so that a set of them is one bit mask.
# Terms under this share of their sum are so many that a sample of the points shows their spread. The sample has at
# least MIN_SAMPLE_POINTS of a shard, and takes at least one panel in MAX_SAMPLE_STRIDE.
LIGHT_TERM_SHARE = 1 / 4096
MIN_SAMPLE_POINTS = 8192
MAX_SAMPLE_STRIDE = 8
POINTS, SUMS, SQUARES, LARGEST = range(STATISTICS := 4)  # `_count` keeps these for each query and bin.


class Spectrum(NamedTuple):
    """For each query and bin: the number of points, the sum of their terms and of their squares, and the largest.

    Terms are divided by max(Z, floor). The shape is (queries, annuli × (BINS + 2)), laid out as `Design.weights`.
    """

    points: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    largest: np.ndarray
    # Each row is the (query, point, bin) that fills one slot. The points are a systematic sample, in proportion to
    # their terms.
    picks: np.ndarray

    @classmethod
    def join(cls, parts: list[Spectrum]) -> Spectrum:
        """Combine the spectra of the same queries in several shards."""
        *added, largest, picks = zip(*parts, strict=True)
        return cls._make([*np.sum(added, axis=1), np.max(largest, axis=0), np.concatenate(picks)])

    @property
    def annuli(self) -> int:
        return self.sums.shape[1] // len(COSINES)

    def without(self, queries: np.ndarray) -> Spectrum:
        """Return the spectrum as it would be if the queries in this mask had no terms."""
        return Spectrum._make(
            [self.points, *(x * ~queries[:, None] for x in self[1:-1]), self.picks[~queries[self.picks[:, 0]]]]
        )

    def merged(self) -> Spectrum:
        """Return the spectrum with all annuli merged into one."""
        *added, largest = (each.reshape(len(each), self.annuli, -1) for each in self[:-1])
        picks = np.column_stack([self.picks[:, :2], self.picks[:, 2] % len(COSINES)])
        return Spectrum._make([*np.sum(added, axis=2), largest.max(axis=1), picks])


class Layout(NamedTuple):
    """The centre about which angles are taken, and the radii that separate the annuli."""

    centre: tuple[float, ...]  # The points' precision holds it exactly.
    edges: tuple[float, ...]
    radii: tuple[float, float]  # These are the least and the greatest in the sample.

    @classmethod
    def of(cls, sample: np.ndarray, summand: Summand) -> Layout:
        """Centre a radial kernel on the median, about which points spread over the most directions.

        A kernel of the inner product must keep the origin.
        """
        centre = np.sort(sample, axis=0)[len(sample) // 2].astype(np.float64) * summand.radial
        radii = np.minimum(radii_of(sample, centre, summand.scale), 1e300)
        return cls(tuple(centre.tolist()), tuple(annulus_edges(radii, MAX_ANNULI).tolist()), (radii.min(), radii.max()))


def spectrum_of(
    shard: Shard,
    first: int,
    request: Request,
    layout: Layout,
    queries: np.ndarray,
    own: np.ndarray,
    log_units: np.ndarray,
) -> Spectrum:
    """Measure the queries' spectrum in one shard, whose points are numbered from `first`.

    `log_units` is log2 of each query's whole sum, or of the floor where that is more.
    """
    summand, (m, d), queries = request.summand, queries.shape, np.ascontiguousarray(queries)
    centre, edges = np.array(layout.centre), np.array(layout.edges)
    form, dtype = precisions(shard, summand, request.tolerance, reach_of(radii_of(queries, centre, summand.scale)))[0]
    packed, positions = panels(padded(m) // BLOCK + 1, d, dtype), in_turn(m)
    pack(Source.of(queries, centre, summand.scale, dtype), positions.ctypes.data, len(packed) - 1, packed.ctypes.data)
    # The tile looks up a factor by the cosine, so a table of bin numbers, counted from 1, makes it report each pair's
    # bin. No pair is rounded up to a cosine of 1, where the chance of colliding rises steeply.
    bins = np.append(np.rint(np.linspace(1, BINS + 1, STEPS + 1)).clip(max=BINS), BINS + 2).astype(np.float32)
    running = np.zeros((len(packed) - 1, RUNNING, BLOCK))
    running[:, LOG_UNIT] = np.clip(log_units, -1e30, 1e30)[positions].reshape(-1, BLOCK)
    found, square = (
        np.zeros((len(positions), (len(edges) + 1) * len(COSINES), STATISTICS)),
        aligned((PLANES, BLOCK, BLOCK), dtype),
    )
    picks = np.full((len(positions), SLOTS, 2), -1)
    slots = np.random.default_rng(derive(request.seed, SPECTRUM_STREAM, first)).random(len(positions))
    code, points = Arithmetic.of(summand, form, dtype, False), Source.of(shard.points, centre, summand.scale, dtype)
    every = int(np.clip(len(shard) // MIN_SAMPLE_POINTS, 1, MAX_SAMPLE_STRIDE))
    first_bins = annulus_of(radii_of(shard.points, centre, summand.scale), edges) * len(COSINES)
    shard_side = points, in_turn(len(shard)), first_bins, frozen(shard.log_weights), every
    _count(code, *shard_side, packed, own[positions].astype(np.int64), bins, square, running, found, slots, picks)
    taken = picks[:m, :, 0] >= 0
    picked = np.column_stack([np.nonzero(taken)[0], picks[:m][taken] + (first, 0)])
    return Spectrum._make([*found[:m].transpose(2, 0, 1), picked])


@compiled
def _count(
    code: Arithmetic,
    points: Source,
    positions: np.ndarray,
    first_bins: np.ndarray,
    log_weights: np.ndarray,
    every: int,
    packed: np.ndarray,
    own: np.ndarray,
    bins: np.ndarray,
    square: np.ndarray,
    running: np.ndarray,
    found: np.ndarray,
    slots: np.ndarray,
    picks: np.ndarray,
) -> None:
    size, asked, held = packed.shape[1] * BLOCK, np.ones(BLOCK, np.int32), np.ones(BLOCK, np.int32)
    panel, weights = address(packed, packed.size - size), address(packed, packed.size - BLOCK)
    marks, terms, factors = np.zeros(BLOCK, np.int32), square[TERMS].ravel(), square[FACTORS].ravel()
    light, ahead = square.dtype.type(LIGHT_TERM_SHARE), np.full(BLOCK * PREFETCH_LINES, panel)
    n, tables = len(first_bins), np.full(BLOCK, address(bins, 0))
    for first in range(0, n, BLOCK):
        pack(points, address(positions, first), 1, panel)
        stands_for = 0 if first // BLOCK % every else every
        for row in range(BLOCK):
            held[row] = first + row < n
            packed[-1, -1, row] = log_weights[positions[first + row]] if len(log_weights) else 0
        for i in range(len(running)):
            both = (points.columns, address(packed, i * size), panel, asked, held)
            invoke(code.meet, both + (tables, code.constants, code.turning, square, marks, ahead))
            for lane in range(BLOCK):
                if 0 <= own[i * BLOCK + lane] - first < BLOCK:
                    square[FACTORS, own[i * BLOCK + lane] - first, lane] = 0
            invoke(code.accumulate, (square, weights, address(running, i * RUNNING * BLOCK), 0, 0, 0, 0))
            heavy = False
            for pair in range(AREA):
                heavy |= terms[pair] > light * factors[pair]
            for pair in range(AREA if heavy or stands_for else 0):
                times = 1 if terms[pair] > light * factors[pair] else stands_for
                if times and factors[pair] > 0:
                    query, point = i * BLOCK + pair % BLOCK, first + pair // BLOCK
                    at, term = first_bins[point] + int(factors[pair]) - 1, terms[pair] / factors[pair]
                    found[query, at, POINTS] += times
                    found[query, at, SUMS] += times * term
                    found[query, at, SQUARES] += times * term * term
                    found[query, at, LARGEST] = max(found[query, at, LARGEST], term)
                    filled = int(slots[query])
                    slots[query] += times * term * SLOTS
                    for slot in range(filled, min(int(slots[query]), SLOTS)):
                        picks[query, slot, 0], picks[query, slot, 1] = point, at
