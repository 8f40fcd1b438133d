"""Set up the walk of a shard or a digest by query groups, in the fastest precision that serves each group."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute import codes, tiles
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import padded
from dmrhbe.methods.cells import strata, sweep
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
)
from dmrhbe.methods.cells.sketch import LARGEST
from dmrhbe.methods.cells.strata import QUEUE_DRAWS
from dmrhbe.methods.cells.sweep import STEP, TALLY
from dmrhbe.methods.cells.traversal import (
    Bounder,
    Coder,
    Groups,
    Limits,
    Panels,
    Queues,
    Stack,
    Sweeper,
    Tree,
    Walk,
    walk_groups,
)
from dmrhbe.methods.cells.tree import SPREAD, CellTables
from dmrhbe.summation.coding import rounding_errors
from dmrhbe.summation.framing import framed
from dmrhbe.summation.precision import careful_origin, frame_of, may_be_coded, narrow_form, too_coarse
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard, frozen
from dmrhbe.summation.sums import EMPTY, SCALE, TOTAL, VARIANCE, Sums
from dmrhbe.summation.tree import GROUP

CHECKING = 0.15  # This share of E sets the chance that a sketch's term is checked.


class Thinning(NamedTuple):
    """How a tree over a sample of several shards differs from a shard's own."""

    every: int  # One sampled point stands for at most so many.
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


def walk(
    shard: Shard, tables: CellTables, queries: np.ndarray, groups: Groups, request: Request, thinning: Thinning = WHOLE
) -> Sums:
    """The sum over this shard for every lane. A group takes 8-bit codes, or else float32, or else float64."""
    sums, left = Sums.zeros(groups.members.size, request.width), np.ones(len(groups.members), bool)
    form, reach = narrow_form(shard, request.summand, request.tolerance)
    given = shard, tables, queries, groups, thinning, request, sums
    if reach[1] > 0:
        coded = _take_codes(tables, queries, groups, request)
        for choice in np.unique(coded).tolist():
            which = np.flatnonzero(coded == choice)
            left[which] = ~_walk_in_precision(*given, which, form, reach, choice)
        scale = np.maximum(sums.table[:, SCALE], groups.states[:, LOG_KNOWN].ravel())
        coarse = too_coarse(scale, request.tolerance) & (scale > NOTHING) | ~np.isfinite(sums.table[:, TOTAL])
        coarse |= (scale <= NOTHING) & (groups.states.view(np.int32)[:, PLACE].ravel() >= 0)
        left |= coarse.reshape(-1, GROUP).any(axis=1)
    if left.any():
        form = tiles.DIFFERENCES if request.summand.radial else tiles.INNER
        _walk_in_precision(*given, np.flatnonzero(left), form, None, False)
    return sums


def _take_codes(tables: CellTables, queries: np.ndarray, groups: Groups, request: Request) -> np.ndarray:
    """Tell in which groups the codes are fine enough for every member, as `Precision` would."""
    summand = request.summand
    # The members are shifted in their own precision, which must hold the origin of the codes.
    same_origin = queries.dtype == np.float64 or (tables.origin.clip(-3e38, 3e38).astype("f4") == tables.origin).all()
    if not (len(tables.codes) and request.coded and may_be_coded(summand) and summand.turn is None and same_origin):
        return np.zeros(len(groups.members), bool)
    rows, norms = framed(queries, tables.origin, tables.scale, reuse=True)
    spreads = np.maximum(rows.max(axis=1), -rows.min(axis=1)) / (codes.PORTABLE_LIMIT * math.sqrt(12))
    # A query near the origin has its terms as far out as the points lie.
    reach = np.maximum(norms, math.sqrt(tables.boxes[0, 3 * tables.axes.width + SPREAD]))
    return (rounding_errors(summand, spreads, reach) <= request.coded)[groups.members].all(axis=1)


