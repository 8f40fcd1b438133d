"""Evaluate the kernel between queries and blocks of a shard's points, for every family alike.

A family says which blocks each query draws, and with what weight. The draws are grouped by block here, so that each
block is read and packed once for all its queries.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmrhbe.compute import tiles
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.tiles import BLOCK, SLACK, padded
from dmrhbe.hashing.precision import CAREFUL, Frame, frame_queries, modes_of, too_coarse
from dmrhbe.hashing.shard import Shard, frozen
from dmrhbe.hashing.sums import EMPTY, SCALE, SQUARES, TOTAL, VARIANCE, Sums, rescale
from dmrhbe.kernels.summand import Summand

SWEEP = 256  # queries a call of the tile
DENSE_BYTES = 192 * 1024  # of packed points that an exact sum keeps in cache


class Segments(NamedTuple):
    """Runs of `order`. Of a run in B blocks, block j holds its entries j, j + B, j + 2B, ..."""

    order: np.ndarray  # int32 positions in the shard
    start: np.ndarray  # int32
    size: np.ndarray  # int32
    first_key: np.ndarray  # int32, one longer: the segments' blocks are numbered in turn
    span: int  # the most points in a block: BLOCK, or a multiple of 64

    @classmethod
    def of(cls, order: np.ndarray, start: np.ndarray, size: np.ndarray, span: int = BLOCK) -> Segments:
        first_key = np.concatenate([[0], np.cumsum(-(-size // span))])
        order, start, size, first_key = (frozen(np.asarray(a, np.int32)) for a in (order, start, size, first_key))
        return cls(order, start, size, first_key, span)


class Draws(NamedTuple):
    """Blocks that queries drew. A query draws a block at most once."""

    query: np.ndarray  # int32
    segment: np.ndarray  # int32
    key: np.ndarray  # int32: first_key[segment] + block
    weight: np.ndarray  # float32: 1 / the probability of drawing this block
    chance: np.ndarray  # float32: the probability of drawing any block of the segment

    @classmethod
    def empty(cls, room: int) -> Draws:
        return cls(*(np.empty(room, kind) for kind in ["i4"] * 3 + ["f4"] * 2))

    def first(self, count: int) -> Draws:
        return Draws(*(column[:count] for column in self))


class _Work(NamedTuple):
    """All that the compiled loops need. Arrays of either precision go by address, so that these compile once."""

    pack: int
    sweep: int
    spread: int
    width: int
    points: int
    origin: int
    scale: int
    directions: int
    direction_origin: int
    direction_scale: int
    k: int
    log_weights: np.ndarray
    queries: np.ndarray
    norms: np.ndarray
    own: np.ndarray
    scales: np.ndarray
    constants: np.ndarray
    turn_constants: np.ndarray
    table: np.ndarray
    vectors: np.ndarray
    thin: np.ndarray  # (m, 2): over draws left to chance, Σ (1 − chance) and Σ (1 − chance) estimate
    rows: np.ndarray
    panels: np.ndarray
    out: np.ndarray
    parts: np.ndarray


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _padded(array: np.ndarray, stored: np.dtype, dtype: np.dtype) -> np.ndarray:
    result = np.zeros(padded(len(array)), np.promote_types(stored, dtype))
    result[: len(array)] = array
    return result


def _run(
    shard: Shard, summand: Summand, frame: Frame, own: np.ndarray, segments: Segments, groups: tuple[np.ndarray, ...]
) -> Sums:
    (m, d), dtype, stored = frame.queries.shape, frame.queries.dtype, shard.points.dtype
    size, turn, span = dtype.itemsize, summand.turn, segments.span
    width = BLOCK if span == BLOCK or turn is not None else tiles.wide(size)
    point_frame = direction_frame = [_padded(array, stored, dtype) for array in (frame.origin, summand.scale)]
    directions, k = shard.points, 0 if turn is None else d
    if turn is not None and not summand.from_query:
        assert shard.vectors is not None
        directions, k = shard.vectors, shard.vectors.shape[1]
        direction_frame = [_padded(np.full(k, fill), directions.dtype, dtype) for fill in (0, 1)]
    sums = Sums.zeros(m, padded(k))
    work = _Work(
        tiles.pack(stored.itemsize, size, width),
        tiles.sweep(size, width, frame.form, summand.term.steps, None if turn is None else turn.steps),
        tiles.spread(directions.itemsize, size, summand.from_query) if k else 0,
        width,
        shard.points.ctypes.data,
        point_frame[0].ctypes.data,
        point_frame[1].ctypes.data,
        directions.ctypes.data,
        direction_frame[0].ctypes.data,
        direction_frame[1].ctypes.data,
        k,
        frozen(shard.log_weights),
        frame.queries,
        frame.norms,
        frozen(own),
        np.full(m, EMPTY, dtype),
        summand.term.constants.astype(dtype),
        (turn or summand.term).constants.astype(dtype),
        sums.table,
        sums.vectors,
        np.zeros((m, 2)),
        np.empty(span, np.int32),
        _aligned((span // width, padded(d) + 2, width), dtype),
        np.empty(3 * (SWEEP + SLACK), dtype),
        _aligned((SWEEP + SLACK, BLOCK), dtype),
    )
    _drawn(work, segments, *groups, sums.evaluations)
    _finish(work.table, work.thin, k > 0)
    return Sums(sums.table, sums.evaluations, sums.vectors[:, :k])


def _in_enough_precision(
    shard: Shard, summand: Summand, queries: np.ndarray, tolerance: float, run: Callable[[Frame, np.ndarray], Sums]
) -> Sums:
    """Each query goes the fastest way whose rounding stays within the tolerance."""
    origin, framed, modes = modes_of(shard, summand, queries, tolerance)
    sums = None
    for mode in range(CAREFUL + 1):
        which = np.flatnonzero(modes == mode)
        if len(which) == 0:
            continue
        part = run(frame_queries(summand, queries, which, origin, framed, mode), which)
        if len(which) == len(queries):
            sums = part
        else:
            sums = sums or Sums.zeros(len(queries), part.vectors.shape[1])
            sums.put(which, part)
        modes[which[too_coarse(part, tolerance)]] = CAREFUL
    assert sums is not None
    return sums


def sum_draws(
    shard: Shard,
    summand: Summand,
    queries: np.ndarray,
    own: np.ndarray,
    tolerance: float,
    segments: Segments,
    draws: Draws,
) -> Sums:
    """Σ weight × the block's terms, over each query's draws, with its variance."""

    def run(frame: Frame, which: np.ndarray) -> Sums:
        renumber = np.full(len(queries), -1, np.int32)
        renumber[which] = np.arange(len(which))
        groups = _group(draws, renumber, segments.first_key[-1])
        return _run(shard, summand, frame, own[which], segments, groups)

    return _in_enough_precision(shard, summand, queries, tolerance, run)


def sum_all(shard: Shard, summand: Summand, queries: np.ndarray, own: np.ndarray, tolerance: float) -> Sums:
    """The exact sum."""

    def run(frame: Frame, which: np.ndarray) -> Sums:
        span = int(np.clip(DENSE_BYTES // (frame.queries.itemsize * padded(queries.shape[1])) // 64, 1, 32)) * 64
        start = np.arange(0, len(shard), span)
        segments = Segments.of(np.empty(0), start, np.minimum(span, len(shard) - start), span)
        each, query = np.arange(len(start), dtype=np.int32), np.arange(len(which), dtype=np.int32)
        groups = (each, each, each[:0], query, np.ones((len(which), 2), np.float32))
        return _run(shard, summand, frame, own[which], segments, groups)

    return _in_enough_precision(shard, summand, queries, tolerance, run)


@compiled
def _group(draws: Draws, renumber: np.ndarray, keys: int) -> tuple[np.ndarray, ...]:
    """A counting sort by block, in the order in which blocks first come up."""
    count, free = len(draws.key), np.zeros(keys, np.int32)
    key, segment, groups = np.empty(count + 1, np.int32), np.empty(count + 1, np.int32), 0
    for i in range(count):
        if renumber[draws.query[i]] >= 0:
            key[groups], segment[groups] = draws.key[i], draws.segment[i]
            groups += free[draws.key[i]] == 0
            free[draws.key[i]] += 1
    bounds = np.zeros(groups + 1, np.int32)
    for group in range(groups):
        bounds[group + 1] = bounds[group] + free[key[group]]
        free[key[group]] = bounds[group]
    query, odds = np.empty(count, np.int32), np.empty((count, 2), np.float32)
    for i in range(count):
        if renumber[draws.query[i]] >= 0:
            at = free[draws.key[i]]
            query[at], odds[at, 0], odds[at, 1] = renumber[draws.query[i]], draws.weight[i], draws.chance[i]
            free[draws.key[i]] = at + 1
    return key, segment, bounds, query, odds


@compiled
def _drawn(
    work: _Work,
    segments: Segments,
    key: np.ndarray,
    segment: np.ndarray,
    bounds: np.ndarray,
    query: np.ndarray,
    odds: np.ndarray,
    counts: np.ndarray,
) -> None:
    """For each block in turn: pack it, sweep its queries over it and add up.

    With no `order`, points stand as they lie and every query meets every block.
    One function, as each call with these arrays would count references to them all.
    """
    d, width, rows, panels, out, table, thin = (
        work.queries.shape[1],
        work.width,
        work.rows,
        work.panels,
        work.out,
        work.table,
        work.thin,
    )
    dense = len(segments.order) == 0
    for group in range(len(key) if dense else len(bounds) - 1):
        run = segment[group]
        blocks, block = segments.first_key[run + 1] - segments.first_key[run], key[group] - segments.first_key[run]
        size = (segments.size[run] - block + blocks - 1) // blocks
        count = (size + width - 1) // width
        for i in range(count * width):
            entry = segments.start[run] + block + min(i, size - 1) * blocks
            rows[i] = entry if dense else segments.order[entry]
        invoke(work.pack, (work.points, d, rows, count, work.origin, work.scale, panels))
        for panel in range(count):
            for lane in range(width):
                i = panel * width + lane
                log_weight = work.log_weights[rows[i]] if len(work.log_weights) else 0.0
                panels[panel, -1, lane] = log_weight if i < size else -np.inf

        # The variance within a block, with Bessel's correction. Vectors may point anywhere, so they keep their mean.
        bessel, centring = (size / (size - 1), 1 / size) if size > 1 and not work.k else (1.0, 0.0)
        stride = 1 if work.k else count
        begin, end = (0, len(query)) if dense else (bounds[group], bounds[group + 1])
        for first in range(begin, end, SWEEP):
            n = min(SWEEP, end - first)
            ids = address(query, first)
            for panel in range(0, count, stride):
                some_rows = address(rows, panel * width)
                points = (d, address(panels, panel * panels.shape[1] * width), stride, some_rows)
                queries = (work.queries, work.norms, work.own, work.scales, work.constants, work.turn_constants)
                invoke(work.sweep, points + queries + (ids, n, out, work.parts))
                for i in range(n):
                    q = query[first + i]
                    if out[i] != work.scales[q]:
                        work.scales[q] = out[i]
                        thin[q, 1] *= 2.0 ** (table[q, SCALE] - out[i])
                        rescale(table, work.vectors, q, out[i])
                    weight, chance = np.float64(odds[first + i, 0]), np.float64(odds[first + i, 1])
                    total, squares = weight * out[n + SLACK + i], weight * out[2 * (n + SLACK) + i]
                    within = bessel * (weight * squares - centring * total * total)
                    table[q, TOTAL] += total
                    table[q, VARIANCE] += (1 - chance) * total * total + (chance - 1 / weight) * within
                    table[q, SQUARES] += squares
                    thin[q, 0] += 1 - chance
                    thin[q, 1] += (1 - chance) * total
                    counts[q] += size if panel == 0 else 0
                if work.k:
                    for i in range(n):
                        for lane in range(BLOCK):
                            work.parts[i, lane] *= odds[first + i, 0]
                    directions = (work.directions, work.k, some_rows, work.direction_origin, work.direction_scale)
                    invoke(work.spread, directions + (work.queries, ids, n, work.parts, work.vectors))


@compiled
def _finish(table: np.ndarray, thin: np.ndarray, vector: bool) -> None:
    for query in range(len(table)):
        if table[query, SCALE] <= EMPTY:
            table[query, TOTAL] = table[query, VARIANCE] = table[query, SQUARES] = 0
        elif thin[query, 0] > 1.5 and not vector:
            # Hájek's estimator: systematic sampling fixes the number of these draws, so only their differences count.
            shared = thin[query, 1] ** 2 / thin[query, 0]
            table[query, VARIANCE] = (table[query, VARIANCE] - shared) * thin[query, 0] / (thin[query, 0] - 1)
        table[query, VARIANCE] = max(table[query, VARIANCE], 0)
