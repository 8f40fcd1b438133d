"""Walk a shard's tree for each query, and draw blocks from the cells at which the walk stops.

The stops partition the shard, and a draw's weight is the exact inverse of its probability. So the estimate is
unbiased however wrong the scores are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from dmrhbe.compute import routing
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.routing import NORM, PAIRS, POSITION, WHOLE
from dmrhbe.compute.scores import Model
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.hashing.chance import mix, uniform
from dmrhbe.hashing.draws import Draws
from dmrhbe.hashing.family import Request
from dmrhbe.hashing.kmeans import DEEPEST

MODEL = Model()
PILOT_FANS, PILOT_BLOCKS = 8, 9  # the first is a power of two
NEVER = -1e30  # a log2 rate or need
SURE = MODEL.sure


class Scorer(NamedTuple):
    """A tile of `compute.routing`, and its arguments from `fans` to `constants`."""

    tile: int
    fans: np.ndarray
    queries: np.ndarray
    states: np.ndarray
    constants: np.ndarray

    @classmethod
    def of(
        cls, fans: np.ndarray, request: Request, queries: np.ndarray, norms: np.ndarray, shared: bool | None
    ) -> Scorer:
        """With `routing.needs`; or, if `shared` is None, with `routing.picks`."""
        summand, states = request.summand, np.zeros((len(queries), routing.STATE), np.float32)
        model = MODEL._replace(caution=request.caution, vector=summand.turn is not None)
        shape = (summand.radial, summand.compact, summand.term.steps, model)
        states[:, NORM] = norms
        tile = routing.picks(*shape) if shared is None else routing.needs(*shape, shared)
        return cls(tile, fans, queries, states, summand.term.constants.astype(np.float32))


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
def _first_block(seed: int, cell: int, blocks: int) -> int:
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
                        blocks, chance = (
                            first_key[cell + 1] - first_key[cell],
                            due if due < np.float32(SURE) else np.float32(1),
                        )
                        take = max(1, int(due + 0.6))
                        if drawn + take > len(keys):
                            drawn = -1
                            break
                        block, weight = _first_block(shared[query - begin], cell, blocks), blocks / (take * chance)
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


@compiled
def scout(
    scorer: Scorer, cursor: Cursor, first: int, counts: np.ndarray, log_needs: np.ndarray, best: np.ndarray
) -> tuple[int, int]:
    """The pilot's walk, which knows no rate: open the neediest cells, and share a few blocks among the rest by need.

    Also writes each query's total need, and its own leaf: the end of the path by nearest centres, which it opens first.
    Queries take each step together, to hide its latency.
    """
    tile, fans, queries, states, constants = scorer
    child, first_key, lanes, (queries_out, segments, keys, weights, chances), room, seed, _, _ = cursor
    d, fan_ids, query_ids = queries.shape[1], np.empty(PAIRS, np.int32), np.empty(PAIRS, np.int32)
    opened, known, found = (
        np.empty((PAIRS, PILOT_FANS), np.int32),
        np.empty(PAIRS, np.int64),
        np.empty((PAIRS, 2 * BLOCK), np.float32),
    )
    needs, ranks = np.empty((PAIRS, PILOT_FANS * BLOCK), np.float32), np.empty((2, PAIRS, PILOT_FANS * BLOCK), np.int32)
    bits, places, lowest = found.view(np.int32), np.int32(PILOT_FANS * BLOCK - 1), np.int32(-(1 << 31))
    begin, drawn = first, 0
    while begin < len(queries) and drawn < room:
        size = n = min(PAIRS, len(queries) - begin)
        needs[:size], ranks[:, :size] = -np.inf, lowest
        for i in range(size):
            fan_ids[i], query_ids[i], best[begin + i] = 0, begin + i, -1
        for step in range(PILOT_FANS):
            if n:
                invoke(tile, (d, n, fan_ids, query_ids, fans, queries, states, constants, found))
            going = 0
            for pair in range(n):
                fan, i = fan_ids[pair], query_ids[pair] - begin
                opened[i, step], known[i] = fan, step + 1
                counts[begin + i] += lanes[fan]
                for lane in range(BLOCK):
                    # An integer that orders as the need does, and carries its place in the lowest bits.
                    rank = np.int32((bits[pair, lane] ^ ((bits[pair, lane] >> 31) & 0x7FFFFFFF)) & ~places)
                    needs[i, step * BLOCK + lane] = found[pair, lane]
                    ranks[0, i, step * BLOCK + lane] = rank | (step * BLOCK + lane)
                    live = (child[fan * BLOCK + lane] > 0) & (found[pair, lane] > NEVER)
                    ranks[1, i, step * BLOCK + lane] = rank | (step * BLOCK + lane) if live else lowest
                top = lowest
                for at in range(PILOT_FANS * BLOCK):
                    top = max(top, ranks[1, i, at])
                if step == 0 or (best[begin + i] >= 0 and child[best[begin + i]] == fan):
                    for lane in range(BLOCK):
                        if found[pair, BLOCK + lane] > 0:
                            best[begin + i] = fan * BLOCK + lane
                            top = ranks[1, i, step * BLOCK + lane] if child[fan * BLOCK + lane] else top
                if top > lowest and step + 1 < PILOT_FANS:
                    at = top & places
                    needs[i, at], ranks[0, i, at], ranks[1, i, at] = -np.inf, lowest, lowest
                    fan_ids[going], query_ids[going] = child[opened[i, at // BLOCK] * BLOCK + at % BLOCK], begin + i
                    going += 1
            n = going

        for i in range(size):
            query, top, total = begin + i, lowest, np.float32(0)
            for at in range(PILOT_FANS * BLOCK):
                top = max(top, ranks[0, i, at])
            highest = needs[i, top & places]
            if best[query] < 0:
                best[query] = opened[i, (top & places) // BLOCK] * BLOCK + top % BLOCK
            for at in range(PILOT_FANS * BLOCK):
                needs[i, at] = rough_exp2(needs[i, at] - highest) if needs[i, at] > NEVER else 0
                total += needs[i, at]
            log_needs[query], rate = highest + np.log2(total), np.float32(PILOT_BLOCKS) / total
            position = np.float32(uniform(seed, 2 * query))
            for at in range(known[i] * BLOCK if total > 0 else 0):
                due = needs[i, at] * rate
                position += min(due, np.float32(1))
                if position >= 1 and due > 0:
                    cell, position = opened[i, at // BLOCK] * BLOCK + at % BLOCK, position - np.float32(1)
                    blocks, chance = first_key[cell + 1] - first_key[cell], min(due, np.float32(1))
                    take = min(blocks, max(1, int(due + 0.6)))
                    block, weight = _first_block(seed + 1, cell, blocks), blocks / (take * chance)
                    for _ in range(take):
                        queries_out[drawn], segments[drawn], keys[drawn] = query - first, cell, first_key[cell] + block
                        weights[drawn], chances[drawn] = weight, chance
                        block, drawn = block + 1 if block + 1 < blocks else 0, drawn + 1
        begin += size
    return begin, drawn
