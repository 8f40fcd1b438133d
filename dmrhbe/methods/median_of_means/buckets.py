"""Draw blocks from the queries' buckets, and add up their terms under the p² weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute import tiles
from dmrhbe.compute.jit import address, compiled, invoke, prefetch
from dmrhbe.compute.memory import LINE, aligned
from dmrhbe.compute.tiles import BLOCK, SLACK, padded
from dmrhbe.methods.median_of_means import hash_tiles
from dmrhbe.methods.median_of_means.geometry import View
from dmrhbe.methods.median_of_means.hash_tiles import BITS, FACTS, INVERSE_NORM, MAX_DEPTH, OFFSET, SQUARED_RATES
from dmrhbe.methods.median_of_means.resolutions import AWAY, TOWARD, series
from dmrhbe.methods.median_of_means.tables import Sorted
from dmrhbe.summation.chance import mix, uniform
from dmrhbe.summation.precision import EPSILON
from dmrhbe.summation.shard import frozen
from dmrhbe.summation.sums import EMPTY, SCALE, SQUARES, TOTAL, VARIANCE, Sums, rescale
from dmrhbe.summation.sweeps import frame_of

REPLICATES = 8  # Tables are dealt into this many groups, whose spread estimates the variance.
SWEEP_QUERIES = 256  # One call of the tile takes at most this many queries.
BATCH_DRAWS = 1 << 18  # This many draws are grouped by block at a time.
LOW_BITS = int("1" * MAX_DEPTH, 1 << BITS)  # This mask has the lowest bit of each digit of a key.


class _Work(NamedTuple):
    """What the compiled loop needs. Some arrays go by address, so that it compiles once for both precisions."""

    pack: int
    spread: int
    points: int
    row_bytes: int
    origin: int
    scale: int
    directions: int
    direction_origin: int
    direction_scale: int
    k: int
    log_weights: np.ndarray
    queries: np.ndarray
    facts: np.ndarray
    own: np.ndarray
    scales: np.ndarray
    constants: np.ndarray
    turn_constants: np.ndarray
    table: np.ndarray
    vectors: np.ndarray
    replicates: np.ndarray
    evaluations: np.ndarray
    panel: np.ndarray
    parts: np.ndarray


def needs_float64(view: View, tolerance: float) -> bool:
    """Tell whether float32 products about the shard's centre could err by more than the tolerance."""
    summand, annuli, longest = view.summand, view.geometry.annuli, view.norms.max()
    sizes = np.concatenate([view.norms, [a.inner * view.zoom for a in annuli], [annuli[-1].outer * view.zoom]])
    sizes = np.concatenate([sizes[sizes > 0], summand.scale])
    if not 1e-12 < sizes.min() <= sizes.max() < 1e12 or tolerance < 2 * summand.rounding + 1e-4:
        return True
    if summand.stretched:  # Only the float64 tile takes the differences that a stretched norm needs.
        return True
    rounding = (4 + np.sqrt(view.queries.shape[1])) * EPSILON
    if not summand.radial:
        reach = longest * annuli[-1].outer + (np.abs(view.queries) * np.abs(view.geometry.centre)).sum(axis=1).max()
        return bool(rounding / 2 * reach * summand.steepness > tolerance)
    # The points that matter lie about as far from the centre as the query. A cusp takes the root of the error.
    error = rounding * longest**2
    cusp = np.inf if summand.from_query else np.sqrt(error) / summand.unit
    return bool(min(error * summand.steepness, cusp) > tolerance) if error else False


