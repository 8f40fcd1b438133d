"""Set up the walk of a shard or a digest by query groups, in the fastest precision that serves each group."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute import tiles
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
from dmrhbe.methods.cells.tree import CellTables
from dmrhbe.summation.precision import careful_origin, frame_of, narrow_form, too_coarse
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
    """The sum over this shard for every lane. A group that float32 does not serve walks again in float64."""
    sums, left = Sums.zeros(groups.members.size, request.width), np.arange(len(groups.members))
    form, reach = narrow_form(shard, request.summand, request.tolerance)
    if reach[1] > 0:
        served = _walk_in_precision(shard, tables, queries, groups, left, thinning, request, sums, form, reach)
        scale = np.maximum(sums.table[:, SCALE], groups.states[:, LOG_KNOWN].ravel())
        coarse = too_coarse(scale, request.tolerance) & (scale > NOTHING) | ~np.isfinite(sums.table[:, TOTAL])
        coarse |= (scale <= NOTHING) & (groups.states.view(np.int32)[:, PLACE].ravel() >= 0)
        left = np.flatnonzero(~served | coarse.reshape(-1, GROUP).any(axis=1))
    if len(left):
        form = tiles.DIFFERENCES if request.summand.radial else tiles.INNER
        _walk_in_precision(shard, tables, queries, groups, left, thinning, request, sums, form, None)
    return sums


def _walk_in_precision(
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
    skipped = thinning.skipped[groups] if len(thinning.spans) else thinning.skipped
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
    framed = aligned((QUEUE_DRAWS if summand.from_query else STEP, padded(d)), dtype)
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
        *(a.ctypes.data for a in (constants, turning, framed if vectors is None else vectors)),
    )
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
    room = Queues.empty(1 / thinning.every), Stack.empty(), Panels.empty(d, width, framed)
    walk_groups(Walk(bounder, sweeper, limits, tree, walkers, states.view(np.int32), *room, tallies, work))

    which = (
        slice(None) if len(groups) == len(everyone.members) else (groups[:, None] * GROUP + np.arange(GROUP)).ravel()
    )
    unit, total, variance = (tallies[:, number].ravel() for number in (sweep.UNIT, sweep.TOTAL, sweep.VARIANCE))
    for column, values in ((SCALE, unit), (TOTAL, total * (unit > EMPTY)), (VARIANCE, variance * (unit > EMPTY))):
        sums.table[which, column] = values
    sums.vectors[which] = tallies[:, TALLY : TALLY + request.width].transpose(0, 2, 1).reshape(len(unit), -1)
    sums.evaluations[which] += np.ceil(work @ [1, width / d, width / d]).astype(np.int64).repeat(GROUP)
    return work.sum(axis=1) > 0