def _walk_in_precision(
    shard: Shard,
    tables: CellTables,
    queries: np.ndarray,
    everyone: Groups,
    thinning: Thinning,
    request: Request,
    sums: Sums,
    groups: np.ndarray,
    form: int,
    reach: tuple[float, float] | None,
    coded: bool,
) -> np.ndarray:
    """Walk everyone[groups], in float32 with a `reach`. Writes to `sums`, and returns which groups lay within it."""
    summand, points, queries, d = request.summand, shard.points, frozen(queries), queries.shape[1]
    dtype = np.dtype(np.float64 if reach is None else np.float32)
    members, sketches, states, seeds = (each.take(groups, axis=0) for each in everyone)
    states[:, LOG_GUARD : LOG_CHECK + 1] += math.log2(thinning.every)
    skipped = thinning.skipped[groups] if len(thinning.spans) else thinning.skipped
    # About its own first member, a group's coordinates are small wherever it lies.
    origins = queries[members[:, 0]].astype(np.float64) if summand.radial else np.zeros((len(groups), d))
    if coded:
        origins[:] = tables.origin
    elif reach is None:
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
    room_for_points = aligned((QUEUE_DRAWS if summand.from_query else STEP, padded(d)), dtype)
    sweeper = Sweeper(
        strata.draw(),
        tiles.pack(queries.itemsize, size, GROUP),
        sweep.terms(points.itemsize, size, form, summand.term.steps, turn, summand.from_query, summand.stretched),
        sweep.tally(size, sketched, turn is not None, 0 if vectors is None else vectors.itemsize),
        sweep.guesses(width, summand.term.steps) if sketched else 0,
        sweep.tally(size, False, False, 0) if sketched else 0,
        d,
        *(a.ctypes.data for a in (queries, query_origins, query_scale, points, point_origins, scale)),
        *(a.strides[0] if len(a) > 1 else a.nbytes for a in (points, point_origins, query_origins)),
        *(a.ctypes.data for a in (constants, turning, room_for_points if vectors is None else vectors)),
    )
    coder = Coder()
    if coded:
        arrays = frozen(tables.codes), np.array([codes.PORTABLE_LIMIT], np.float32), aligned((padded(d), GROUP), dtype)
        coder = Coder(codes.encode(GROUP), sweep.coded_terms(summand.term.steps), *(a.ctypes.data for a in arrays))
    limits = Limits(
        (-math.inf, math.inf) if reach is None else (reach[0] * factor**2, reach[1] * factor**2),
        LARGEST * step if sketched else -1.0,
        request.guarantee != "certain",
    )
    tallies = np.zeros((len(groups), TALLY + request.width + STEP, GROUP))
    tallies[:, sweep.UNIT] = EMPTY
    work = np.zeros((len(groups), 3), np.int64)
    scales = np.array([step**2, rounding, step and 1 / step], np.float32)
    tree = Tree(*map(frozen, (*tables[:4], shard.log_weights, scales, thinning.spans, skipped)))
    walkers, bounder = Groups(members, sketches, states, seeds), Bounder.of(request, tables.axes)
    room = Queues.empty(1 / thinning.every), Stack.empty(), Panels.empty(d, width, room_for_points)
    walk_groups(Walk(bounder, sweeper, coder, limits, tree, walkers, states.view(np.int32), *room, tallies, work))

    which = (
        slice(None) if len(groups) == len(everyone.members) else (groups[:, None] * GROUP + np.arange(GROUP)).ravel()
    )
    unit, total, variance = (tallies[:, number].ravel() for number in (sweep.UNIT, sweep.TOTAL, sweep.VARIANCE))
    for column, values in ((SCALE, unit), (TOTAL, total * (unit > EMPTY)), (VARIANCE, variance * (unit > EMPTY))):
        sums.table[which, column] = values
    sums.vectors[which] = tallies[:, TALLY : TALLY + request.width].transpose(0, 2, 1).reshape(len(unit), -1)
    sums.evaluations[which] += np.ceil(work @ [1, width / d, width / d]).astype(np.int64).repeat(GROUP)
    return work.sum(axis=1) > 0
