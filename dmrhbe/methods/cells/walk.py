"""Walk a shard's tree for each query, and draw blocks from the cells at which the walk stops.

The stops partition the shard, and a draw's weight is the exact inverse of its probability. So the estimate is
unbiased however wrong the scores are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe import numbers

from dmrhbe.compute import routing
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.routing import NORM, PAIRS, POSITION, WHOLE
from dmrhbe.compute.scores import Model
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.chance import mix
from dmrhbe.methods.draws import Draws
from dmrhbe.methods.family import Request
from dmrhbe.methods.kmeans import DEEPEST, framed
from dmrhbe.methods.shard import frozen

MODEL = Model()
WARY = Model(caution=1.3, square=0.13, lone=5.3)  # wider and heavier tails, for queries that may lie off the data
NEVER = -1e30  # a log2 rate or need
SURE = MODEL.sure
trailing_zeros: Any = numbers.trailing_zeros


class Scorer(NamedTuple):
    """A tile of `compute.routing`, and its arguments from `fans` to `constants`."""

    tile: int
    fans: np.ndarray
    queries: np.ndarray
    states: np.ndarray
    constants: np.ndarray

    @classmethod
    def of(
        cls, tile: Callable[..., int], fans: np.ndarray, origin: np.ndarray, points: np.ndarray, request: Request
    ) -> Scorer:
        """For these queries, and fans whose centres are measured from `origin`."""
        summand, states = request.summand, np.zeros((len(points), routing.STATE), np.float32)
        queries, norms = framed(points, origin, summand.scale, reuse=True)
        model = (WARY if request.wary else MODEL).at(request.effort)._replace(vector=summand.turn is not None)
        states[:, NORM], states[:, routing.UNIT] = norms, summand.unit
        entry = tile(summand.radial, summand.compact, summand.term.steps, model)
        return cls(entry, frozen(fans), queries, states, summand.term.constants.astype(np.float32))


class Cursor(NamedTuple):
    """A tree's links, and room for draws: twice what a call should fill, and all that one query can draw."""

    child: np.ndarray
    first_key: np.ndarray
    lanes: np.ndarray
    draws: Draws
    room: int
    seed: int
    sharing: int
    party: np.ndarray  # one entry, kept between calls: how many queries walk together


@compiled
def rough_exp2(x: np.float32) -> np.float32:
    """Within 7%, for x ≤ 0, and cheap enough to vectorise."""
    clipped = x if x > np.float32(-120) else np.float32(-120)
    return np.int32((clipped + np.float32(127)) * np.float32(1 << 23)).view(np.float32)


@compiled
def first_block(seed: int, cell: int, blocks: int) -> int:
    return ((mix(seed, cell) >> 31) * blocks) >> 32


@compiled
def walk(scorer: Scorer, cursor: Cursor, first: int, counts: np.ndarray) -> tuple[int, int]:
    """Draw for the queries from `first` on, each at its own rate. Returns the next query and the number of draws.

    A party of neighbouring queries walks together, depth first, so that each fan is read once for all who open it.
    """
    tile, fans, queries, states, constants = scorer
    child, first_key, lanes, (queries_out, segments, keys, weights, chances), room, seed, sharing, party = cursor
    d, most, positions = queries.shape[1], max(PAIRS, min(512, 65536 // queries.shape[1])), states.view(np.int32)
    members = np.empty(((DEEPEST + 1) * BLOCK, most), np.int32)  # of the party, in a list for each depth and lane
    waiting, sizes = np.empty((len(members), 2), np.int32), np.empty(len(members), np.int64)
    owed, masks, shared = np.empty((PAIRS, BLOCK), np.float32), np.empty(PAIRS, np.uint32), np.empty(most, np.int64)
    begin, drawn = first, 0
    while begin < len(queries) and drawn < room:
        size, before, spent = min(party[0], most, len(queries) - begin), drawn, np.zeros(most, np.int64)
        for i in range(size):
            members[0, i], shared[i] = begin + i, mix(seed, 2 * ((begin + i) // sharing) + 1)
            positions[begin + i, POSITION] = mix(seed, 2 * (begin + i)) & (WHOLE - 1)
        waiting[0, 0], waiting[0, 1], sizes[0], top = 0, 0, size, 1
        while top and drawn >= 0:
            top -= 1
            fan, row = waiting[top, 0], waiting[top, 1]
            below = (row // BLOCK + 1) * BLOCK
            sizes[below : below + BLOCK] = 0
            for at in range(0, sizes[row], PAIRS):
                n, ids = min(PAIRS, sizes[row] - at), address(members, row * most + at)
                invoke(tile, (d, n, address(waiting, 2 * top), ids, fans, queries, states, constants, owed, masks))
                for i in range(n):
                    query, bits = members[row, at + i], np.int64(masks[i] >> BLOCK)
                    spent[query - begin] += lanes[fan]
                    while bits:
                        into, bits = below + trailing_zeros(bits), bits & (bits - 1)
                        members[into, sizes[into]] = query
                        sizes[into] += 1
                    bits = np.int64(masks[i] & 0xFFFF)
                    while bits and drawn >= 0:
                        lane, bits = trailing_zeros(bits), bits & (bits - 1)
                        cell, due = fan * BLOCK + lane, owed[i, lane]
                        blocks, take = first_key[cell + 1] - first_key[cell], max(1, int(due + 0.6))
                        chance = due if due < np.float32(SURE) else np.float32(1)
                        if drawn + take > len(keys):
                            drawn = -1
                            break
                        block, weight = first_block(shared[query - begin], cell, blocks), blocks / (take * chance)
                        for _ in range(take):
                            queries_out[drawn], segments[drawn] = query - first, cell
                            keys[drawn], weights[drawn], chances[drawn] = first_key[cell] + block, weight, chance
                            block, drawn = block + 1 if block + 1 < blocks else 0, drawn + 1
            for lane in range(BLOCK):
                if sizes[below + lane]:
                    waiting[top, 0], waiting[top, 1], top = child[fan * BLOCK + lane], below + lane, top + 1
        if drawn < 0:  # out of room: the same draws again, for a smaller party
            drawn, party[0] = before, max(1, size // 4)
            if before:
                break
        else:
            for i in range(size):
                counts[begin + i] += spent[i]
            begin, party[0] = begin + size, max(1, min(4 * party[0], most, size * room // (2 * (drawn - before) + 1)))
    return begin, drawn
