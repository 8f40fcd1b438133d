"""Evaluate the kernel between queries and blocks of a shard's points, for every method alike.

A method says which blocks each query draws, and with what weight. Each block is read and packed once for all
its queries.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrhbe.compute.tiles import padded
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.draws import Draws, Groups, Segments, by_block, every_pair
from dmrhbe.summation.precision import CAREFUL, Frame, Precision, lost
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import Sums
from dmrhbe.summation.sweeps import sum_groups

DENSE_BYTES = 192 * 1024  # of packed points that an exact sum keeps in cache


def sum_draws(
    shard: Shard,
    summand: Summand,
    queries: np.ndarray,
    own: np.ndarray,
    tolerance: float,
    segments: Segments,
    draws: Draws,
) -> Sums:
    """Σ weight × the block's terms, over each query's draws, with its variance.

    `own` is each query's position to leave out, or -1. `tolerance` is the relative error allowed to rounding.
    """

    def grouped(frame: Frame, which: np.ndarray) -> Groups:
        renumber = np.full(len(queries), -1, np.int32)
        renumber[which] = np.arange(len(which))
        return by_block(segments, draws, renumber)

    return _in_enough_precision(shard, summand, queries, own, tolerance, grouped)


def sum_all(shard: Shard, summand: Summand, queries: np.ndarray, own: np.ndarray, tolerance: float) -> Sums:
    """The exact sum."""

    def grouped(frame: Frame, which: np.ndarray) -> Groups:
        fit = DENSE_BYTES // (frame.queries.itemsize * padded(queries.shape[1]))
        return every_pair(len(shard), len(which), 64 * min(max(fit // 64, 1), 32))

    return _in_enough_precision(shard, summand, queries, own, tolerance, grouped)


def _in_enough_precision(
    shard: Shard,
    summand: Summand,
    queries: np.ndarray,
    own: np.ndarray,
    tolerance: float,
    grouped: Callable[[Frame, np.ndarray], Groups],
) -> Sums:
    """Each query goes the fastest way whose rounding stays within the tolerance."""
    directions = shard.points if summand.from_query else shard.vectors
    sums = Sums.zeros(len(queries), 0 if summand.turn is None or directions is None else directions.shape[1])
    if len(queries) == 0:
        return sums
    precision = Precision(shard, summand, queries, own, tolerance)
    for mode in range(CAREFUL + 1):
        which = np.flatnonzero(precision.modes == mode)
        if len(which):
            frame = precision.frame(which, mode)
            sum_groups(shard, summand, frame, grouped(frame, which), sums, which)
            precision.modes[which[lost(sums, tolerance, precision.remoteness)[which]]] = CAREFUL
    return sums
