"""Drive the tiles over grouped draws: pack each block, sweep its queries over it, and read off their tallies."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from dmrhbe.compute import tiles
from dmrhbe.compute.jit import address, compiled, invoke, prefetch
from dmrhbe.compute.tiles import BLOCK, SLACK, TALLY, padded
from dmrhbe.hashing.draws import Groups
from dmrhbe.hashing.precision import Frame
from dmrhbe.hashing.shard import Shard, frozen
from dmrhbe.hashing.sums import EMPTY, Sums
from dmrhbe.kernels.summand import Summand

LINE = 64  # bytes
SPREAD_TILES = 8  # tiles whose vector terms are added together


class _Source(NamedTuple):
    """Rows that a tile frames as it reads them, by address, so that the loop compiles once for either precision."""

    rows: int
    columns: int
    row_bytes: int
    origin: int
    scale: int


class _Tiles(NamedTuple):
    pack: int
    sweep: int
    short_sweep: int  # for a block's last few queries
    spread: int  # 0 in a scalar sum
    width: int
    together: int


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE, np.uint8)
    return raw[-raw.ctypes.data % LINE :][:size].view(dtype).reshape(shape)


def frame_of(array: np.ndarray, stored: np.dtype, dtype: np.dtype) -> np.ndarray:
    """An origin or a scale as `tiles.pack` reads it."""
    result = np.zeros(padded(len(array)), np.promote_types(stored, dtype))
    result[: len(array)] = array
    return result


def _tiles(stored: int, directions: np.ndarray | None, summand: Summand, frame: Frame, span: int) -> _Tiles:
    size, turn = frame.queries.itemsize, summand.turn and summand.turn.steps
    many = span > BLOCK and turn is None
    width = tiles.wide(size) if many else BLOCK
    together = tiles.queries_per_tile(size, width)
    sweeps = (
        tiles.sweep(size, width, count, many, frame.form, summand.term.steps, turn)
        for count in (together, (together + 1) // 2)
    )
    spread = (
        0
        if directions is None
        else tiles.spread(directions.itemsize, size, summand.from_query, 3, len(tiles.EXTRAS), TALLY)
    )
    return _Tiles(tiles.pack(stored, size, width), next(sweeps), next(sweeps), spread, width, together)


def sum_groups(shard: Shard, summand: Summand, frame: Frame, groups: Groups) -> Sums:
    queries, d, dtype = frame.queries, shard.points.shape[1], frame.queries.dtype
    alive = []  # the arrays behind the addresses

    def source(rows: np.ndarray, origin: np.ndarray | float, scale: np.ndarray | float) -> _Source:
        columns = rows.shape[1]
        arrays = frozen(rows), *(frame_of(np.broadcast_to(a, columns), rows.dtype, dtype) for a in (origin, scale))
        alive.append(arrays)
        return _Source(arrays[0].ctypes.data, columns, columns * rows.itemsize, *(a.ctypes.data for a in arrays[1:]))

    points = directions = source(shard.points, frame.origin, summand.scale)
    vectors = None if summand.turn is None else shard.points
    if summand.turn is not None and not summand.from_query:
        assert shard.vectors is not None, "a vector sum needs `Shard.times`"
        vectors, directions = shard.vectors, source(shard.vectors, 0, 1)
    k, span = 0 if vectors is None else directions.columns, groups.rows.shape[1]
    code = _tiles(shard.points.itemsize, vectors, summand, frame, span)
    constants = tuple(formula.constants.astype(dtype) for formula in (summand.term, summand.turn or summand.term))
    panels = aligned((span // code.width, padded(d) + 2, code.width), dtype)
    parts = aligned((SPREAD_TILES * code.together + SLACK, BLOCK), dtype)
    tallies = aligned((len(queries), TALLY + padded(k)), np.float64)
    _sweep_all(code, groups, points, directions, frozen(shard.log_weights), queries, constants, panels, parts, tallies)
    return _read(tallies, queries[:, d + tiles.UNIT], k)


def _read(tallies: np.ndarray, units: np.ndarray, k: int) -> Sums:
    total, variance, squares, thin, thin_total, count = tallies[:, : tiles.COUNT + 1].T.copy()
    if k == 0:
        # Hájek's estimator: systematic sampling fixes the number of thin draws, so only their differences count.
        variance = np.where(thin > 1.5, (variance * thin - thin_total**2) / np.maximum(thin - 1, 0.5), variance)
    table = np.column_stack([units, total, np.maximum(variance, 0), squares])
    table[units <= EMPTY, 1:] = 0
    return Sums(table, count.astype(np.int64), tallies[:, TALLY : TALLY + k])


@compiled
def _sweep_all(
    code: _Tiles,
    groups: Groups,
    points: _Source,
    directions: _Source,
    log_weights: np.ndarray,
    queries: np.ndarray,
    constants: tuple[np.ndarray, np.ndarray],
    panels: np.ndarray,
    parts: np.ndarray,
    tallies: np.ndarray,
) -> None:
    """One function, as each call with these arrays would count references to them all."""
    rows, sizes, begins, ends, draws = groups
    d, width, together, span = points.columns, code.width, code.together, rows.shape[1]
    k = tallies.shape[1] - TALLY
    for group in range(len(rows)):
        size, begin, end = sizes[group], begins[group], ends[group]
        count = (size + width - 1) // width
        invoke(code.pack, (points.rows, d, address(rows, group * span), count, points.origin, points.scale, panels))
        for panel in range(count):
            for lane in range(width):
                i = panel * width + lane
                log_weight = log_weights[rows[group, i]] if len(log_weights) else 0.0
                panels[panel, -1, lane] = log_weight if i < size else -np.inf

        # The next block's rows arrive from memory a few for each tile, while this one is being worked on.
        fetched, wanted = 0, sizes[group + 1] if group + 1 < len(rows) else 0
        pace = wanted * together // (end - begin) + 1
        # Vector terms are written out, so they go a panel and a few tiles at a time.
        chunk, piece = (SPREAD_TILES * together, width) if k else (end - begin, size)
        for first in range(begin, end, chunk):
            last = min(first + chunk, end)
            for start in range(0, size, piece):
                some_rows = address(rows, group * span + start)
                block = (address(panels, start * panels.shape[1]), min(piece, size - start), some_rows)
                for at in range(first, last, together):
                    for i in range(fetched, min(fetched + pace, wanted)):
                        row = rows[group + 1, i]
                        prefetch(address(log_weights, row if len(log_weights) else 0))
                        where = points.rows + row * points.row_bytes
                        for line in range(where & -LINE, where + points.row_bytes, LINE):
                            prefetch(line)
                    fetched += pace
                    n = min(together, last - at)
                    out = (tallies, k, constants[1], address(parts, (at - first) * BLOCK))
                    sweep = code.sweep if n > (together + 1) // 2 else code.short_sweep
                    invoke(sweep, (d, address(draws, 3 * at), n, queries) + block + (constants[0],) + out)
                if k:
                    source = (directions.rows, directions.columns, some_rows, directions.origin, directions.scale)
                    invoke(code.spread, source + (queries, address(draws, 3 * first), last - first, parts, tallies))
