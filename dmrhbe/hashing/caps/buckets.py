"""Draw blocks from the queries' buckets, and add up their terms under the p² weights."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute import caps, tiles
from dmrhbe.compute.caps import BITS, DEEPEST, FACTS, INVERSE_NORM, OFFSET, SQUARED_RATES
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.tiles import BLOCK, SLACK, padded
from dmrhbe.hashing.caps.geometry import View
from dmrhbe.hashing.caps.resolutions import AWAY, TOWARD, series
from dmrhbe.hashing.caps.tables import Forest
from dmrhbe.hashing.chance import mix, uniform
from dmrhbe.hashing.precision import EPSILON
from dmrhbe.hashing.shard import frozen
from dmrhbe.hashing.sums import EMPTY, SCALE, SQUARES, TOTAL, VARIANCE, Sums, rescale
from dmrhbe.hashing.sweeps import aligned, frame_of

REPLICATES = 8  # tables are dealt into this many groups, whose spread estimates the variance
SWEEP = 256  # queries a call of the tile
ROOM = 1 << 18  # draws grouped together
LOW_BITS = int("1" * DEEPEST, 1 << BITS)  # the lowest bit of each digit


class _Work(NamedTuple):
    """What the compiled loop needs. Arrays whose precision it need not know go by address."""

    pack: int
    spread: int
    points: int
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
    """Whether float32 products about the shard's centre could pass the tolerance."""
    summand, annuli, longest = view.summand, view.geometry.annuli, view.norms.max()
    sizes = np.concatenate([view.norms, [a.inner * view.zoom for a in annuli], [annuli[-1].outer * view.zoom]])
    sizes = np.concatenate([sizes[sizes > 0], summand.scale])
    if not 1e-12 < sizes.min() <= sizes.max() < 1e12 or tolerance < 2 * summand.rounding + 1e-4:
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

    def __init__(self, view: View, own: np.ndarray, float64: bool, sharing: int = 1) -> None:
        shard, summand, (m, d) = view.shard, view.summand, view.queries.shape
        dtype, stored = np.dtype(np.float64 if float64 else np.float32), shard.points.dtype
        self._summand, self._sharing = summand, sharing
        frames = [frame_of(array, stored, dtype) for array in (view.geometry.centre, summand.scale)] * 2
        directions, k = shard.points, 0 if summand.turn is None else d
        if k and not summand.from_query:
            assert shard.vectors is not None
            directions, k = shard.vectors, shard.vectors.shape[1]
            frames[2:] = [frame_of(np.full(k, fill), directions.dtype, dtype) for fill in (0, 1)]
        self._frames = frames  # alive while their addresses are in use
        facts = np.zeros((m, FACTS), dtype)
        facts[:, OFFSET], facts[:, INVERSE_NORM] = view.offsets, 1 / np.where(view.norms > 1e-150, view.norms, np.inf)
        sums = Sums.zeros(m, padded(k))
        self._work = _Work(
            tiles.pack(stored.itemsize, dtype.itemsize, BLOCK),
            tiles.spread(directions.itemsize, dtype.itemsize, summand.from_query) if k else 0,
            shard.points.ctypes.data,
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
            summand.term.constants.astype(dtype),
            (summand.turn or summand.term).constants.astype(dtype),
            sums.table,
            sums.vectors,
            np.zeros((m, REPLICATES)),
            sums.evaluations,
            aligned((padded(d) + 2, BLOCK), dtype),
            aligned((SWEEP + SLACK, BLOCK), dtype),
        )

    def weigh_by(self, rates: np.ndarray, uniform_trust: float = 1.0) -> None:
        """Set the p² weights. `rates` is P / p, as (queries, resolutions), over all that one annulus will give."""
        summand, dtype = self._summand, self._work.queries.dtype
        trust = np.where(TOWARD + AWAY == 0, uniform_trust, 1.0)
        self._work.facts[:, SQUARED_RATES:], self._rates = (rates * trust) ** 2, (rates * trust**2).astype(dtype)
        two_sided, turn = bool(rates[:, AWAY > 0].any()), summand.turn and summand.turn.steps
        probability = series(12 if dtype == np.float32 else 24)  # within 1e-5 and 1e-9 of the exact one
        self._weigh = caps.weigh(dtype.itemsize, summand.radial, two_sided, probability, summand.term.steps, turn)

    def read(
        self, forest: Forest, keys: np.ndarray, resolution: int, tables: np.ndarray, share: np.ndarray, seed: int
    ) -> None:
        """Each query takes `share` of its bucket in each of its first `tables` tables."""
        order = (int(TOWARD[resolution]), int(AWAY[resolution]))
        forest = Forest(frozen(forest.rows), frozen(forest.starts), forest.depth, forest.thinning)
        asked = (frozen(tables), frozen(share), frozen(self._rates[:, resolution]))
        _read(self._work, self._weigh, forest, keys, *order, *asked, seed, self._sharing)

    def sums(self) -> Sums:
        work = self._work
        work.table[:, TOTAL] = work.replicates.sum(axis=1)
        # Replicates do not see directions, which may cancel: a vector sum counts at least each draw's own square.
        spread = REPLICATES * work.replicates.var(axis=1, ddof=1)
        work.table[:, VARIANCE] = np.maximum(spread, work.table[:, VARIANCE])
        return Sums(work.table, work.evaluations, work.vectors[:, : work.k])