class Tally:
    """The running sums of some queries over the buckets that they read."""

    def __init__(self, view: View, own: np.ndarray, float64: bool) -> None:
        shard, summand, (m, d) = view.shard, view.summand, view.queries.shape
        dtype, stored = np.dtype(np.float64 if float64 else np.float32), shard.points.dtype
        self._summand = summand
        frames = [frame_of(array, stored, dtype) for array in (view.geometry.centre, summand.scale)] * 2
        directions, k = shard.points, 0 if summand.turn is None else d
        if k and not summand.from_query:
            assert shard.vectors is not None
            directions, k = shard.vectors, shard.vectors.shape[1]
            frames[2:] = [frame_of(np.full(k, fill), directions.dtype, dtype) for fill in (0, 1)]
        self._frames = frames  # This keeps the arrays alive while their addresses are in use.
        facts = np.zeros((m, FACTS), dtype)
        facts[:, OFFSET], facts[:, INVERSE_NORM] = view.offsets, 1 / np.where(view.norms > 1e-150, view.norms, np.inf)
        sums = Sums.zeros(m, padded(k))
        self._work = _Work(
            tiles.pack(stored.itemsize, dtype.itemsize, BLOCK),
            tiles.spread(directions.itemsize, dtype.itemsize, summand.from_query) if k else 0,
            shard.points.ctypes.data,
            shard.points[0].nbytes,
            frames[0].ctypes.data,
            frames[1].ctypes.data,
            directions.ctypes.data,
            frames[2].ctypes.data,
            frames[3].ctypes.data,
            k,
            frozen(shard.log_weights),
            np.array(view.queries, dtype, order="C"),
            facts,
            frozen(own),
            np.full(m, EMPTY, dtype),
            *summand.constants(dtype),
            sums.table,
            sums.vectors,
            np.zeros((m, REPLICATES)),
            sums.evaluations,
            aligned((padded(d) + 2, BLOCK), dtype),
            aligned((SWEEP_QUERIES + SLACK, BLOCK), dtype),
        )

    def weigh_by(self, rates: np.ndarray) -> None:
        """Set the p² weights for one annulus. `rates` is P / p over all its tables, as (queries, resolutions)."""
        self._work.facts[:, SQUARED_RATES:], self._rates = rates**2, rates
        self._two_sided = bool(rates[:, AWAY > 0].any())

    def read(
        self, built: Sorted, keys: np.ndarray, resolution: int, tables: np.ndarray, share: np.ndarray, seed: int
    ) -> None:
        """Have each query sum `share` of its bucket in each of its first `tables` tables."""
        toward, away, rates = int(TOWARD[resolution]), int(AWAY[resolution]), self._rates[:, resolution]
        buckets = _buckets(keys, toward, away, frozen(tables))
        built = Sorted(frozen(built.rows), frozen(built.starts), built.depth, built.thinning)
        summand, dtype = self._summand, self._work.queries.dtype
        # These degrees come within 1e-5 and 1e-9 of the exact p.
        probability = series(12 if dtype == np.float32 else 24)
        formulas = (probability, summand.term.steps, summand.turn and summand.turn.steps)
        weigh = hash_tiles.weigh(
            dtype.itemsize, summand.radial, (toward, away), self._two_sided, *formulas, summand.stretched
        )
        asked = (frozen(share), frozen(rates.astype(dtype)))
        _read(self._work, weigh, built, buckets, toward + away, *asked, seed)

    def sums(self) -> Sums:
        work = self._work
        work.table[:, TOTAL] = work.replicates.sum(axis=1)
        # The replicates sum only norms, and directions may cancel. So a vector sum's variance is at least the sum of
        # its draws' squares.
        spread = REPLICATES * work.replicates.var(axis=1, ddof=1)
        work.table[:, VARIANCE] = np.maximum(spread, work.table[:, VARIANCE])
        return Sums(work.table, work.evaluations, work.vectors[:, : work.k])


@compiled
def _buckets(keys: np.ndarray, toward: int, away: int, tables: np.ndarray) -> np.ndarray:
    """Return each query's bucket in each table, or −1 if it has none."""
    buckets = np.full((tables.max(), len(tables)), -1, np.int16)
    unused, from_away = BITS * (MAX_DEPTH - toward - away), (1 << BITS * away) - 1
    for number in range(len(buckets)):
        for q in range(len(tables)):
            if number < tables[q]:
                key = 0
                if toward + away:
                    key = keys[number, 0, q] >> unused & ~from_away | keys[number, 1, q] >> unused & from_away
                in_caps = key & key >> 1 & key >> 2 & LOW_BITS == 0  # The digit 7 means that no cap holds the query.
                buckets[number, q] = key if in_caps else -1
    return buckets


