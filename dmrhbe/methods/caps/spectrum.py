"""How the sums of some queries are spread over annuli and cosines, which is all that a design can see."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.collisions import AHEAD, AREA, FACTORS, PEAK, PLANES, RUNNING, STEPS, TERMS
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.caps.panels import Arithmetic, Source, in_turn, pack, panels, precisions, radii_of, reach_of
from dmrhbe.summation.annuli import annulus_edges, annulus_of
from dmrhbe.summation.chance import derive
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard, frozen

BINS = 80  # steps of the cosine from −1 to 1
COSINES = np.append(np.linspace(-1, 1, BINS + 1), 0)  # of each bin; the last is for pairs with no angle
ANNULI = 6  # at most; each makes the search for a design as long again
SLOTS = 64  # of a sum: one point is picked for each such part of it, and a word has a bit for each
LIGHT = 2.0**-12  # of a sum. Lighter terms are so many that a sample shows their spread.
SAMPLED = 8192  # points of a shard in that sample, at least
THINNEST = 8  # it takes one panel in so many, at least


class Spectrum(NamedTuple):
    """As (queries, annuli × (BINS + 2)), laid out as `Design.weights`. Terms are over max(Z, floor)."""

    points: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    largest: np.ndarray
    picks: np.ndarray  # (query, point, bin) for each slot: a systematic sample of the points, by their terms

    @classmethod
    def join(cls, parts: list[Spectrum]) -> Spectrum:
        """Of several shards."""
        *added, largest, picks = zip(*parts, strict=True)
        return cls._make([*np.sum(added, axis=1), np.max(largest, axis=0), np.concatenate(picks)])

    @property
    def annuli(self) -> int:
        return self.sums.shape[1] // len(COSINES)

    def without(self, queries: np.ndarray) -> Spectrum:
        """As if the queries in this mask had no terms."""
        return Spectrum._make(
            [self.points, *(x * ~queries[:, None] for x in self[1:-1]), self.picks[~queries[self.picks[:, 0]]]]
        )

    def merged(self) -> Spectrum:
        """Into one annulus."""
        *added, largest = (each.reshape(len(each), self.annuli, -1) for each in self[:-1])
        picks = np.column_stack([self.picks[:, :2], self.picks[:, 2] % len(COSINES)])
        return Spectrum._make([*np.sum(added, axis=2), largest.max(axis=1), picks])


class Layout(NamedTuple):
    """Where points are seen from, and the radii between their annuli."""

    centre: tuple[float, ...]  # exact in the points' precision
    edges: tuple[float, ...]
    radii: tuple[float, float]  # These are the least and the greatest in the sample.

    @classmethod
    def of(cls, sample: np.ndarray, summand: Summand) -> Layout:
        """About their middle, points spread over the most directions. An inner product has its own origin."""
        centre = np.sort(sample, axis=0)[len(sample) // 2].astype(np.float64) * summand.radial
        radii = np.minimum(radii_of(sample, centre, summand.scale), 1e300)
        return cls(tuple(centre.tolist()), tuple(annulus_edges(radii, ANNULI).tolist()), (radii.min(), radii.max()))


def spectrum_of(
    shard: Shard,
    first: int,
    request: Request,
    layout: Layout,
    queries: np.ndarray,
    own: np.ndarray,
    log_units: np.ndarray,
) -> Spectrum:
    """Points are numbered from `first`. `log_units` is log2 of each query's whole sum, or of the floor."""
    summand, (m, d), queries = request.summand, queries.shape, np.ascontiguousarray(queries)
    centre, edges = np.array(layout.centre), np.array(layout.edges)
    form, dtype = precisions(shard, summand, request.tolerance, reach_of(radii_of(queries, centre, summand.scale)))[0]
    packed, positions = panels(padded(m) // BLOCK + 1, d, dtype), in_turn(m)
    pack(Source.of(queries, centre, summand.scale, dtype), positions.ctypes.data, len(packed) - 1, packed.ctypes.data)
    # Each pair's factor is its bin, counted from 1. None rounds up to a cosine of 1, where the chance rises steeply.
    bins = np.append(np.rint(np.linspace(1, BINS + 1, STEPS + 1)).clip(max=BINS), BINS + 2).astype(np.float32)
    running = np.zeros((len(packed) - 1, RUNNING, BLOCK))
    running[:, PEAK] = np.clip(log_units, -1e30, 1e30)[positions].reshape(-1, BLOCK)
    found, square = (
        np.zeros((len(positions), (len(edges) + 1) * len(COSINES), 4)),
        aligned((PLANES, BLOCK, BLOCK), dtype),
    )
    picks = np.full((len(positions), SLOTS, 2), -1)
    slots = np.random.default_rng(derive(request.seed, 7, first)).random(len(positions))
    code, points = Arithmetic.of(summand, form, dtype, False), Source.of(shard.points, centre, summand.scale, dtype)
    every = int(np.clip(len(shard) // SAMPLED, 1, THINNEST))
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
    light, ahead = square.dtype.type(LIGHT), np.full(BLOCK * AHEAD, panel)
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
            invoke(code.absorb, (square, weights, address(running, i * RUNNING * BLOCK), 0, 0, 0, 0))
            heavy = False
            for pair in range(AREA):
                heavy |= terms[pair] > light * factors[pair]
            for pair in range(AREA if heavy or stands_for else 0):
                times = 1 if terms[pair] > light * factors[pair] else stands_for
                if times and factors[pair] > 0:
                    query, point = i * BLOCK + pair % BLOCK, first + pair // BLOCK
                    at, term = first_bins[point] + int(factors[pair]) - 1, terms[pair] / factors[pair]
                    found[query, at, 0] += times
                    found[query, at, 1] += times * term
                    found[query, at, 2] += times * term * term
                    found[query, at, 3] = max(found[query, at, 3], term)
                    filled = int(slots[query])
                    slots[query] += times * term * SLOTS
                    for slot in range(filled, min(int(slots[query]), SLOTS)):
                        picks[query, slot, 0], picks[query, slot, 1] = point, at