@compiled
def _read(
    work: _Work,
    weigh: int,
    forest: Forest,
    keys: np.ndarray,
    toward: int,
    away: int,
    tables: np.ndarray,
    share: np.ndarray,
    rates: np.ndarray,
    seed: int,
    sharing: int,
) -> None:
    """Table by table, list the queries that draw each block, then pack the block once for them all.

    Block j of a bucket in B blocks holds its entries j, j + B, ..., and is named by where its first entry stands.
    """
    (m, d), entries, depth = work.queries.shape, forest.rows.shape[1], toward + away
    room = min(ROOM, m * (entries // BLOCK + 1)) + entries // BLOCK + 1
    latest = np.full(entries, -1, np.int32)
    drawer, earlier, blocks = np.empty(room, np.int32), np.empty(room, np.int32), np.empty((room, 3), np.int32)
    rows, ids, out = np.empty(BLOCK, np.int32), np.empty(SWEEP, np.int32), np.empty((SWEEP, 4), work.scales.dtype)
    panel, table, replicates, scales = work.panel, work.table, work.replicates, work.scales
    # Systematic sampling: the fraction of a block left over passes to the query's next bucket.
    owed = np.array([uniform(seed, query // sharing) for query in range(m)])
    from_away, spare = (1 << BITS * away) - 1, BITS * (forest.depth - depth)
    for number in range(tables.max()):
        query = 0
        while query < m:
            draws = count = 0
            while query < m and draws < ROOM:
                q, query = query, query + 1
                if number >= tables[q]:
                    continue
                key = 0
                if depth:
                    key = keys[number, 0, q] >> BITS * (DEEPEST - depth) & ~from_away
                    key |= keys[number, 1, q] >> BITS * (DEEPEST - depth) & from_away
                    if key & key >> 1 & key >> 2 & LOW_BITS:  # a digit 7: the query lies in no cap
                        continue
                begin, end = forest.starts[number, key << spare], forest.starts[number, key + 1 << spare]
                stride = (end - begin + BLOCK - 1) // BLOCK
                owed[q] += share[q] * stride
                take = min(int(owed[q]), stride)
                owed[q] -= take
                block = (mix(seed, (number + 1 << 32) + q // sharing) >> 31) * stride >> 32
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
                    rows[lane] = forest.rows[number, first + min(lane, size - 1) * stride]
                invoke(work.pack, (work.points, d, rows, 1, work.origin, work.scale, panel))
                for lane in range(BLOCK):
                    log_weight = work.log_weights[rows[lane]] if len(work.log_weights) else 0.0
                    panel[-1, lane] = log_weight if lane < size else -np.inf
                draw, latest[first] = latest[first], -1
                while draw >= 0:
                    n = 0
                    while draw >= 0 and n < SWEEP:
                        ids[n], draw, n = drawer[draw], earlier[draw], n + 1
                    queries = (work.queries, work.facts, work.own, scales, work.constants, work.turn_constants)
                    invoke(
                        weigh, (d, panel, rows) + queries + (rates, toward, away, ids, n, out, address(work.parts, 0))
                    )
                    for j in range(n):
                        q = ids[j]
                        if out[j, 0] != scales[q]:
                            scales[q] = out[j, 0]
                            replicates[q] *= 2.0 ** (table[q, SCALE] - out[j, 0])
                            rescale(table, work.vectors, q, out[j, 0])
                        replicates[q, number % REPLICATES] += out[j, 1]
                        table[q, SQUARES] += out[j, 2]
                        work.evaluations[q] += size
                    if work.k:
                        for j in range(n):
                            table[ids[j], VARIANCE] += out[j, 3]
                        directions = (work.directions, work.k, rows, work.direction_origin, work.direction_scale)
                        invoke(work.spread, directions + (work.queries, ids, n, work.parts, work.vectors))
