"""Carry out the designs of all annuli of one shard: buckets where they say so, exact sums where those are cheaper."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrhbe.compute.caps import CAPS
from dmrhbe.methods.caps.buckets import Tally, needs_float64
from dmrhbe.methods.caps.design import UNIFORM_TRUST, Design
from dmrhbe.methods.caps.geometry import View
from dmrhbe.methods.caps.resolutions import DEPTHS
from dmrhbe.methods.caps.tables import Grove, query_keys
from dmrhbe.methods.chance import derive
from dmrhbe.methods.evaluate import sum_all
from dmrhbe.methods.family import Request
from dmrhbe.methods.precision import lost
from dmrhbe.methods.shard import Shard
from dmrhbe.methods.sums import Sums

PIECE = 6144  # queries whose designs and keys are held at once
COPIED = 1 << 22  # coordinates of an annulus that an exact sum copies at once


def in_pieces(count: int, seed: int, answer: Callable[[slice, int], Sums]) -> Sums:
    """`answer` for a few of `count` queries at a time, each with a seed of its own."""
    step = -(-count // -(-count // PIECE))
    return Sums.join([answer(slice(first, first + step), derive(seed, first)) for first in range(0, count, step)])


def sample(view: View, grove: Grove, designs: list[Design], own: np.ndarray, request: Request, seed: int) -> Sums:
    """An unbiased estimate of the shard's sum."""
    asked = np.max([each.tables for each in designs], axis=0)[:, 1:]
    tables, depths = asked.max(axis=1), ((asked > 0) * DEPTHS[1:]).max(axis=1)
    keys = query_keys(view.directions, grove.vectors, tables, depths)
    for float64 in (True,) if needs_float64(view, request.tolerance) else (False, True):
        tally = Tally(view, own, float64, request.sharing, by_found=True)
        for i, (forest, each) in enumerate(zip(grove.forests, designs, strict=True)):
            tally.weigh_by(each.rates(forest.thinning), UNIFORM_TRUST)
            for t in np.flatnonzero(each.tables.any(axis=0)).tolist():
                tally.read(forest, keys, t, each.tables[:, t], each.share[:, t], derive(seed, i, t))
        sums = tally.sums()
        if not lost(sums, request.tolerance).any():
            break
    sums.evaluations[:] += tables * depths * CAPS

    whole = np.all([each.exact for each in designs], axis=0)
    if len(which := np.flatnonzero(whole)):
        sums.add(which, sum_all(view.shard, view.summand, view.points[which], own[which], request.tolerance))
    for annulus, each in zip(view.geometry.annuli, designs, strict=True):
        if len(which := np.flatnonzero(each.exact & ~whole)):
            for some in np.array_split(
                annulus.members, -(-len(annulus.members) // (COPIED // view.points.shape[1] + 1))
            ):
                place = np.minimum(np.searchsorted(some, own[which]), len(some) - 1)
                left_out = np.where(some[place] == own[which], place, -1).astype(np.int32)
                part = sum_all(_part(view.shard, some), view.summand, view.points[which], left_out, request.tolerance)
                sums.add(which, part)
    return sums


def _part(shard: Shard, positions: np.ndarray) -> Shard:
    weights, vectors = (None if array is None else array[positions] for array in (shard.weights, shard.vectors))
    return Shard(shard.points[positions], shard.rows[positions], weights, vectors)
