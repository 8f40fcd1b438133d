"""The pilot's walk, which knows no rate yet: open the neediest cells, and share a few blocks among the rest by need."""

from __future__ import annotations

import numpy as np

from dmrhbe.compute.jit import compiled, invoke
from dmrhbe.compute.routing import PAIRS
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.cells.walk import NEVER, Cursor, Scorer, first_block, rough_exp2
from dmrhbe.methods.chance import uniform

FANS, BLOCKS = 7, 9  # that a query opens, and draws
RECENT = 4  # leaders that a point may follow
CELLS = 128  # a power of two, with room for those fans
SHUT = np.int32(-(1 << 31))  # under every rank
at = np.uint64  # an unsigned index needs no wrapping, which lets its loop vectorise


@compiled
def lead(points: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The points that lead, and which of them each point follows: one of the last few, if it is within the radius."""
    leaders, follows, count = np.empty(len(points), np.int64), np.empty(len(points), np.int64), 0
    for i in range(len(points)):
        follows[i] = count
        for k in range(count - 1, max(count - 1 - RECENT, -1), -1):
            gap2, other = np.float32(0), leaders[k]
            for j in range(points.shape[1]):
                gap2 += (points[i, j] - points[other, j]) * (points[i, j] - points[other, j])
            if gap2 < radius * radius:
                follows[i] = k
            if gap2 < radius * radius or gap2 > 9 * radius * radius:  # the others are no nearer, most likely
                break
        if follows[i] == count:
            leaders[count], count = i, count + 1
    return leaders[:count], follows


@compiled
def _rank(bits: np.int32, place: int) -> np.int32:
    """An integer that orders as the float with these bits does, and carries a place in its lowest bits."""
    return np.int32((bits ^ ((bits >> 31) & 0x7FFFFFFF)) & -CELLS | place)


@compiled
def scout(
    scorer: Scorer, cursor: Cursor, first: int, counts: np.ndarray, log_needs: np.ndarray, own: np.ndarray
) -> tuple[int, int]:
    """Draw for the queries from `first` on. Returns the next query and the number of draws.

    Also writes each query's total need, and its own leaf: the end of the path by nearest centres, which it opens first.
    Queries take each step together, to hide its latency.
    """
    tile, fans, queries, states, constants = scorer
    child, first_key, lanes, (queries_out, segments, keys, weights, chances), room, seed, _, _ = cursor
    fan_ids, query_ids, opened = np.empty(PAIRS, np.int32), np.empty(PAIRS, np.int32), np.empty((PAIRS, FANS), np.int32)
    found, needs = np.empty(2 * PAIRS * BLOCK, np.float32), np.empty(PAIRS * CELLS, np.float32)
    ranks, found_bits, need_bits = np.empty(PAIRS * CELLS, np.int32), found.view(np.int32), needs.view(np.int32)
    begin, drawn = first, 0
    while begin < len(queries) and drawn < room:
        size = n = min(PAIRS, len(queries) - begin)
        for i in range(size):
            fan_ids[i], query_ids[i], own[begin + i] = 0, begin + i, -1
        for place in range(size * CELLS):
            needs[at(place)], ranks[at(place)] = -np.inf, SHUT
        for step in range(FANS):
            if n:
                invoke(tile, (queries.shape[1], n, fan_ids, query_ids, fans, queries, states, constants, found))
            going = 0
            for pair in range(n):
                fan, query = fan_ids[pair], query_ids[pair]
                base, nearest, top = (query - begin) * CELLS, np.int32(-1), SHUT
                opened[query - begin, step], counts[query] = fan, counts[query] + lanes[fan]
                for lane in range(BLOCK):
                    need, place = found[at(pair * BLOCK + lane)], step * BLOCK + lane
                    live = (child[at(fan * BLOCK + lane)] > 0) & (need > np.float32(NEVER))
                    needs[at(base + place)] = need
                    ranks[at(base + place)] = _rank(found_bits[at(pair * BLOCK + lane)], place) if live else SHUT
                if step == 0 or (own[query] >= 0 and child[own[query]] == fan):
                    for lane in range(BLOCK):
                        nearest = np.int32(lane) if found[at((PAIRS + pair) * BLOCK + lane)] > 0 else nearest
                    if nearest >= 0:
                        own[query], top = fan * BLOCK + nearest, ranks[base + step * BLOCK + nearest]
                for place in range(CELLS if top == SHUT else 0):
                    top = max(top, ranks[at(base + place)])
                if top > SHUT and step + 1 < FANS:
                    place = int(top) & (CELLS - 1)
                    needs[base + place], ranks[base + place] = -np.inf, SHUT
                    fan_ids[going] = child[opened[query - begin, place // BLOCK] * BLOCK + place % BLOCK]
                    query_ids[going], going = query, going + 1
            n = going

        for query in range(begin, begin + size):
            base, top, total = (query - begin) * CELLS, SHUT, np.float32(0)
            for place in range(CELLS):
                top = max(top, _rank(need_bits[at(base + place)], place))
            highest = needs[base + (top & (CELLS - 1))]
            if own[query] < 0:
                place = int(top) & (CELLS - 1) if highest > NEVER else 0
                own[query] = opened[query - begin, place // BLOCK] * BLOCK + place % BLOCK
            for place in range(CELLS):
                need = needs[at(base + place)]
                needs[at(base + place)] = need = rough_exp2(need - highest) if need > NEVER else np.float32(0)
                total += need
            log_needs[query], rate = highest + np.log2(total), np.float32(BLOCKS) / total
            position, due = np.float32(uniform(seed, 2 * query)), np.float32(1)
            for place in range(FANS * BLOCK if total > 0 else 0):
                owed = needs[at(base + place)] * rate
                chance = min(owed, np.float32(1))
                position += chance
                if position >= due and owed > 0:
                    cell, due = opened[query - begin, place // BLOCK] * BLOCK + place % BLOCK, due + np.float32(1)
                    blocks = first_key[cell + 1] - first_key[cell]
                    take = min(blocks, max(1, int(owed + 0.6)))
                    block, weight = first_block(seed + 1, cell, blocks), blocks / (take * chance)
                    for _ in range(take):
                        queries_out[drawn], segments[drawn], keys[drawn] = query - first, cell, first_key[cell] + block
                        weights[drawn], chances[drawn] = weight, chance
                        block, drawn = block + 1 if block + 1 < blocks else 0, drawn + 1
        begin += size
    return begin, drawn
