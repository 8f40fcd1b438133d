"""All pairs of some points, with each pair evaluated once and credited to both its points.

A point may get its terms in 8-bit codes from points for which those are fine enough, although they are too coarse for
itself. Its sum is then NaN, and must be redone.
"""

from __future__ import annotations

import itertools

import numpy as np

from dmrhbe.summation.coding import Coding
from dmrhbe.summation.evaluate import sum_all, sum_mutually
from dmrhbe.summation.precision import CODED, Precision, may_be_coded, middle_of
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import SCALE, TOTAL, Sums

PIECE_ROWS = 2048  # So many points ask together, which pays for packing the others.
MIN_PIECES = 16  # The pairs within a piece are evaluated twice, so a piece is a small share of the points.
MAX_REDONE_SHARE = 0.1  # If codes are too coarse for more of the points, redoing those would cost what codes save.


def sum_within(band: Shard, with_own: bool, request: Request, part: int, parts: int) -> Sums:
    """Return one of some `parts`, which add up to each point's sum over the others. A piece meets those after it."""
    sums, n, middle = Sums.zeros(len(band)), len(band), middle_of(band.points)
    coding, too_coarse = _coding(band, request, middle)
    for start, stop in _pieces(n, part, parts):
        piece, places = band.run(start, stop), np.arange(start, stop)
        own = np.full(len(piece), -1) if with_own else places - start
        sums.add(places, sum_all(piece, request.summand, piece.points, own.astype(np.int32), request.tolerance, coding))
        if stop < n:
            asked, credited = sum_mutually(band.run(stop, n), request.summand, piece, request.tolerance, coding, middle)
            sums.add(places, asked)
            sums.add(np.arange(stop, n), credited)
    return _spoilt(sums, too_coarse)


def sum_between(askers: Shard, band: Shard, request: Request, part: int, parts: int) -> tuple[Sums, Sums]:
    """As `sum_within`, for two sets of points. Return the sums of each over the other."""
    ours, theirs, middle = Sums.zeros(len(askers)), Sums.zeros(len(band)), middle_of(band.points)
    coding, too_coarse = _coding(band, request, middle)
    for start, stop in _pieces(len(askers), part, parts):
        asked, credited = sum_mutually(
            band, request.summand, askers.run(start, stop), request.tolerance, coding, middle
        )
        ours.add(np.arange(start, stop), asked)
        theirs.add(np.arange(len(band)), credited)
    return ours, _spoilt(theirs, too_coarse)


def _coding(band: Shard, request: Request, middle: np.ndarray) -> tuple[Coding | None, np.ndarray]:
    """Return the coding for this band, if it pays, and the points for which it is too coarse."""
    if request.coding and may_be_coded(request.summand):
        pieces = np.array_split(band.points, -(-len(band) // PIECE_ROWS))
        asked = request.tolerance, request.coding, middle
        modes = [
            Precision(band, request.summand, each, np.full(len(each), -1, np.int32), *asked).modes for each in pieces
        ]
        if len(too_coarse := np.flatnonzero(np.concatenate(modes) != CODED)) <= MAX_REDONE_SHARE * len(band):
            return request.coding, too_coarse
    return None, np.empty(0, int)


def _spoilt(sums: Sums, which: np.ndarray) -> Sums:
    sums.table[which, SCALE], sums.table[which, TOTAL] = 0, np.nan
    return sums


def _pieces(n: int, part: int, parts: int) -> list[tuple[int, int]]:
    """Early pieces have the most work, so they are dealt to the parts back and forth."""
    count = max(MIN_PIECES, -(-n // PIECE_ROWS))
    spans = itertools.pairwise(n * edge // count for edge in range(count + 1))
    turns = itertools.cycle([*range(parts), *reversed(range(parts))])
    return [(start, stop) for (start, stop), turn in zip(spans, turns, strict=False) if turn == part and start < stop]