@compiled
def _read(
    work: _Work,
    weigh: int,
    built: Sorted,
    buckets: np.ndarray,
    depth: int,
    share: np.ndarray,
    rates: np.ndarray,
    seed: int,
) -> None:
    """Table by table, list the queries that draw each block, then pack the block once for them all.

    Block j of a bucket in B blocks holds its entries j, j + B, ..., and is named by where its first entry stands.
    It is one long function because Numba would count references to all these arrays at every call of a helper.
    """
    (m, d), entries, spare = work.queries.shape, built.rows.shape[1], BITS * (built.depth - depth)
    room = min(BATCH_DRAWS, m * (entries // BLOCK + 1)) + entries // BLOCK + 1
    latest = np.full(entries, -1, np.int32)  # This starts a linked list of each block's draws.
    drawer, earlier, blocks = np.empty(room, np.int32), np.empty(room, np.int32), np.empty((room, 3), np.int32)
    rows, ids = np.empty(BLOCK, np.int32), np.empty(SWEEP_QUERIES, np.int32)
    out = np.empty((SWEEP_QUERIES, 4), work.scales.dtype)
    panel, table, replicates, scales = work.panel, work.table, work.replicates, work.scales
    queries = (address(work.queries, 0), address(work.facts, 0), address(work.own, 0), address(scales, 0))
    formulas = (address(work.constants, 0), address(work.turn_constants, 0), address(rates, 0))
    tile = (d, address(panel, 0), address(rows, 0)) + queries + formulas
    results = (address(out, 0), address(work.parts, 0))
    # Sampling is systematic: the fraction of a block that is left over passes to the query's next bucket.
    owed, visited = np.empty(m), np.zeros(m, np.int64)
    for q in range(m):
        owed[q] = uniform(seed, q)
    for number in range(len(buckets)):
        query = 0
        while query < m:
            draws = count = 0
            while query < m and draws < BATCH_DRAWS:
                q, query = query, query + 1
                key = buckets[number, q]
                if key < 0:
                    continue
                begin, end = built.starts[number, key << spare], built.starts[number, key + 1 << spare]
                stride = (end - begin + BLOCK - 1) // BLOCK
                visited[q] += 1
                owed[q] += share[q] * stride
                take = min(int(owed[q]), stride)
                owed[q] -= take
                block = (mix(seed, (number + 1 << 32) + q) >> 31) * stride >> 32 if take < stride else 0
                for _ in range(take):
                    first = begin + block
                    blocks[count, 0], blocks[count, 1], blocks[count, 2] = first, stride, end
                    count += latest[first] < 0
                    drawer[draws], earlier[draws], latest[first] = q, latest[first], draws
                    draws += 1
                    block = block + 1 if block + 1 < stride else 0

            for i in range(count):
                first, stride, end = blocks[i, 0], blocks[i, 1], blocks[i, 2]
                size = (end - first + stride - 1) // stride
                for lane in range(BLOCK):
                    rows[lane] = built.rows[number, first + min(lane, size - 1) * stride]
                invoke(work.pack, (work.points, d, address(rows, 0), 1, work.origin, work.scale, address(panel, 0)))
                for lane in range(BLOCK):
                    log_weight = work.log_weights[rows[lane]] if len(work.log_weights) else 0.0
                    panel[-1, lane] = log_weight if lane < size else -np.inf
                if i + 1 < count:
                    for entry in range(blocks[i + 1, 0], blocks[i + 1, 2], blocks[i + 1, 1]):
                        where = work.points + built.rows[number, entry] * work.row_bytes
                        for line in range(where & -LINE, where + min(work.row_bytes, 8 * LINE), LINE):
                            prefetch(line)
                draw, latest[first] = latest[first], -1
                while draw >= 0:
                    n = 0
                    while draw >= 0 and n < SWEEP_QUERIES:
                        ids[n], draw, n = drawer[draw], earlier[draw], n + 1
                    invoke(weigh, tile + (address(ids, 0), n) + results)
                    for j in range(n):
                        q = ids[j]
                        if out[j, 0] != scales[q]:
                            scales[q], shrink = out[j, 0], 2.0 ** (table[q, SCALE] - out[j, 0])
                            for replicate in range(REPLICATES):
                                replicates[q, replicate] *= shrink
                            rescale(table, work.vectors, q, out[j, 0])
                        replicates[q, visited[q] % REPLICATES] += out[j, 1]
                        table[q, SQUARES] += out[j, 2]
                        table[q, VARIANCE] += out[j, 3] if work.k else 0
                        work.evaluations[q] += size
                    if work.k:
                        directions = (work.directions, work.k, rows, work.direction_origin, work.direction_scale)
                        invoke(work.spread, directions + (work.queries, ids, n, work.parts, work.vectors))
