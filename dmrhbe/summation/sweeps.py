"""Drive the tiles over grouped draws: pack each block, sweep its queries over it, and read off their tallies."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dmrhbe.compute import codes, tally, tiles
from dmrhbe.compute.jit import address, compiled, host, invoke, prefetch
from dmrhbe.compute.memory import LINE, aligned, workspace
from dmrhbe.compute.tally import TALLY, Credits
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.coding import EXTRA_WORDS
from dmrhbe.summation.draws import Groups
from dmrhbe.summation.precision import Frame, frame_of
from dmrhbe.summation.shard import Shard, frozen
from dmrhbe.summation.sums import EMPTY, SCALE, SQUARES, TOTAL, VARIANCE, Sums

CHUNK = 48  # So many draws of a block are swept before they are recorded. Every tile's queries divide it.
LOOKAHEAD = 4096 * LINE  # So many bytes of points may be fetched before their turn.


class _Source(NamedTuple):
    """Rows that a tile frames as it reads them, by address, so that the loop compiles once for either precision."""

    rows: int
    columns: int
    row_bytes: int
    origin: int
    scale: int


class _Tiles(NamedTuple):
    pack: int
    encode: int  # It is 0 unless the sweep is in 8-bit codes.
    sweep: int
    short_sweep: int  # It serves a block's last few queries.
    record: int
    spread: int  # It is 0 in a scalar sum.
    width: int
    together: int
    fetched: int


class _Room(NamedTuple):
    panels: np.ndarray
    unrounded: np.ndarray  # This and the next are the arguments of `codes.encode`.
    limit: np.ndarray
    swept: np.ndarray
    parts: np.ndarray


def _tiles(
    stored: int, directions: np.ndarray | None, summand: Summand, frame: Frame, span: int, mutual: bool
) -> _Tiles:
    size, turn = frame.queries.itemsize, summand.turn and summand.turn.steps
    width, coded = tiles.wide(size) if span > BLOCK and turn is None else BLOCK, frame.limit > 0
    many, dense = span > width and turn is None, span > 2 * BLOCK and turn is None
    together = codes.queries_per_tile(width) if coded else tiles.queries_per_tile(size, width)
    kind = frame.form, summand.term.steps, turn, summand.stretched, mutual, coded, dense
    full, short = (tally.sweep(stored, size, width, count, many, *kind) for count in (together, (together + 1) // 2))
    pack, record, spread = tiles.pack(stored, size, width), tally.record(size, turn is not None), 0
    if directions is not None:
        spread = tiles.spread(directions.itemsize, size, summand.from_query, 3, len(tally.EXTRAS), TALLY)
    encode = codes.encode(width) if coded else 0
    return _Tiles(pack, encode, full, short, record, spread, width, together, tally.fetched_rows(coded))


def sum_groups(
    shard: Shard,
    summand: Summand,
    frame: Frame,
    rounds: Iterable[Groups],
    sums: Sums,
    which: np.ndarray,
    credits: Credits | None = None,
) -> None:
    """Write the sums of the frame's queries to the places `which`. With `credits`, the blocks must be `every_pair`."""
    queries, d, dtype = frame.queries, shard.points.shape[1], frame.queries.dtype
    columns, alive = queries.shape[1] - len(tally.EXTRAS), []  # The list keeps the arrays behind the addresses.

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
    k, constants = 0 if vectors is None else directions.columns, summand.constants(dtype)
    credited = credits or Credits(np.empty(0, dtype), np.empty(0, dtype), np.empty(0))
    swept, parts = aligned((2, CHUNK, 2 * BLOCK), dtype)
    swept, parts = swept.reshape(-1, 2 * host().vector_bytes // dtype.itemsize), parts.reshape(-1, BLOCK)
    tallies = workspace("tallies", (len(queries), TALLY + padded(k)), np.float64)
    tallies[:] = 0
    for groups in rounds:
        span = groups.rows.shape[1]
        code = _tiles(shard.points.itemsize, vectors, summand, frame, span, credits is not None)
        panels = workspace("panels", (span // code.width, padded(columns) + 2, code.width), dtype)
        unrounded = aligned((padded(d) + 2 if code.encode else 0, code.width), dtype)
        room = _Room(panels, unrounded, np.array([frame.limit], np.float32), swept, parts)
        _sweep_all(
            code, groups, points, directions, frozen(shard.log_weights), queries, constants, room, tallies, credited
        )
    units = queries[:, columns + tally.UNIT].astype(np.float64)
    _read(tallies, units, which, sums.table, sums.evaluations, sums.vectors)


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
    room: _Room,
    tallies: np.ndarray,
    credits: Credits,
) -> None:
    """This is one function, as each call with these arrays would count references to them all."""
    (rows, sizes, begins, ends, draws), (panels, unrounded, limit_of_codes, swept, parts) = groups, room
    d, width, together, span = points.columns, code.width, code.together, rows.shape[1]
    k, flat, fetched, columns = tallies.shape[1] - TALLY, rows.ravel(), 0, queries.shape[1] - EXTRA_WORDS
    lookahead = min(LOOKAHEAD // points.row_bytes, 1024)
    for group in range(len(rows)):
        size, here = sizes[group], group * span
        count = (size + width - 1) // width
        for i in range(count):
            panel = address(panels, i * panels.shape[1] * width)
            packed = address(unrounded, 0) if code.encode else panel
            invoke(code.pack, (points.rows, d, address(rows, here + i * width), 1, points.origin, points.scale, packed))
            if code.encode:
                invoke(code.encode, (d, unrounded, limit_of_codes, panel))
            for lane in range(width):
                panels[i, -1, lane] = 0 if i * width + lane < size else -np.inf
        for i in range(size if len(log_weights) else 0):
            panels[i // width, -1, i % width] = log_weights[rows[group, i]]

        # Later blocks arrive from memory, a few rows a tile, while this one is worked on.
        fetched, limit = max(fetched, here + span), min(here + 2 * span + lookahead, len(flat))
        credited = (credits.log_weights, address(credits.units, here), address(credits.totals, here))
        piece, pace = (width, code.fetched) if k else (size, code.fetched * count)  # Vectors go a panel at a time.
        for first in range(begins[group], ends[group], CHUNK):
            n = min(CHUNK, ends[group] - first)
            for start in range(0, size, piece):
                some, some_rows = min(piece, size - start), address(rows, here + start)
                block = (address(panels, start * panels.shape[1]), some, some_rows, constants[0])
                for at in range(0, n, together):
                    ahead = here
                    if fetched + pace <= limit:
                        ahead, fetched = fetched, fetched + pace
                        for i in range(ahead, fetched if span <= 2 * BLOCK else ahead):  # The tile may miss these.
                            where = points.rows + flat[i] * points.row_bytes
                            prefetch(where)
                            prefetch(where + points.row_bytes - 1)
                            prefetch(address(log_weights, flat[i] if len(log_weights) else 0))
                    these = (columns, address(draws, 3 * (first + at)), min(together, n - at), queries)
                    rest = (address(swept, at * swept.shape[1]), points.rows, address(rows, ahead), tallies, k)
                    sweep = code.sweep if n - at > (together + 1) // 2 else code.short_sweep
                    invoke(
                        sweep,
                        these + block + rest + (constants[1], address(parts, at * BLOCK), points.row_bytes) + credited,
                    )
                invoke(code.record, (address(draws, 3 * first), n, some, swept, tallies, k))
                if k:
                    source = (directions.rows, directions.columns, some_rows, directions.origin, directions.scale)
                    invoke(code.spread, source + (queries, address(draws, 3 * first), n, parts, tallies))
