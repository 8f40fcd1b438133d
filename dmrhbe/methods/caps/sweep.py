"""Build a table by sorting its keys, sweep its buckets as dense squares, and drop it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.jit import address, compiled, invoke, lowest_bit, prefetch
from dmrhbe.compute.memory import LINE, aligned
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.methods.caps.bucket_tiles import (
    FACTORS,
    LOG_UNIT,
    PLANES,
    PREFETCH_LINES,
    RUNNING,
    SUM,
    SUM_VARIANCE,
    met_before,
)
from dmrhbe.methods.caps.hashing import Hashing
from dmrhbe.methods.caps.keys import Keys
from dmrhbe.methods.caps.panels import Arithmetic, Source, pack, panels, precisions
from dmrhbe.summation.evaluate import sum_part
from dmrhbe.summation.precision import lost
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Askers, Shard, frozen
from dmrhbe.summation.sums import EMPTY, SCALE, SQUARES, TOTAL, VARIANCE, Sums, rescale

PANEL_CACHE_BYTES = 4 << 20  # This many bytes of packed points are kept for the next queries of their bucket.
EVALUATIONS = SQUARES  # A sweep counts evaluations in this unused column, which shares the cache line of the sum.


class _Table(NamedTuple):
    """Some vectors, sorted by their keys in one table."""

    order: np.ndarray  # These are their int32 positions, padded to whole panels.
    keys: np.ndarray  # These are their int32 keys, padded with 0.
    starts: np.ndarray  # Each key's bucket starts at this place in `order`.


class _Work(NamedTuple):
    queries: Source
    points: Source
    directions: Source
    asked: np.ndarray
    held: np.ndarray
    met_before: int
    own: np.ndarray
    log_weights: np.ndarray
    annuli: int
    with_own: bool
    mutual: bool  # If true, the queries are the points, and each pair is added to both its sums.
    packed: np.ndarray  # It has a slot for each kept panel of points, and one more for the queries.
    packed_directions: np.ndarray
    squares: np.ndarray
    running: np.ndarray


def sweep_tables(
    hashing: Hashing, request: Request, askers: Askers, shard: Shard, keys: Keys, part: int = 0, parts: int = 1
) -> Sums:
    """Sweep one of `parts` shares of the tables. The parts add up to an unbiased estimate of each query's sum."""
    summand, design, (m, d), k = request.summand, hashing.design, askers.vectors.shape, request.width
    if design.exact:
        return sum_part(request, askers, shard, part, parts)
    mutual = askers.keys is keys and not (design.two_sided or k)
    centre, factors = np.array(hashing.centre), design.factors()
    queries, points = np.ascontiguousarray(askers.vectors), shard.points
    directions = shard.points if shard.vectors is None or summand.from_query else shard.vectors
    origin, stretch = (centre, summand.scale) if summand.from_query else (0.0, 1.0)
    for form, dtype in precisions(shard, summand, request.tolerance, askers.keys.reach):
        code = Arithmetic.of(summand, form, dtype, k > 0)
        sums = Sums(aligned((m, 4), np.float64), np.zeros(m, np.int64), np.zeros((m, k)))
        sums.table[:, SCALE] = EMPTY
        slots = min(max(PANEL_CACHE_BYTES // (dtype.itemsize * BLOCK * (d + k)), 2), len(shard) // BLOCK + 1)
        work = _Work(
            Source.of(queries, centre, summand.scale, dtype),
            Source.of(points, centre, summand.scale, dtype),
            Source.of(directions, origin, stretch, dtype),
            frozen(askers.keys.asked),
            frozen(keys.held),
            met_before(keys.held.itemsize),
            frozen(askers.own.astype(np.int64)),
            frozen(shard.log_weights),
            design.annuli,
            askers.with_own,
            mutual,
            panels(slots + 1, d, dtype),
            panels(slots, k, dtype),
            aligned((2, PLANES, BLOCK, BLOCK), dtype),
            np.empty((padded(m) // BLOCK, RUNNING, BLOCK)),
        )
        for number in (*range(design.annuli), *range(design.annuli + part, design.tables, parts)):
            # A uniform table is the largest by far, so each part takes some of its buckets.
            share = (part, parts) if number < design.annuli else (0, 1)
            table = _Table(*_sort(work.held, number, design.largest_key, *share))
            asking = table if mutual else _Table(*_sort(work.asked, number, design.largest_key, *share))
            weights = factors[design.resolution_of(number)]
            # Use no more slots than the largest bucket needs, so that they stay in the cache.
            used = min(slots, int(np.diff(table.starts).max()) // BLOCK + 3)
            _sweep(code, work, number, weights, asking, table, used, sums.table, sums.vectors)
        sums.evaluations[:], sums.table[:, EVALUATIONS] = sums.table[:, EVALUATIONS], 0
        if not lost(sums[sums.table[:, SCALE] > EMPTY], request.tolerance).any():
            break
    return sums


@compiled
def _sort(keys: np.ndarray, table: int, largest: int, part: int, parts: int) -> tuple[np.ndarray, ...]:
    """Return the fields of a `_Table`, by a counting sort. It keeps only the buckets of this part, and not key 0."""
    column, starts = np.empty(len(keys), np.uint32), np.zeros(largest + 3, np.int32)
    for i in range(len(keys)):
        key = keys[i, table]
        column[i] = key if parts == 1 or key % parts == part else 0
        starts[column[i] + 2] += column[i] > 0
    for key in range(largest + 2):
        starts[key + 1] += starts[key]
    size = (starts[-1] + BLOCK - 1) // BLOCK * BLOCK
    order, ordered = np.zeros(size, np.int32), np.zeros(size, np.int32)
    for i, key in enumerate(column):
        if key:
            at = starts[key + 1]
            order[at], ordered[at], starts[key + 1] = i, key, at + 1
    return order, ordered, starts


@compiled
def _sweep(
    code: Arithmetic,
    work: _Work,
    number: int,
    factors: np.ndarray,
    asking: _Table,
    table: _Table,
    slots: int,
    totals: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Add the terms of all pairs that share a bucket of one table to `totals` and `vectors`.

    It is one long function because Numba would count references to all these arrays at every call of a helper.
    """
    asked, held, own, log_weights = work.asked, work.held, work.own, work.log_weights
    packed, squares, running, directions = work.packed, work.squares, work.running, work.packed_directions
    (askers, asked_keys, _), (order, held_keys, starts) = asking, table
    d, k, size, row_bytes = work.points.columns, vectors.shape[1], packed.shape[1] * BLOCK, work.points.row_bytes
    in_slot, marks, lanes = np.full(slots, -1), np.zeros(BLOCK, np.int32), np.zeros((k, BLOCK))
    flipped, stride = address(squares, squares.size // 2), RUNNING * BLOCK
    ahead = np.zeros((BLOCK, PREFETCH_LINES), np.int64)
    before, by_annulus = np.zeros(1, np.int32), np.full((slots, BLOCK), address(factors, 0))
    for i in range(len(askers) // BLOCK):
        for lane in range(BLOCK):
            running[i, LOG_UNIT, lane], running[i, SUM, lane], running[i, SUM_VARIANCE, lane] = EMPTY, 0, 0

    for i in range(len(askers) // BLOCK):
        here, home = i * BLOCK, i % slots
        # A panel that is already packed as points can serve as the queries too, unless its buckets span so many panels
        # that its slot would be overwritten.
        last = starts[asked_keys[here + BLOCK - 1] + 1] if asked_keys[here + BLOCK - 1] else len(order)
        if not (work.mutual and in_slot[home] == i and last <= (i + slots) * BLOCK):
            home = slots
            pack(work.queries, address(askers, here), 1, address(packed, home * size))
            for lane in range(BLOCK if work.mutual and len(log_weights) else 0):
                packed[home, -1, lane] = log_weights[askers[here + lane]]
        queries = address(packed, home * size)
        for lane in range(0 if work.mutual else BLOCK):
            prefetch(address(totals, 4 * askers[here + lane]))

        done = i if work.mutual else 0  # Earlier panels have met this one already.
        for lane in range(BLOCK):
            begin, end = starts[asked_keys[here + lane]], starts[asked_keys[here + lane] + 1]
            for j in range(max(done, begin // BLOCK), (end + BLOCK - 1) // BLOCK if end > begin else 0):
                done, slot, there = j + 1, j % slots, j * BLOCK
                points, along = address(packed, slot * size), address(directions, slot * directions.shape[1] * BLOCK)
                if in_slot[slot] != j:
                    in_slot[slot] = j
                    pack(work.points, address(order, there), 1, points)
                    if k:
                        pack(work.directions, address(order, there), 1, along)
                    for row in range(BLOCK if len(log_weights) else 0):
                        packed[slot, -1, row] = log_weights[order[there + row]]
                    for row in range(BLOCK if work.annuli > 1 else 0):
                        annulus = 0
                        while not held[order[there + row], annulus]:
                            annulus += 1
                        by_annulus[slot, row] = address(factors, annulus * (len(factors) // work.annuli))
                    for row in range(BLOCK if there + BLOCK < len(order) else 0):
                        point = order[there + BLOCK + row]
                        ahead[row, 0] = address(held, point * held.shape[1])
                        ahead[row, 1] = address(totals, 4 * point) if work.mutual else ahead[row, 0]
                        for line in range(PREFETCH_LINES - 2):
                            ahead[row, 2 + line] = (
                                work.points.rows + point * row_bytes + min(line * LINE, row_bytes - 1)
                            )
                both = (d, queries, points, address(asked_keys, here), address(held_keys, there))
                tables = address(by_annulus, slot * BLOCK)
                invoke(code.meet, both + (tables, code.constants, code.turning, squares, marks, ahead))

                # A pair that is counted once counts in the first table in which it collides.
                for row in range(BLOCK):
                    bits, point = marks[row], order[there + row]
                    while bits:
                        at = lowest_bit(np.uint64(bits))
                        bits &= bits - 1
                        query, factor = askers[here + at], -squares[0, FACTORS, row, at]
                        if point == (query if work.mutual else own[query]):
                            factor = 1 if work.with_own and number < work.annuli else 0
                        elif number >= work.annuli:
                            rows = address(asked, query * asked.shape[1]), address(held, point * held.shape[1])
                            invoke(work.met_before, rows + (number, before))
                            factor *= 1 - before[0]
                        squares[0, FACTORS, row, at] = factor

                weights = address(packed, (slot + 1) * size - BLOCK)
                invoke(code.accumulate, (squares, weights, address(running, i * stride), k, queries, along, lanes))
                if work.mutual and j != i:
                    invoke(code.flip, (squares, flipped))
                    weights = address(packed, (home + 1) * size - BLOCK)
                    invoke(code.accumulate, (flipped, weights, address(running, j * stride), 0, 0, 0, 0))

        for lane in range(BLOCK):
            query, key, peak = askers[here + lane], asked_keys[here + lane], running[i, LOG_UNIT, lane]
            met = totals[query, EVALUATIONS] + (starts[key + 1] - starts[key])
            if peak > EMPTY:
                if peak > totals[query, SCALE]:
                    rescale(totals, vectors, query, peak)
                shrink = np.exp2(peak - totals[query, SCALE])
                totals[query, TOTAL] += shrink * running[i, SUM, lane]
                totals[query, VARIANCE] += shrink * shrink * running[i, SUM_VARIANCE, lane]
                for column in range(k):
                    vectors[query, column] += shrink * lanes[column, lane]
                    lanes[column, lane] = 0
            totals[query, EVALUATIONS] = met
