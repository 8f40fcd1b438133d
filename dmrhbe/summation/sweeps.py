"""Drive the tiles over grouped draws: pack each block, sweep its queries over it, and read off their tallies."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute import tally, tiles
from dmrhbe.compute.jit import address, compiled, host, invoke, prefetch
from dmrhbe.compute.memory import LINE, aligned, workspace
from dmrhbe.compute.tally import FETCHED, TALLY, Credits
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.draws import Groups
from dmrhbe.summation.precision import Frame, frame_of
from dmrhbe.summation.shard import Shard, frozen
from dmrhbe.summation.sums import EMPTY, SCALE, SQUARES, TOTAL, VARIANCE, Sums

CHUNK = 48  # draws of a block that are swept before they are recorded; a multiple of every tile's queries
LOOKAHEAD = 4096 * LINE  # bytes of points that may be fetched before their turn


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
    record: int
    spread: int  # 0 in a scalar sum
    width: int
    together: int


def _tiles(
    stored: int, directions: np.ndarray | None, summand: Summand, frame: Frame, span: int, mutual: bool
) -> _Tiles:
    size, turn = frame.queries.itemsize, summand.turn and summand.turn.steps
    many = span > BLOCK and turn is None
    width = tiles.wide(size) if many else BLOCK
    together = tiles.queries_per_tile(size, width)
    full, short = (
        tally.sweep(stored, size, width, count, many, frame.form, summand.term.steps, turn, summand.stretched, mutual)
        for count in (together, (together + 1) // 2)
    )
    pack, record, spread = tiles.pack(stored, size, width), tally.record(size, turn is not None), 0
    if directions is not None:
        spread = tiles.spread(directions.itemsize, size, summand.from_query, 3, len(tally.EXTRAS), TALLY)
    return _Tiles(pack, full, short, record, spread, width, together)


def sum_groups(
    shard: Shard,
    summand: Summand,
    frame: Frame,
    groups: Groups,
    sums: Sums,
    which: np.ndarray,
    credits: Credits | None = None,
) -> None:
    """Write the sums of the frame's queries to the places `which`. With `credits`, the blocks must be `every_pair`."""
    queries, d, dtype = frame.queries, shard.points.shape[1], frame.queries.dtype
    alive = []  # the arrays behind the addresses

    def source(rows: np.ndarray, origin: np.ndarray | float, scale: np.ndarray | float) -> _Source:
        columns = rows.shape[1]
        arrays = frozen(rows), *(frame_of(np.broadcast_to(a, columns), rows.dtype, dtype) for a in (origin, scale))
        alive.append(arrays)
        return _Source(arrays[0].ctypes.data, columns, columns * rows.itemsize, *(a.ctypes.data for a in arrays[1:]))

    factor = -2 if frame.form == tiles.EXPANDED else 1
    points = directions = source(shard.points, frame.origin, factor * summand.scale)
    vectors = None if summand.turn is None else shard.points
    if summand.turn is not None and not summand.from_query:
        assert shard.vectors is not None, "a vector sum needs `Shard.times`"
        vectors, directions = shard.vectors, source(shard.vectors, 0, 1)
    k, span = 0 if vectors is None else directions.columns, groups.rows.shape[1]
    code = _tiles(shard.points.itemsize, vectors, summand, frame, span, credits is not None)
    credits = credits or Credits(np.empty(0, dtype), np.empty(0, dtype), np.empty(0))
    constants = summand.constants(dtype)
    panels = workspace("panels", (span // code.width, padded(d) + 2, code.width), dtype)
    swept, parts = aligned((2, CHUNK, 2 * BLOCK), dtype)
    tallies = workspace("tallies", (len(queries), TALLY + padded(k)), np.float64)
    tallies[:] = 0
    scratch = panels, swept.reshape(-1, 2 * host().vector_bytes // dtype.itemsize), parts.reshape(-1, BLOCK)
    _sweep_all(
        code, groups, points, directions, frozen(shard.log_weights), queries, constants, scratch, tallies, credits
    )
    _read(tallies, queries[:, d + tally.UNIT].astype(np.float64), which, sums.table, sums.evaluations, sums.vectors)


@compiled
def _read(
    tallies: np.ndarray,
    units: np.ndarray,
    which: np.ndarray,
    table: np.ndarray,
    counts: np.ndarray,
    vectors: np.ndarray,
) -> None:
    for i, query in enumerate(which):
        variance, thin, any_term = tallies[i, tally.VARIANCE], tallies[i, tally.THIN], units[i] > EMPTY
        if thin > 1.5 and vectors.shape[1] == 0:
            # Hájek's estimator: systematic sampling fixes the number of thin draws, so only their differences count.
            variance = (variance * thin - tallies[i, tally.THIN_TOTAL] ** 2) / (thin - 1)
        table[query, SCALE], counts[query] = units[i], tallies[i, tally.COUNT]
        table[query, TOTAL] = tallies[i, tally.TOTAL] * any_term
        table[query, VARIANCE] = max(variance, 0) * any_term
        table[query, SQUARES] = tallies[i, tally.SQUARES] * any_term
        for j in range(vectors.shape[1]):
            vectors[query, j] = tallies[i, TALLY + j]


@compiled
def _sweep_all(
    code: _Tiles,
    groups: Groups,
    points: _Source,
    directions: _Source,
    log_weights: np.ndarray,
    queries: np.ndarray,
    constants: tuple[np.ndarray, ...],
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
    tallies: np.ndarray,
    credits: Credits,
) -> None:
    """One function, as each call with these arrays would count references to them all."""
    (rows, sizes, begins, ends, draws), (panels, swept, parts) = groups, scratch
    d, width, together, span = points.columns, code.width, code.together, rows.shape[1]
    k, flat, fetched = tallies.shape[1] - TALLY, rows.ravel(), 0
    lookahead = min(LOOKAHEAD // points.row_bytes, 1024)
    for group in range(len(rows)):
        size, here = sizes[group], group * span
        count = (size + width - 1) // width
        invoke(code.pack, (points.rows, d, address(rows, here), count, points.origin, points.scale, panels))
        for i in range(count):
            for lane in range(width):
                panels[i, -1, lane] = 0 if i * width + lane < size else -np.inf
        for i in range(size if len(log_weights) else 0):
            panels[i // width, -1, i % width] = log_weights[rows[group, i]]

        # Later blocks arrive from memory, a few rows a tile, while this one is worked on.
        fetched, limit = max(fetched, here + span), min(here + 2 * span + lookahead, len(flat))
        credited = (credits.log_weights, address(credits.units, here), address(credits.totals, here))
        piece, pace = (width, FETCHED) if k else (size, FETCHED * count)  # vector terms go a panel at a time
        for first in range(begins[group], ends[group], CHUNK):
            n = min(CHUNK, ends[group] - first)
            for start in range(0, size, piece):
                some, some_rows = min(piece, size - start), address(rows, here + start)
                block = (address(panels, start * panels.shape[1]), some, some_rows, constants[0])
                for at in range(0, n, together):
                    ahead = here
                    if fetched + pace <= limit:
                        ahead, fetched = fetched, fetched + pace
                        for i in range(ahead, fetched if span == BLOCK else ahead):  # the tile may miss a row's ends
                            where = points.rows + flat[i] * points.row_bytes
                            prefetch(where)
                            prefetch(where + points.row_bytes - 1)
                            prefetch(address(log_weights, flat[i] if len(log_weights) else 0))
                    these = (d, address(draws, 3 * (first + at)), min(together, n - at), queries)
                    rest = (address(swept, at * swept.shape[1]), points.rows, address(rows, ahead), tallies, k)
                    sweep = code.sweep if n - at > (together + 1) // 2 else code.short_sweep
                    invoke(sweep, these + block + rest + (constants[1], address(parts, at * BLOCK)) + credited)
                invoke(code.record, (address(draws, 3 * first), n, some, swept, tallies, k))
                if k:
                    source = (directions.rows, directions.columns, some_rows, directions.origin, directions.scale)
                    invoke(code.spread, source + (queries, address(draws, 3 * first), n, parts, tallies))
