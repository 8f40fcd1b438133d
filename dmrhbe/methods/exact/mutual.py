"""All pairs of some points, with each pair evaluated once and credited to both its points."""

from __future__ import annotations

import itertools

import numpy as np

from dmrhbe.summation.evaluate import sum_all, sum_mutually
from dmrhbe.summation.precision import middle_of
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import Sums

PIECE_ROWS = 2048  # So many points ask together, which pays for packing the others.
MIN_PIECES = 16  # The pairs within a piece are evaluated twice, so a piece is a small share of the points.


def sum_within(band: Shard, with_own: bool, request: Request, part: int, parts: int) -> Sums:
    """Return one of some `parts`, which add up to each point's sum over the others. A piece meets those after it."""
    sums, n = Sums.zeros(len(band)), len(band)
    for start, stop in _pieces(n, part, parts):
        piece, places = band.run(start, stop), np.arange(start, stop)
        own = np.full(len(piece), -1) if with_own else places - start
        sums.add(places, sum_all(piece, request.summand, piece.points, own.astype(np.int32), request.tolerance))
        if stop < n:
            asked, credited = sum_mutually(
                band.run(stop, n), request.summand, piece, request.tolerance, None, middle_of(band.points)
            )
            sums.add(places, asked)
            sums.add(np.arange(stop, n), credited)
    return sums


def sum_between(askers: Shard, band: Shard, request: Request, part: int, parts: int) -> tuple[Sums, Sums]:
    """As `sum_within`, for two sets of points. Return the sums of each over the other."""
    ours, theirs = Sums.zeros(len(askers)), Sums.zeros(len(band))
    for start, stop in _pieces(len(askers), part, parts):
        asked, credited = sum_mutually(
            band, request.summand, askers.run(start, stop), request.tolerance, None, middle_of(band.points)
        )
        ours.add(np.arange(start, stop), asked)
        theirs.add(np.arange(len(band)), credited)
    return ours, theirs


def _pieces(n: int, part: int, parts: int) -> list[tuple[int, int]]:
    """Early pieces have the most work, so they are dealt to the parts back and forth."""
    count = max(MIN_PIECES, -(-n // PIECE_ROWS))
    spans = itertools.pairwise(n * edge // count for edge in range(count + 1))
    turns = itertools.cycle([*range(parts), *reversed(range(parts))])
    return [(start, stop) for (start, stop), turn in zip(spans, turns, strict=False) if turn == part and start < stop]
