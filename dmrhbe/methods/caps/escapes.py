"""Measure how often a query's neighbours escape its tables together, down to chances that no trial could show.

Neighbours that lie close to each other collide in the same tables, so their chances of escaping do not multiply.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dmrhbe.compute.jit import compiled
from dmrhbe.methods.caps.hashing import Hashing
from dmrhbe.methods.caps.keys import keys_of
from dmrhbe.summation.chance import derive, uniform

TABLES = 512  # that stand for all tables. Their noise errs on the safe side, by about a tenth of the tables.
WALKS = 64  # for each query


def escape_chances(
    hashing: Hashing, scale: np.ndarray, queries: np.ndarray, points: np.ndarray, slots: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """The mean chance that over `limits` of a query's slots escape 1, 2, ... tables, as (limits, tables).

    `slots` is (queries, at most 64): rows of `points`, or −1. `limits` is (limits, queries).
    """
    design = hashing.design.with_tables(TABLES / hashing.design.cap_tables)
    apart = replace(hashing, seed=derive(hashing.seed, 8), design=design)
    asked = keys_of(apart, scale, queries, np.arange(len(queries))).asked[:, design.annuli : design.tables]
    held = keys_of(apart, scale, points, np.arange(len(points))).held[:, design.annuli : design.tables]
    bits = (slots >= 0).astype(np.uint64) << np.arange(slots.shape[1], dtype=np.uint64)
    chances = np.zeros((len(limits), 4 * TABLES))
    for query, (keys, rows) in enumerate(zip(asked, slots, strict=True)):
        found = (((held[rows] == keys) & (keys > 0)) * bits[query, :, None]).sum(axis=0)
        for limit, total in zip(limits[:, query], chances, strict=True):
            _walk(found, bits[query].sum(), limit, derive(apart.seed, query), total)
    return chances / (WALKS * len(queries))


@compiled
def _ones(word: np.uint64) -> int:
    count = 0
    while word:
        word, count = word & (word - np.uint64(1)), count + 1
    return count


@compiled
def _walk(found: np.ndarray, slots: np.uint64, limit: float, seed: int, chances: np.ndarray) -> None:
    """Rosenbluth sampling: draw only tables that leave enough slots missing, and weigh by the share of those."""
    moves = np.empty_like(found)
    for walk in range(WALKS if _ones(slots) > limit else 0):
        missing, weight, idle, count, moved = slots, 1.0, 0, 0, True
        for step in range(len(chances)):
            if moved:
                idle = count = 0
                for table in found:
                    if not table & missing:
                        idle += 1
                    elif _ones(missing & ~table) > limit:
                        moves[count], count = table, count + 1
            weight *= (idle + count) / len(found)
            if weight < 1e-15:
                break
            chances[step] += weight
            drawn = int(uniform(seed, walk * len(chances) + step) * (idle + count))
            moved = drawn < count
            if moved:
                missing &= ~moves[drawn]
