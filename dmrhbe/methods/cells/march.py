"""Lead crews through a shard's tree, and sum the points that they draw on the way.

The cells at which a crew stops partition the shard, and each point of a cell at level k is drawn with probability
2**-k exactly. So every member's estimate is unbiased, however unlike the members are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute import crews, tiles
from dmrhbe.compute.crews import COUNT, CREW, FIRST, LEVEL, LOG_SHARE, STEP, TALLY, TOTAL, UNIT, VARIANCE
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.scores import Model
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.methods.cells.tables import CellTables
from dmrhbe.methods.cells.walk import trailing_zeros
from dmrhbe.methods.chance import mix
from dmrhbe.methods.family import Request
from dmrhbe.methods.kmeans import DEEPEST, framed
from dmrhbe.methods.precision import narrow_reach, too_coarse
from dmrhbe.methods.shard import Shard, frozen
from dmrhbe.methods.sums import EMPTY, Sums
from dmrhbe.methods.sweeps import frame_of

MODEL = Model(between=0.9, within=0.05, across=0.4, square=0.16, smooth=0.45, expand=1.0, lone=6.5, cluster=2.2)
PILOT = MODEL._replace(expand=3.0, lone=12.0)  # it needs no more than a rough sum
LISTED = 2048  # points at most, before they are summed
GLANCE = 96  # points after which a pilot looks at its sums so far
RING = 8  # places on each side of a crew, at each fourth of the rate
FRAMED_BYTES = 12 << 10  # of points at a time, which stay in the first cache


class Orders(NamedTuple):
    """For whole crews. A pilot lowers its members' rates to `aim` over their sums, as it learns these."""

    points: np.ndarray
    own: np.ndarray  # int32: the position that each member leaves out, or -1
    place: np.ndarray  # int32: where each is in the tree's order, or -1
    log_rate: np.ndarray  # float32: log2 of the points to draw for each unit of their terms
    deepest: np.ndarray  # int32: the level that any cell gets at least

    def of_crews(self, which: np.ndarray) -> Orders:
        return Orders(*(column[members_of(which)] for column in self))


class _Scorer(NamedTuple):
    """`crews.levels`, and what it reads."""

    tile: int
    fans: np.ndarray
    queries: np.ndarray
    norms: np.ndarray
    unit: float
    constants: np.ndarray

    @classmethod
    def of(cls, model: Model, fans: np.ndarray, origin: np.ndarray, points: np.ndarray, request: Request) -> _Scorer:
        summand = request.summand
        tile = crews.levels(summand.term.steps, model.at(request.effort)._replace(vector=summand.turn is not None))
        queries, norms = framed(points, origin, summand.scale, reuse=True)
        return cls(tile, frozen(fans), queries, norms, summand.unit, summand.term.constants.astype(np.float32))


def members_of(which: np.ndarray) -> np.ndarray:
    return (which[:, None] * CREW + np.arange(CREW)).ravel()


