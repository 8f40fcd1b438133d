"""Walk a shard's tree for each query, and draw blocks from the cells at which the walk stops.

The stops partition the shard, and a draw's weight is the exact inverse of its probability. So the estimate is
unbiased however wrong the scores are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute import routing
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.routing import NEED, OWED
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.hashing.chance import mix, uniform
from dmrhbe.hashing.evaluate import Draws
from dmrhbe.hashing.family import Request

EXPAND = 1.5  # blocks owed to a cell, over which its children are worth scoring
SURE = 0.7  # blocks owed, from which a cell is drawn for certain
PILOT_FANS, PILOT_BLOCKS = 7, 6
NEVER = -1e30  # a log2 rate


class Scorer(NamedTuple):
    """`routing.score`, bound to some fans and some queries."""

    tile: int
    fans: np.ndarray
    constants: np.ndarray
    settings: np.ndarray
    queries: np.ndarray
    norms: np.ndarray

    @classmethod
    def of(cls, fans: np.ndarray, request: Request, queries: np.ndarray, norms: np.ndarray) -> Scorer:
        summand = request.summand
        tile = routing.score(summand.radial, summand.compact, summand.term.steps)
        settings = np.array([NEVER, 1, request.caution, 0, summand.support * (1 + 1e-5)], np.float32)
        return cls(tile, fans, summand.term.constants.astype(np.float32), settings, queries, norms)


class Cursor(NamedTuple):
    """A tree's links, and room for draws."""

    child: np.ndarray
    first_key: np.ndarray
    lanes: np.ndarray  # cells in use, a fan
    draws: Draws
    room: int  # draws after which no further query is begun
    seed: int
    sharing: int


@compiled
def rough_exp2(x: float) -> float:
    """Within 7%, and cheap enough to vectorise."""
    return np.int32((min(max(x, np.float32(-120)), np.float32(120)) + np.float32(127)) * np.float32(1 << 23)).view(  # type: ignore[return-value]
        np.float32
    )


@compiled
def walk(
    scorer: Scorer, cursor: Cursor, first: int, log_rates: np.ndarray, least: np.ndarray, counts: np.ndarray
) -> tuple[int, int]:
    """Draw for the queries from `first` on, each at its own rate. Returns the next query and the number of draws."""
    tile, fans, constants, settings, queries, norms = scorer
    child, first_key, lanes, (queries_out, segments, keys, weights, chances), room, seed, sharing = cursor
    d, ids, scores = queries.shape[1], np.zeros(len(fans), np.int32), np.empty((BLOCK, 3, BLOCK), np.float32)
    query, drawn = first, 0
    while query < len(queries) and drawn < room:
        settings[0], settings[1], settings[3] = log_rates[query], least[query], norms[query]
        # Systematic sampling: thin cells lie end to end, and one is drawn at every whole number.
        position, shared = uniform(seed, 2 * query), mix(seed, 2 * (query // sharing) + 1)
        done, known = 0, 1
        while done < known:
            n = min(known - done, BLOCK)
            invoke(tile, (d, fans, address(ids, done), n, address(queries, query * d), settings, constants, scores))
            for i in range(n):
                fan = ids[done + i]
                counts[query] += lanes[fan]
                for lane in range(lanes[fan]):
                    owed, cell = scores[i, OWED, lane], fan * BLOCK + lane
                    if owed < SURE:
                        position += owed
                        if position < 1:
                            continue
                        position -= 1
                    elif owed > EXPAND and child[cell]:
                        ids[known] = child[cell]
                        known += 1
                        continue
                    blocks, chance = first_key[cell + 1] - first_key[cell], owed if owed < SURE else np.float32(1)
                    take = min(blocks, max(1, int(owed + 0.6)))
                    block, weight = ((mix(shared, cell) >> 31) * blocks) >> 32, blocks / (take * chance)
                    for _ in range(take):
                        queries_out[drawn], segments[drawn], keys[drawn] = query - first, cell, first_key[cell] + block
                        weights[drawn], chances[drawn] = weight, chance
                        block, drawn = block + 1 if block + 1 < blocks else 0, drawn + 1
            done += n
        query += 1
    return query, drawn


@compiled
def scout(
    scorer: Scorer, cursor: Cursor, first: int, log_needs: np.ndarray, best: np.ndarray, counts: np.ndarray
) -> tuple[int, int]:
    """The pilot's walk, which knows no rate: open the neediest cells, and share a few blocks among the rest by need.

    Also writes each query's total need, and the last cell that it opened.
    """
    tile, fans, constants, settings, queries, norms = scorer
    child, first_key, lanes, (queries_out, segments, keys, weights, chances), room, seed, _ = cursor
    d, ids, scores = queries.shape[1], np.zeros(PILOT_FANS, np.int32), np.empty((3, BLOCK), np.float32)
    needs, closed = np.empty(PILOT_FANS * BLOCK, np.float32), np.empty(PILOT_FANS * BLOCK, np.float32)
    query, drawn = first, 0
    while query < len(queries) and drawn < room:
        settings[3], known = norms[query], 0
        while True:
            invoke(tile, (d, fans, address(ids, known), 1, address(queries, query * d), settings, constants, scores))
            counts[query] += lanes[ids[known]]
            for lane in range(BLOCK):
                need = max(scores[NEED, lane], np.float32(NEVER))
                needs[known * BLOCK + lane] = need
                closed[known * BLOCK + lane] = need if child[ids[known] * BLOCK + lane] else NEVER
            known += 1
            top, where = np.float32(NEVER), -1
            for at in range(known * BLOCK if known < PILOT_FANS else 0):
                if closed[at] > top:
                    top, where = closed[at], at
            if where < 0:
                break
            needs[where] = closed[where] = NEVER
            ids[known] = child[ids[where // BLOCK] * BLOCK + where % BLOCK]

        top, where, total = np.float32(NEVER), 0, np.float32(0)
        for at in range(known * BLOCK):
            if needs[at] > top:
                top, where = needs[at], at
        for at in range(known * BLOCK):
            needs[at] = rough_exp2(needs[at] - top) if needs[at] > NEVER else 0
            total += needs[at]
        best[query], log_needs[query] = ids[where // BLOCK] * BLOCK + where % BLOCK, top + np.log2(total)
        position, rate = uniform(seed, 2 * query), np.float32(PILOT_BLOCKS) / total
        for at in range(known * BLOCK if total > 0 else 0):
            owed = needs[at] * rate
            if owed < SURE:
                position += owed
                if position < 1:
                    continue
                position -= 1
            cell = ids[at // BLOCK] * BLOCK + at % BLOCK
            blocks, chance = first_key[cell + 1] - first_key[cell], owed if owed < SURE else np.float32(1)
            take = min(blocks, max(1, int(owed + 0.6)))
            block, weight = ((mix(seed, 2 * cell + 1) >> 31) * blocks) >> 32, blocks / (take * chance)
            for _ in range(take):
                queries_out[drawn], segments[drawn], keys[drawn] = query - first, cell, first_key[cell] + block
                weights[drawn], chances[drawn] = weight, chance
                block, drawn = block + 1 if block + 1 < blocks else 0, drawn + 1
        query += 1
    return query, drawn
