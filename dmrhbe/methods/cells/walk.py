"""One walk of a tree for each query group: neediest cell first, drawing from each at the rate that its box earns.

A rate is fixed before its draws and never depends on them, so the sum is unbiased.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute import tiles
from dmrhbe.compute.jit import address, compiled, invoke, prefetch
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import padded
from dmrhbe.methods.cells import bounds, strata, sweep
from dmrhbe.methods.cells.bounds import (
    EVERYTHING,
    LOG_CEILING,
    LOG_CHECK,
    LOG_EFFORT,
    LOG_FLOOR,
    LOG_GUARD,
    LOG_KNOWN,
    LOG_SUM,
    NOTHING,
    PLACE,
    SQUARE,
    STATE,
    Shape,
)
from dmrhbe.methods.cells.sketch import LARGEST, Axes
from dmrhbe.methods.cells.strata import CHANCE, CORRECTS, DOUBT, FOLLOWS, LANES, LOG_WEIGHT, QUEUE, ROOM, WEIGHT
from dmrhbe.methods.cells.sweep import STEP, TALLY
from dmrhbe.methods.cells.tree import CHILD, CHILDREN, GROUP, LONGEST, SIZE, START, WAYS, CellTables
from dmrhbe.summation.precision import careful_origin, frame_of, narrow_form, too_coarse
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard, frozen
from dmrhbe.summation.sums import EMPTY, SCALE, TOTAL, VARIANCE, Sums

OPEN = 16  # draws owed, over which a cell's children are worth their boxes
BATCH = 48  # draws that are summed together; S lags by as many
CHECKING = 0.15  # of E, that sets the chance of checking a sketch's term
NEIGHBOURS = 256  # terms that a group sums before a ceiling stops any member, so that its bound is of use
FULL, SKETCHED = range(2)  # the two queues


class Groups(NamedTuple):
    """Query groups, each with a lane for every member."""

    members: np.ndarray  # (groups, GROUP) int32: rows of the queries
    sketches: np.ndarray  # (groups, width, GROUP)
    states: np.ndarray  # (groups, STATE, GROUP)
    seeds: np.ndarray  # (groups,) uint64


class Thinning(NamedTuple):
    """How a tree over a sample of several shards differs from a shard's own."""

    every: int  # points that one sampled point stands for, at most
    spans: np.ndarray  # (cells, 2): the shards of each cell, from and to
    skipped: np.ndarray  # (groups, shards + 1) int32: a running count of the shards that the group leaves out


WHOLE = Thinning(1, np.empty((0, 2), np.int32), np.empty((0, 1), np.int32))


def states_of(sketches: np.ndarray, log_known: np.ndarray | float, request: Request) -> np.ndarray:
    """For members that have no place and leave nothing out. Both arrays are in lanes."""
    states, effort = np.empty((len(sketches), STATE, GROUP), np.float32), request.effort / request.rtol**2
    rows = states.transpose(1, 0, 2)
    rows[LOG_SUM] = rows[LOG_KNOWN] = np.clip(log_known, NOTHING, EVERYTHING)
    rows[LOG_FLOOR], rows[LOG_CEILING] = (
        max(request.log_floor, NOTHING),
        np.clip(request.log_ceiling, NOTHING, EVERYTHING),
    )
    if request.log_ceiling < math.inf:
        rows[LOG_FLOOR][rows[LOG_KNOWN] > rows[LOG_CEILING]] = 2 * EVERYTHING
    factors = {LOG_GUARD: request.guard, LOG_EFFORT: effort, LOG_CHECK: max(CHECKING * effort, request.guard)}
    for number, factor in factors.items():
        rows[number] = math.log2(factor) if factor else -math.inf
    rows[SQUARE] = np.einsum("gjl,gjl->gl", sketches, sketches)
    states.view(np.int32)[:, PLACE:] = -1
    return states


def in_lanes(rows: np.ndarray, members: np.ndarray) -> np.ndarray:
    """rows[members], as (groups, columns, GROUP)."""
    return np.ascontiguousarray(rows.take(members, axis=0).transpose(0, 2, 1))


