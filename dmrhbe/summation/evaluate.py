"""Evaluate the kernel between queries and blocks of a shard's points, for every method alike.

A method says which blocks each query draws, and with what weight. Each block is read and packed once for all
its queries.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from dmrhbe.compute.tally import EXTRAS, Credits
from dmrhbe.compute.tiles import padded
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.coding import Coding
from dmrhbe.summation.draws import Draws, Groups, Segments, by_block, every_pair
from dmrhbe.summation.precision import CAREFUL, Frame, Precision, lost, may_be_too_remote
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Askers, Shard
from dmrhbe.summation.sums import EMPTY, SCALE, TOTAL, Sums
from dmrhbe.summation.sweeps import sum_groups

DENSE_BYTES = 192 * 1024  # An exact sum keeps so many bytes of packed points in the cache.


def sum_draws(
    shard: Shard,
    summand: Summand,
    queries: np.ndarray,
    own: np.ndarray,
    tolerance: float,
    segments: Segments,
    draws: Draws,
    coding: Coding | None = None,
) -> Sums:
    """Sum weight × the block's terms over each query's draws, with the variance.

    `own` is each query's position to leave out, or -1. `tolerance` is the relative error allowed to rounding.
    """

    def grouped(frame: Frame, which: np.ndarray) -> list[Groups]:
        renumber = np.full(len(queries), -1, np.int32)
        renumber[which] = np.arange(len(which))
        return [by_block(segments, draws, renumber)]

    return sum_grouped(shard, summand, queries, own, tolerance, grouped, coding)


def sum_all(
    shard: Shard,
    summand: Summand,
    queries: np.ndarray,
    own: np.ndarray,
    tolerance: float,
    coding: Coding | None = None,
    middle: np.ndarray | None = None,
) -> Sums:
    """Sum every term. About a given `middle`, a query's rounding does not depend on the other queries."""
    return sum_grouped(shard, summand, queries, own, tolerance, partial(_every_pair, shard), coding, middle)


def sum_part(request: Request, askers: Askers, shard: Shard, part: int, parts: int) -> Sums:
    """Sum exactly over one of some `parts` of the points."""
    start, stop = len(shard) * part // parts, len(shard) * (part + 1) // parts
    if start == stop or not len(askers.vectors):
        return Sums.zeros(len(askers.vectors), request.width)
    left_out = (start <= askers.own) & (askers.own < stop) & (not askers.with_own)
    own = np.where(left_out, askers.own - start, -1).astype(np.int32)
    return sum_all(shard.run(start, stop), request.summand, askers.vectors, own, request.tolerance)


def sum_mutually(
    shard: Shard, summand: Summand, askers: Shard, tolerance: float, coding: Coding | None, middle: np.ndarray
) -> tuple[Sums, Sums]:
    """Evaluate each pair of an asker and a point once. Return the askers' sums over the points, and the reverse.

    Nothing is summed twice, so the caller must redo the sums that turn out `lost`.
    """
    asked, credited = Sums.zeros(len(askers)), Sums.zeros(len(shard))
    precision = Precision(shard, summand, askers.points, np.full(len(askers), -1, np.int32), tolerance, coding, middle)
    precision.modes[may_be_too_remote(tolerance, precision.remoteness)] = CAREFUL
    for mode in np.unique(precision.modes).tolist():
        which = np.flatnonzero(precision.modes == mode)
        frame = precision.frame(which, mode)
        (groups,), dtype = _every_pair(shard, frame, which), frame.queries.dtype
        log_weights = np.zeros(len(which)) if askers.weights is None else askers.log_weights[which]
        credits = Credits(
            log_weights.astype(dtype), np.full(groups.rows.size, EMPTY, dtype), np.zeros(groups.rows.size)
        )
        sum_groups(shard, summand, frame, [groups], asked, which, credits)
        found = Sums.zeros(len(shard))
        found.table[:, SCALE], found.table[:, TOTAL] = credits.units[: len(shard)], credits.totals[: len(shard)]
        credited.add(np.arange(len(shard)), found)
    # Each of a pair's points is charged half of its evaluation.
    asked.evaluations[:], credited.evaluations[:] = len(shard) - len(shard) // 2, len(askers) // 2
    return asked, credited


def _every_pair(shard: Shard, frame: Frame, which: np.ndarray) -> list[Groups]:
    fit = DENSE_BYTES // (frame.queries.itemsize * padded(frame.queries.shape[1] - len(EXTRAS)))
    return [every_pair(len(shard), len(which), 64 * min(max(fit // 64, 1), 32))]


def sum_grouped(
    shard: Shard,
    summand: Summand,
    queries: np.ndarray,
    own: np.ndarray,
    tolerance: float,
    grouped: Callable[[Frame, np.ndarray], Iterable[Groups]],
    coding: Coding | None,
    middle: np.ndarray | None = None,
) -> Sums:
    """Send each query the fastest way whose rounding is allowed. `grouped` gives the draws of some of them."""
    directions = shard.points if summand.from_query else shard.vectors
    sums = Sums.zeros(len(queries), 0 if summand.turn is None or directions is None else directions.shape[1])
    if len(queries) == 0:
        return sums
    precision = Precision(shard, summand, queries, own, tolerance, coding, middle)
    for mode in range(CAREFUL + 1):
        which = np.flatnonzero(precision.modes == mode)
        if len(which):
            frame = precision.frame(which, mode)
            sum_groups(shard, summand, frame, grouped(frame, which), sums, which)
            precision.modes[which[lost(sums, tolerance, precision.remoteness)[which]]] = CAREFUL
    return sums