def log_shares(
    fans: np.ndarray, origin: np.ndarray, points: np.ndarray, log_rate: np.ndarray, request: Request
) -> np.ndarray:
    """As (crews, cells): log2 of the share of its points that each of these cells owes each crew."""
    found = np.empty((len(points) // CREW, len(fans) * BLOCK), np.float32)
    _survey(_Scorer.of(MODEL, fans, origin, points, request), log_rate.astype(np.float32), found)
    return found


def march(shard: Shard, tables: CellTables, orders: Orders, request: Request, seed: int, aim: float = math.nan) -> Sums:
    """With `aim`, the log2 of a pilot's effort, the rates follow the draws and the sums are only rough."""
    piloting, summand = not math.isnan(aim), request.summand

    def sums_in(dtype: type, orders: Orders) -> tuple[Sums, np.ndarray | float]:
        d, stored, size = shard.points.shape[1], shard.points.dtype, np.dtype(dtype).itemsize
        scorer = _Scorer.of(PILOT if piloting else MODEL, tables.fans, tables.origin, orders.points, request)
        turn = None if piloting else summand.turn
        direct = stored == dtype and np.ptp(summand.scale) == 0
        chunk = int(np.clip(FRAMED_BYTES // (size * padded(d)) // STEP * STEP, STEP, crews.CHUNK))
        chunk = crews.CHUNK if direct and not turn else chunk
        frame = (np.zeros(d), np.ones(d)) if direct else (tables.origin, summand.scale)
        arrays = [frozen(orders.points), frozen(shard.points)]
        arrays += [frame_of(each, stored, np.dtype(dtype)) for each in (*frame, summand.scale)]
        arrays += [aligned(shape, dtype) for shape in ((padded(d) + 2, CREW), (chunk, padded(d)))]
        arrays += [formula.constants.astype(dtype) for formula in (summand.term, turn or summand.term)]
        code = (
            crews.stride(),
            tiles.pack(stored.itemsize, size, CREW),
            crews.sweep(stored.itemsize, size, direct, summand.term.steps, turn and turn.steps),
        )
        sums = Sums.zeros(len(orders.own), d if turn else 0)
        _march(
            (*code, chunk, *(array.ctypes.data for array in arrays)),
            scorer,
            tuple(map(frozen, (tables.order, tables.start, tables.size, tables.child, tables.lanes))),
            frozen(shard.log_weights),
            tuple(map(frozen, orders[1:])),
            (seed, max(request.sharing, CREW), aim, request.log_floor),
            aligned((TALLY + (padded(d) if turn else 0), CREW), np.float64),
            (sums.table, sums.evaluations, sums.vectors),
        )
        return sums, 0.0 if direct else scorer.norms / narrow_reach(summand, request.tolerance)

    sums, remoteness = sums_in(np.float32, orders)
    coarse = too_coarse(sums, request.tolerance, remoteness)
    if len(again := np.flatnonzero(coarse.reshape(-1, CREW).any(axis=1))):
        sums.put(members_of(again), sums_in(np.float64, orders.of_crews(again))[0])
    return sums


@compiled
def _survey(scorer: _Scorer, log_rates: np.ndarray, found: np.ndarray) -> None:
    tile, fans, queries, norms, unit, constants = scorer
    d, state, shape = queries.shape[1], np.zeros(4, np.int32), np.full(2, unit, np.float32)
    moves, mask = np.empty((4, BLOCK), np.float32), np.empty(1, np.uint32)
    for crew in range(len(found)):
        shape[0], members = norms[crew * CREW], (address(queries, crew * CREW * d), address(log_rates, crew * CREW))
        for fan in range(len(fans)):
            centres = address(fans, fan * fans.shape[1] * BLOCK)
            invoke(tile, (d, centres) + members + (state, shape, constants, moves, mask))
            for lane in range(BLOCK):
                found[crew, fan * BLOCK + lane] = moves[LOG_SHARE, lane]


@compiled
def _rings(n: int, middle: int, phase: int, listed: np.ndarray) -> int:
    """List a sample of n places that thins out away from the middle one. Returns its size."""
    low, high, level, count = middle, middle, 0, 0
    while low > 0 or high < n:
        reach = RING << max(level, 1)
        wider = max(0, middle - reach), min(n, middle + reach)
        for start, stop in ((wider[0], low), (high, wider[1])):
            for place in range(start + ((phase - start) & ((1 << level) - 1)), stop, 1 << level):
                listed[0, count], listed[1, count], count = place, level, count + 1
        (low, high), level = wider, level + 2
    return count


@compiled
def _lower_rates(tally: np.ndarray, aim: float, log_floor: float, log_rates: np.ndarray) -> None:
    for i in range(CREW):
        total = tally[TOTAL, i]
        # A sum that rests on a lucky draw is discounted.
        log_sum = tally[UNIT, i] + np.log2(np.float32(total**3 / (total**2 + 3 * tally[VARIANCE, i] + 1e-300)))
        log_rates[i] = min(log_rates[i], aim - max(log_sum, log_floor))


@compiled
def _march(
    code: tuple[int, ...],
    scorer: _Scorer,
    tree: tuple[np.ndarray, ...],
    log_weights: np.ndarray,
    orders: tuple[np.ndarray, ...],
    settings: tuple[int, int, float, float],
    tally: np.ndarray,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    stride, pack, sweep, chunk, members, points, origin, packing, scale, panel, room, constants, turning = code
    (levels, fans, queries, norms, unit, scoring), (order, start, size, child, lanes) = scorer, tree
    (own, places, log_rates, deepest), (seed, sharing, aim, log_floor) = orders, settings
    (table, evaluations, vectors), d, piloting = out, queries.shape[1], not np.isnan(aim)
    drawn = np.empty((2, LISTED + 2 * BLOCK), np.int32)  # places, and their levels
    rows, logs = np.empty(drawn.shape[1], np.int32), np.empty(drawn.shape[1], np.float32)
    ids, rates, waiting = np.empty(CREW, np.int32), np.empty(CREW, np.float32), np.empty(DEEPEST * BLOCK + 1, np.int64)
    state, shape = np.empty(4, np.int32), np.full(2, unit, np.float32)
    moves, mask = np.empty((4, BLOCK), np.int32), np.empty(1, np.uint32)

    def add_listed(first: int, count: int) -> None:
        for i in range(count):
            rows[i] = order[np.uint32(drawn[0, i])]
        for i in range(count):
            logs[i] = drawn[1, i]
        for i in range(count if len(log_weights) else 0):
            logs[i] += log_weights[np.uint32(rows[i])]
        filled = (count + STEP - 1) & -STEP
        for i in range(count, filled):
            rows[i], logs[i], drawn[1, i] = rows[0], -np.inf, 0
        listed = (address(own, first), rows, logs, address(drawn, drawn.shape[1]), filled, chunk)
        invoke(sweep, (d, points, origin, scale, panel) + listed + (room, constants, turning, tally))
        if piloting:
            _lower_rates(tally, aim, log_floor, rates)

    def clear() -> None:
        for row in range(len(tally)):
            for i in range(CREW):
                tally[row, i] = EMPTY if row == UNIT else 0.0

    for first in range(0, len(own), CREW):
        low, high, phase, spent = places[first], places[first], mix(seed, first // sharing) & 0x7FFFFFFF, 0
        for i in range(CREW):
            ids[i], rates[i] = first + i, log_rates[first + i]
            low, high = min(low, places[first + i]), max(high, places[first + i])
        state[0], state[1], state[2], state[3], shape[0] = low, high, phase, deepest[first], norms[first]
        invoke(pack, (members, d, ids, 1, origin, packing, panel))
        if piloting:
            clear()
            spent = _rings(len(order), (low + high) // 2, phase, drawn)
            add_listed(first, spent)
        clear()
        waiting[0], top, listed = 0, 1, 0
        while top:
            top -= 1
            fan, pushed = waiting[top], top
            where = (address(fans, fan * fans.shape[1] * BLOCK), address(queries, first * d), rates)
            invoke(levels, (d,) + where + (state, shape, scoring, moves, mask))
            bits, spent, home = np.int64(mask[0] >> BLOCK), spent + lanes[fan], -1
            while bits:
                cell, bits = fan * BLOCK + trailing_zeros(bits), bits & (bits - 1)
                home = top if start[cell] <= low < start[cell] + size[cell] else home
                waiting[top], top = child[cell], top + 1
            if home >= pushed:  # its own cell comes first, where a pilot learns most
                waiting[home], waiting[top - 1] = waiting[top - 1], waiting[home]
            bits = np.int64(mask[0] & 0xFFFF)
            while bits:
                lane, bits = trailing_zeros(bits), bits & (bits - 1)
                place, left, level = int(moves[FIRST, lane]), int(moves[COUNT, lane]), moves[LEVEL, lane]
                spent += left
                while left > 0:  # a whole vector at a time, as short loops of any length would be mispredicted
                    invoke(stride, (place, level, address(drawn, listed), address(drawn, drawn.shape[1] + listed)))
                    place, left, listed = place + (BLOCK << level), left - BLOCK, listed + min(left, BLOCK)
                    if listed >= LISTED:
                        add_listed(first, listed)
                        listed = 0
            if listed >= (1 if top == 0 else GLANCE if piloting else LISTED):
                add_listed(first, listed)
                listed = 0
        for i in range(CREW):
            any_term, evaluations[first + i] = tally[UNIT, i] > EMPTY, spent
            for row in range(TALLY):
                table[first + i, row] = tally[row, i] if any_term or row == UNIT else 0.0
            for j in range(vectors.shape[1]):
                vectors[first + i, j] = tally[TALLY + j, i]