class Bounder(NamedTuple):
    """`bounds.measure` with its constant arguments."""

    measure: int
    rate: int
    constants: np.ndarray
    peaks: np.ndarray

    @classmethod
    def of(cls, request: Request, axes: Axes) -> Bounder:
        summand = request.summand
        axis_lengths = np.linalg.norm(axes.directions * summand.stretch, axis=1) if summand.stretched else []
        with np.errstate(over="ignore"):
            constants = summand.term.constants.astype(np.float32)
            peaks = np.append(summand.peaks, axis_lengths).astype(np.float32)
        return cls(bounds.measure(Shape.of(summand, axes.has_rest)), bounds.rate(), constants, peaks)


class _Sweeper(NamedTuple):
    """The tiles of `sweep` and their arguments. Arrays go by address, so that the walk compiles once for all types."""

    draw: int
    pack: int
    terms: int
    tally: int
    guesses: int  # 0 where sketches are not used
    tally_guesses: int
    d: int
    queries: int
    query_origins: int
    query_scale: int
    points: int
    origins: int
    scale: int
    row_bytes: int
    origin_bytes: int
    query_origin_bytes: int
    constants: int
    turning: int
    vectors: int


class _Limits(NamedTuple):
    narrow: tuple[float, float]  # the squared norms in a panel that its precision serves
    sketched: float  # the longest point or query whose sketch predicts terms
    unseen: float  # 1 / `Thinning.every`
    sampling: bool  # else a cell whose rate is under 1 is dropped


def walk(
    shard: Shard, tables: CellTables, queries: np.ndarray, groups: Groups, request: Request, thinning: Thinning = WHOLE
) -> Sums:
    """The sum over this shard for every lane. A group that float32 does not serve walks again in float64."""
    sums, left = Sums.zeros(groups.members.size, request.width), np.arange(len(groups.members))
    form, reach = narrow_form(shard, request.summand, request.tolerance)
    if reach[1] > 0:
        served = _walk_groups(shard, tables, queries, groups, left, thinning, request, sums, form, reach)
        scale = np.maximum(sums.table[:, SCALE], groups.states[:, LOG_KNOWN].ravel())
        coarse = too_coarse(scale, request.tolerance) & (scale > NOTHING) | ~np.isfinite(sums.table[:, TOTAL])
        coarse |= (scale <= NOTHING) & (groups.states.view(np.int32)[:, PLACE].ravel() >= 0)
        left = np.flatnonzero(~served | coarse.reshape(-1, GROUP).any(axis=1))
    if len(left):
        form = tiles.DIFFERENCES if request.summand.radial else tiles.INNER
        _walk_groups(shard, tables, queries, groups, left, thinning, request, sums, form, None)
    return sums


