"""Measure how often a query's neighbours escape its tables together, down to chances that no trial could show.

Neighbours that lie close to each other collide in the same tables, so their chances of escaping do not multiply.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrhbe.compute.jit import compiled
from dmrhbe.methods.caps.design import MAX_TABLES
from dmrhbe.methods.caps.hashing import ESCAPE_STREAM, Hashing
from dmrhbe.methods.caps.keys import keys_of
from dmrhbe.summation.chance import derive, uniform

WALKS = 64  # A query's chances are the mean of this many random sequences of tables.
MAX_WALK_TABLES = 4 * MAX_TABLES  # A sequence ends here. A design that is still not safe by then is given up.


def escape_chances(
    hashing: Hashing, scale: np.ndarray, queries: np.ndarray, points: np.ndarray, slots: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Return the mean chance that more than `limits` of a query's slots escape all of 1, 2, ... tables.

    A slot is an equal part of a query's sum. `slots` has the shape (queries, at most 64), and names the row of `points`
    that fills each slot, or −1. `limits` has the shape (limits, queries), and the result (limits, tables).
    """
    # A sample of tables stands for all. Its noise errs on the safe side, and asks for about a tenth more tables.
    design = hashing.design.with_tables(MAX_TABLES / hashing.design.cap_tables)
    apart = replace(hashing, seed=derive(hashing.seed, ESCAPE_STREAM), design=design)
    asked = keys_of(apart, scale, queries, np.arange(len(queries))).asked[:, design.annuli : design.tables]
    held = keys_of(apart, scale, points, np.arange(len(points))).held[:, design.annuli : design.tables]
    bits = (slots >= 0).astype(np.uint64) << np.arange(slots.shape[1], dtype=np.uint64)
    chances = np.zeros((len(limits), MAX_WALK_TABLES))
    for query, (keys, rows) in enumerate(zip(asked, slots, strict=True)):
        found = (((held[rows] == keys) & (keys > 0)) * bits[query, :, None]).sum(axis=0)
        for limit, total in zip(limits[:, query], chances, strict=True):
            _walk(found, bits[query].sum(), limit, derive(apart.seed, query), total)
    return chances / (WALKS * len(queries))


@compiled
def _bit_count(word: np.uint64) -> int:
    count = 0
    while word:
        word, count = word & (word - np.uint64(1)), count + 1
    return count


@compiled
def _walk(found: np.ndarray, slots: np.uint64, limit: float, seed: int, chances: np.ndarray) -> None:
    """Add each walk's estimate of the chance to `chances`, by Rosenbluth sampling.

    `found` has a bit mask for each table, of the slots that collide in it. Each step draws only among the tables that
    leave more than `limit` slots missing, and multiplies the walk's weight by the share of such tables.
    """
    moves = np.empty_like(found)
    for walk in range(WALKS if _bit_count(slots) > limit else 0):
        missing, weight, idle, count, moved = slots, 1.0, 0, 0, True
        for step in range(len(chances)):
            if moved:
                idle = count = 0
                for table in found:
                    if not table & missing:
                        idle += 1
                    elif _bit_count(missing & ~table) > limit:
                        moves[count], count = table, count + 1
            weight *= (idle + count) / len(found)
            if weight < 1e-15:
                break
            chances[step] += weight
            drawn = int(uniform(seed, walk * len(chances) + step) * (idle + count))
            moved = drawn < count
            if moved:
                missing &= ~moves[drawn]
