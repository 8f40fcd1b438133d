"""How the sums of some queries are spread over the cosine, which is all that caps can see."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.collisions import FACTORS, PEAK, PLANES, RUNNING, STEPS, TERMS
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.methods.caps.panels import Arithmetic, Source, in_turn, pack, panels, precisions, reach_of
from dmrhbe.methods.family import Request
from dmrhbe.methods.shard import Shard, frozen

BINS = 80  # steps of the cosine from −1 to 1


class Spectrum(NamedTuple):
    """As (queries, BINS + 2), laid out as `Resolution.probability`. Terms are over max(Z, floor)."""

    points: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    largest: np.ndarray

    @classmethod
    def join(cls, parts: list[Spectrum]) -> Spectrum:
        """Of several shards."""
        points, sums, squares, largest = map(np.array, zip(*parts, strict=True))
        return cls(points.sum(axis=0), sums.sum(axis=0), squares.sum(axis=0), largest.max(axis=0))


def spectrum_of(
    shard: Shard, request: Request, centre: np.ndarray, queries: np.ndarray, own: np.ndarray, log_units: np.ndarray
) -> Spectrum:
    """`log_units` is log2 of each query's whole sum, or of the floor."""
    summand, (m, d), queries = request.summand, queries.shape, np.ascontiguousarray(queries)
    form, dtype = precisions(shard, summand, request.tolerance, reach_of(queries, centre, summand.scale))[0]
    packed, positions = panels(padded(m) // BLOCK + 1, d, dtype), in_turn(m)
    pack(Source.of(queries, centre, summand.scale, dtype), positions.ctypes.data, len(packed) - 1, packed.ctypes.data)
    # Each pair's factor is its bin, counted from 1.
    bins = np.append(np.rint(np.linspace(1, BINS + 1, STEPS + 1)), BINS + 2).astype(np.float32)
    running = np.zeros((len(packed) - 1, RUNNING, BLOCK))
    running[:, PEAK] = np.clip(log_units, -1e30, 1e30)[positions].reshape(-1, BLOCK)
    found, square = np.zeros((len(positions), BINS + 2, 4)), aligned((PLANES, BLOCK, BLOCK), dtype)
    code, points = Arithmetic.of(summand, form, dtype, False), Source.of(shard.points, centre, summand.scale, dtype)
    shard_side = points, in_turn(len(shard)), len(shard), frozen(shard.log_weights)
    _count(code, *shard_side, packed, own[positions].astype(np.int64), bins, square, running, found)
    return Spectrum(*found[:m].transpose(2, 0, 1))


@compiled
def _count(
    code: Arithmetic,
    points: Source,
    positions: np.ndarray,
    n: int,
    log_weights: np.ndarray,
    packed: np.ndarray,
    own: np.ndarray,
    bins: np.ndarray,
    square: np.ndarray,
    running: np.ndarray,
    found: np.ndarray,
) -> None:
    size, asked, held = packed.shape[1] * BLOCK, np.ones(BLOCK, np.int32), np.ones(BLOCK, np.int32)
    panel, weights = address(packed, packed.size - size), address(packed, packed.size - BLOCK)
    marks = np.zeros(BLOCK, np.int32)
    for first in range(0, n, BLOCK):
        pack(points, address(positions, first), 1, panel)
        for row in range(BLOCK):
            held[row] = first + row < n
            packed[-1, -1, row] = log_weights[positions[first + row]] if len(log_weights) else 0
        for i in range(len(running)):
            both = (points.columns, address(packed, i * size), panel, asked, held)
            invoke(code.meet, both + (bins, code.constants, code.turning, square, marks))
            for lane in range(BLOCK):
                if 0 <= own[i * BLOCK + lane] - first < BLOCK:
                    square[FACTORS, own[i * BLOCK + lane] - first, lane] = 0
            invoke(code.absorb, (square, weights, address(running, i * RUNNING * BLOCK), 0, 0, 0, 0))
            for row in range(BLOCK):
                for lane in range(BLOCK):
                    factor = square[FACTORS, row, lane]
                    if factor > 0:
                        query, at = i * BLOCK + lane, int(factor) - 1
                        term = 1.0 * square[TERMS, row, lane] / factor
                        found[query, at, 0] += 1
                        found[query, at, 1] += term
                        found[query, at, 2] += term * term
                        found[query, at, 3] = max(found[query, at, 3], term)


def dimension_of(vectors: np.ndarray, scale: np.ndarray) -> float:
    """Over how many dimensions their directions spread: the inverse of the mean squared cosine of two."""
    with np.errstate(all="ignore"):
        framed = (vectors - vectors.mean(axis=0, dtype=np.float64)) * scale
        units = np.nan_to_num(framed / np.linalg.norm(framed, axis=1, keepdims=True))
        cosines = [np.einsum("ij,ij->i", units, np.roll(units, shift, axis=0)) for shift in range(1, 5)]
        return float(1 / np.mean(np.square(cosines)))