def _walk_groups(
    shard: Shard,
    tables: CellTables,
    queries: np.ndarray,
    everyone: Groups,
    groups: np.ndarray,
    thinning: Thinning,
    request: Request,
    sums: Sums,
    form: int,
    reach: tuple[float, float] | None,
) -> np.ndarray:
    """Walk everyone[groups], in float32 with a `reach`. Writes to `sums`, and returns which groups lay within it."""
    summand, points, queries, d = request.summand, shard.points, frozen(queries), queries.shape[1]
    dtype = np.dtype(np.float64 if reach is None else np.float32)
    members, sketches, states, seeds = (each.take(groups, axis=0) for each in everyone)
    states[:, LOG_GUARD : LOG_CHECK + 1] += math.log2(thinning.every)
    skips = frozen(thinning.spans), frozen(thinning.skipped[groups] if len(thinning.spans) else thinning.skipped)
    # About its own first member, a group's coordinates are small wherever it lies.
    origins = queries[members[:, 0]].astype(np.float64) if summand.radial else np.zeros((len(groups), d))
    if reach is None:
        origins = careful_origin(origins, summand.scale)
    elif np.float32 in (points.dtype, queries.dtype):
        origins = np.clip(origins, -3e38, 3e38).astype(np.float32)
    factor = -2 if form == tiles.EXPANDED else 1
    query_origins, query_scale = (frame_of(a, queries.dtype, dtype) for a in (origins, factor * summand.scale))
    point_origins, scale = (frame_of(a, points.dtype, dtype) for a in (origins, summand.scale))
    constants, turning = summand.constants(dtype)

    # Rounding a sketch to whole steps moves a term that matters by about this share.
    step, width = float(tables.step[0]), tables.axes.width
    rounding = 4 * step * max(1 / summand.unit, math.sqrt(min(summand.steepness, 4 / summand.unit**2)))
    sketched = reach is not None and 0 < rounding < 0.1 and summand.turn is None and request.guarantee == "audited"
    turn, size = summand.turn and summand.turn.steps, dtype.itemsize
    vectors = None if turn is None or summand.from_query else shard.vectors
    framed = aligned((ROOM if summand.from_query else STEP, padded(d)), dtype)
    sweeper = _Sweeper(
        strata.draw(),
        tiles.pack(queries.itemsize, size, GROUP),
        sweep.terms(points.itemsize, size, form, summand.term.steps, turn, summand.from_query, summand.stretched),
        sweep.tally(size, sketched, turn is not None, 0 if vectors is None else vectors.itemsize),
        sweep.guesses(width, summand.term.steps) if sketched else 0,
        sweep.tally(size, False, False, 0) if sketched else 0,
        d,
        *(a.ctypes.data for a in (queries, query_origins, query_scale, points, point_origins, scale)),
        *(a.strides[0] if len(a) > 1 else a.nbytes for a in (points, point_origins, query_origins)),
        *(a.ctypes.data for a in (constants, turning, framed if vectors is None else vectors)),
    )
    limits = _Limits(
        (-math.inf, math.inf) if reach is None else (reach[0] * factor**2, reach[1] * factor**2),
        LARGEST * step if sketched else -1.0,
        1 / thinning.every,
        request.guarantee != "certain",
    )
    tallies = np.zeros((len(groups), TALLY + request.width + STEP, GROUP))
    tallies[:, sweep.UNIT] = EMPTY
    work = np.zeros((len(groups), 3), np.int64)
    room = (
        aligned((padded(d) + 2, 2 * GROUP), np.float32),
        framed.view(np.float32),
        aligned((4, ROOM, 2 * GROUP), np.float32),
    )
    tree = (
        *map(frozen, (*tables[:4], shard.log_weights)),
        np.array([step**2, rounding, step and 1 / step], np.float32),
    )
    bounder = Bounder.of(request, tables.axes)
    _walk(bounder, sweeper, limits, tree, Groups(members, sketches, states, seeds), skips, room, tallies, work)

    which = (
        slice(None) if len(groups) == len(everyone.members) else (groups[:, None] * GROUP + np.arange(GROUP)).ravel()
    )
    unit, total, variance = (tallies[:, number].ravel() for number in (sweep.UNIT, sweep.TOTAL, sweep.VARIANCE))
    for column, values in ((SCALE, unit), (TOTAL, total * (unit > EMPTY)), (VARIANCE, variance * (unit > EMPTY))):
        sums.table[which, column] = values
    sums.vectors[which] = tallies[:, TALLY : TALLY + request.width].transpose(0, 2, 1).reshape(len(unit), -1)
    sums.evaluations[which] += np.ceil(work @ [1, width / d, width / d]).astype(np.int64).repeat(GROUP)
    return work.sum(axis=1) > 0


@compiled
def _next(random: np.uint64) -> np.uint64:
    """Knuth's linear congruential generator, whose high bits are the good ones."""
    return random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)


@compiled
def _uniform(random: np.uint64) -> float:
    return float(np.int64(random >> np.uint64(11)) * 2.0**-53)


@compiled
def _walk(
    bounder: Bounder,
    sweeper: _Sweeper,
    limits: _Limits,
    tree: tuple[np.ndarray, ...],
    groups: Groups,
    skips: tuple[np.ndarray, np.ndarray],
    room: tuple[np.ndarray, ...],
    tallies: np.ndarray,
    work: np.ndarray,
) -> None:
    """One function, as each call with these arrays would count references to them all.

    `work` counts each group's full terms, sketched terms and boxes.
    """
    order, links, boxes, stored, log_weights, scales = tree
    (members, sketches, states, seeds), (spans, skipped), (panel, framed, logs) = groups, skips, room
    width, d, k = sketches.shape[1], sweeper.d, tallies.shape[1] - TALLY - STEP
    terms, turns, guesses, guessed = logs[0], logs[1], logs[2].reshape(-1, GROUP), logs[3].reshape(-1, GROUP)
    queues, places = np.zeros((2, QUEUE, ROOM), np.float32), np.zeros((2, ROOM), np.int32)
    rows, queued, steps = np.zeros(ROOM, np.int32), np.zeros(2, np.int64), np.empty((width, GROUP, 2), np.int16)
    generators, factors = np.empty(LANES, np.uint32), np.empty(2, np.float32)
    # The cells that wait, each with the slot of its claims. A tree is at most 500 cuts deep.
    waiting, slots = np.empty(512 * WAYS, np.int32), np.empty(512 * WAYS, np.int32)
    claims, homes = np.zeros((513 * WAYS, GROUP), np.float32), np.zeros(513 * WAYS, np.int32)
    masses = np.zeros(ROOM)  # LOG_WEIGHT in float64
    ceilings, unseen = np.empty(GROUP, np.float32), np.float32(limits.unseen)
    needs, words = np.empty(2 * WAYS, np.float32), states.view(np.int32)
    ranks, norms, factors[1] = needs.view(np.int32)[WAYS:], panel.ravel()[((d + 15) & -16) * GROUP :], unseen

    for group in range(len(seeds)):
        state, tally = address(states, group * STATE * GROUP), address(tallies, group * tallies.shape[1] * GROUP)
        sketch, origin = address(sketches, group * width * GROUP), sweeper.origins + group * sweeper.origin_bytes
        frame = (sweeper.query_origins + group * sweeper.query_origin_bytes, sweeper.query_scale, panel)
        invoke(sweeper.pack, (sweeper.queries, d, address(members, group * GROUP), 1) + frame)
        served, reach = True, limits.sketched
        for lane in range(GROUP):
            served &= limits.narrow[1] == np.inf or limits.narrow[0] <= norms[lane] <= limits.narrow[1]
            reach = reach if states[group, SQUARE, lane] <= limits.sketched**2 else -1.0
        if not served:
            continue
        for j in range(width if reach > 0 else 0):
            for lane in range(GROUP):
                steps[j // 2, lane, j % 2] = np.rint(min(max(sketches[group, j, lane] * scales[2], -LARGEST), LARGEST))
        random, ceilings[:] = seeds[group], states[group, LOG_CEILING]
        for lane in range(LANES):
            random = _next(random)
            generators[lane] = max(random >> np.uint64(32), np.uint64(1))
        states[group, LOG_CEILING] = EVERYTHING
        lane, top, start, size, opened, count, slot = GROUP if len(spans) else 0, 0, 0, 0, 0, 1, -WAYS

        while True:
            # The members' own leaves come first and whole, which gives every S a start. Then the root is measured.
            cell, rate, whole, urgent = -1, 1.0, True, False
            if lane < GROUP:
                place = words[group, PLACE, lane]
                lane += 1
                urgent = lane == GROUP
                if place >= 0 and not start <= place < start + size:
                    cell = 0
                    while links[cell, CHILDREN]:
                        cell = links[cell, CHILD]
                        while not links[cell, START] <= place < links[cell, START] + links[cell, SIZE]:
                            cell += 1
            else:
                if count:
                    slot = (slot // WAYS + 1) * WAYS
                    box = (width, address(boxes, opened * boxes.shape[1]), address(links, opened * 4), count, sketch)
                    found = (address(claims, slot * GROUP), needs, address(homes, slot))
                    invoke(bounder.measure, box + (state, bounder.constants, bounder.peaks) + found)
                    for i in range(count):  # the neediest goes on top
                        waiting[top + ranks[i]], slots[top + ranks[i]] = opened + i, slot + i
                    work[group, 2] += count
                    top, count = top + count, 0
                urgent = top == 0
                if top:
                    top -= 1
                    cell, slot = waiting[top], slots[top]
                    invoke(bounder.rate, (address(claims, slot * GROUP), state, needs))
                    rate = needs[0] if limits.sampling or needs[0] == 1 else 0.0
                    apart = homes[slot] != 0  # whether some of the cell's points are summed elsewhere
                    if len(spans):
                        apart = skipped[group, spans[cell, 1]] > skipped[group, spans[cell, 0]]
                        rate = 0.0 if apart and spans[cell, 1] == spans[cell, 0] + 1 else rate
                    if links[cell, CHILDREN] and rate > 0 and (apart or rate * links[cell, SIZE] > OPEN):
                        opened, count = links[cell, CHILD], links[cell, CHILDREN]
                        continue
                    whole = boxes[cell, 3 * width + LONGEST] > reach
                    cell = -1 if apart else cell
                else:
                    lane += 1

            if cell >= 0:
                start, size, into = links[cell, START], links[cell, SIZE], FULL if whole else SKETCHED
                owed, at = rate * size, queued[into]
                # One draw from each of some strata, or else one by chance.
                draws, factors[0] = size if owed > 0.7 * size else int(math.ceil(owed)), 1
                if 0 < owed < 1:
                    random = _next(random)
                    draws, factors[0] = int(_uniform(random) < owed), 1 / owed
                if draws:
                    ends = (address(places, into * ROOM + at), address(queues, into * QUEUE * ROOM + at))
                    invoke(sweeper.draw, (start, size, draws, generators, factors) + ends)
                    queued[into] = at + draws
                    prefetch(address(order, places[into, at]) if whole else address(stored, places[into, at] * width))

            for source in (SKETCHED, FULL):
                n = queued[source]
                if n < (1 if urgent else BATCH if source == SKETCHED or reach < 0 else STEP):
                    continue
                queue, queued[source] = address(queues, source * QUEUE * ROOM), 0
                work[group, source] += n
                if work[group, FULL] - n < NEIGHBOURS <= work[group, FULL]:
                    for j in range(GROUP):
                        states[group, LOG_CEILING, j] = ceilings[j]
                for i in range(n, n + 2 * STEP):
                    places[source, i] = places[source, n - 1]
                    queues[source, WEIGHT, i] = queues[source, DOUBT, i] = 0
                for i in range(n + 2 * STEP if len(log_weights) else 0):
                    queues[source, LOG_WEIGHT, i] = masses[i] = log_weights[order[np.uint32(places[source, i])]]
                if source == FULL:
                    for i in range(n + 2 * STEP):
                        rows[i] = row = order[np.uint32(places[FULL, i])]
                        prefetch(sweeper.points + row * sweeper.row_bytes)
                    points = (d, sweeper.points, origin, sweeper.scale, panel, state, rows, masses, n)
                    invoke(sweeper.terms, points + (framed, sweeper.constants, terms, sweeper.turning, turns))
                    vectors = (k, sweeper.vectors, rows, panel, turns)
                    invoke(sweeper.tally, (n, terms, queue, guessed, tally, state) + vectors)
                    continue
                for i in range(n):
                    prefetch(address(stored, places[SKETCHED, i] * width))
                drawn = (stored, address(places, ROOM), queue, n)
                invoke(sweeper.guesses, drawn + (steps, state, sweeper.constants, scales, guesses))
                random = _next(random)
                due = _uniform(random)  # a systematic sample of the draws, by their chances
                for i in range(n):
                    chance = queues[SKETCHED, CHANCE, i]
                    due -= chance
                    if due < 0:
                        due, at = due + 1, queued[FULL]
                        prefetch(address(order, places[SKETCHED, i]))
                        weight = queues[SKETCHED, WEIGHT, i] / chance
                        places[FULL, at], queues[FULL, WEIGHT, at], queued[FULL] = places[SKETCHED, i], weight, at + 1
                        queues[FULL, FOLLOWS, at], queues[FULL, CORRECTS, at] = 0, chance < 1
                        queues[FULL, DOUBT, at] = weight * (weight * (1 - chance) if chance < 1 else weight - unseen)
                        for j in range(GROUP):  # a guess that is sure to be checked is not added at all
                            guessed[at, j] = guesses[i, j]
                            guesses[i, j] = guesses[i, j] if chance < 1 else -np.inf
                invoke(sweeper.tally_guesses, (n, guesses, queue, guessed, tally, state, 0, 0, 0, 0, 0))
            if lane > GROUP:
                break
