"""Turn the queries' rates into panels, each with all the queries that drew it.

The cells are taken in turn, so the draws come out by panel and need no sorting. In a cell that owes a query less than a
panel, the query gets one by chance. Those chances are systematic over the cells, which fixes the number of such draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.promise import WHOLE_RATE
from dmrhbe.compute.jit import borrowing, inlined
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tiles import SLACK
from dmrhbe.methods.ivf.rates import LEVELS_PER_OCTAVE
from dmrhbe.methods.ivf.tables import IvfTables
from dmrhbe.summation.chance import mix, seeds_from
from dmrhbe.summation.draws import Groups
from dmrhbe.summation.shard import frozen

MAX_RUN = 64  # A larger cell is drawn from in runs of so many panels, which bounds the room for a run's draws.
ROUND_DRAWS = 1 << 16  # About so many draws are listed and then swept, while they are in the cache.
ROUND_PANELS = 4096  # A round has at most so many panels.
CERTAIN = 1 << 30  # Chances are whole numbers, of which this is 1.
ONE = 127 << 23  # These are the bits of 1 in float32. Taking a level from them gives its rate.
LEVEL = (1 << 23) // LEVELS_PER_OCTAVE


def own_cells(tables: IvfTables, homes: np.ndarray) -> Groups:
    """Each query takes all the panels of its cell in `homes`."""
    order = np.argsort(homes, kind="stable")
    cells, begins, counts = np.unique(homes[order], return_index=True, return_counts=True)
    sizes = np.diff(tables.firsts)[cells]
    panels = np.arange(sizes.sum()) + np.repeat(tables.firsts[cells] - (np.cumsum(sizes) - sizes), sizes)
    draws = np.ones((len(homes) + SLACK, 3), np.float32).view(np.int32)
    draws[:, 0] = np.append(order, np.zeros(SLACK))
    begin, end = (np.repeat(each, sizes).astype(np.int32) for each in (begins, begins + counts))
    return Groups(*tables.rows_of(panels), begin, end, draws)


class _Queries(NamedTuple):
    """The state of the queries as they go through the cells."""

    levels: np.ndarray  # (rows, words) int32: four levels to a word
    which: np.ndarray  # These are the queries' rows in `levels`.
    skipped: np.ndarray  # Each has summed this cell of the shard already, or it is −1.
    due: np.ndarray  # The chances so far add up to this, beyond the draws that they gave.
    word: np.ndarray  # This and the rest are for the cell at hand.
    bits: np.ndarray
    rates: np.ndarray  # These are `bits` as float32.
    hit: np.ndarray
    takers: np.ndarray  # (queries + 1, 5) int32: a draw, the first panel that it takes, and their number
    factors: np.ndarray  # These are `takers` as float32.


class _Round(NamedTuple):
    panels: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    draws: np.ndarray
    free: np.ndarray  # For each panel of a run, this is where its next draw goes.


def other_cells(
    tables: IvfTables, levels: np.ndarray, which: np.ndarray, skipped: np.ndarray, seed: int
) -> Iterator[Groups]:
    """Yield the draws of the queries `which` in rounds, each of which overwrites the one before."""
    m = len(which)
    word, bits, hit = np.empty((3, m), np.int32)
    takers, due = np.empty((m + 1, 5), np.int32), (seeds_from(seed, -1 - which) % CERTAIN).astype(np.int32)
    state = word, bits, bits.view(np.float32), hit, takers, takers.view(np.float32)
    queries = _Queries(frozen(levels.view(np.int32)), which, skipped[which], due, *state)
    draws = workspace("draws", (ROUND_DRAWS + MAX_RUN * m + SLACK, 3), np.int32)
    panels, begin, end = np.empty((3, ROUND_PANELS), np.int32)
    listed, panel = _Round(panels, begin, end, draws, np.empty(2 * MAX_RUN + 1, np.int32)), 0
    while panel < tables.firsts[-1]:
        panel, count = _list_round(frozen(tables.firsts), panel, queries, listed, seed)
        yield Groups(*tables.rows_of(panels[:count]), begin[:count], end[:count], draws)


@borrowing
def _list_round(firsts: np.ndarray, panel: int, queries: _Queries, listed: _Round, seed: int) -> tuple[int, int]:
    """List the draws from this panel on, until the round is full. Return the next panel, and how many were drawn."""
    cell, loaded, used, count = 0, -1, 0, 0
    while panel < firsts[-1] and used < ROUND_DRAWS and count + MAX_RUN <= ROUND_PANELS:
        while firsts[cell + 1] <= panel:
            cell += 1
        if cell // 4 != loaded:
            loaded = cell // 4
            for i in range(len(queries.which)):
                queries.word[i] = queries.levels[np.uint64(queries.which[i]), np.uint64(loaded)]
        size = min(firsts[cell + 1] - panel, MAX_RUN)
        takers = _find_takers(queries, cell, size)
        _choose_panels(queries, takers, size, mix(seed, panel), listed.free)
        for j in range(size):
            draws, listed.free[j] = listed.free[j] + listed.free[size + j], used
            listed.panels[count], listed.begin[count], listed.end[count] = panel + j, used, used + draws
            used, count = used + draws, count + (draws > 0)
        _place(queries.takers, takers, size, listed.free, listed.draws)
        panel += size
    for i in range(used, used + SLACK):
        listed.draws[i, 0] = 0
    return panel, count


@inlined
def _chance(rate: np.float32, size: int) -> np.int32:
    return np.int32(min(rate * np.float32(size), np.float32(1)) * np.float32(CERTAIN))


@inlined
def _find_takers(queries: _Queries, cell: int, size: int) -> int:
    """List the queries that draw from a run of so many panels. No loop here has a branch."""
    word, bits, rates, skipped, due, hit = (
        queries.word,
        queries.bits,
        queries.rates,
        queries.skipped,
        queries.due,
        queries.hit,
    )
    shift, number = np.int32(8 * (cell % 4)), np.int32(cell)
    for i in range(len(word)):
        bits[i] = 0 if skipped[i] == number else ONE - (word[i] >> shift & 0xFF) * LEVEL
    for i in range(len(word)):
        total = np.int32(due[i] + _chance(rates[i], size))
        hit[i], due[i] = total >= CERTAIN, total & (CERTAIN - 1)
    count = np.uint32(0)
    for i in range(len(word)):
        queries.takers[count, 0] = i
        count = np.uint32(count + np.uint32(hit[i]))
    return np.int64(count)  # type: ignore[return-value]


@inlined
def _choose_panels(queries: _Queries, count: int, size: int, seed: int, drawn: np.ndarray) -> None:
    """Each taker gets some panels from a random start, round the end. Count them in `drawn`, on twice the run."""
    for j in range(2 * size + 1):
        drawn[j] = 0
    for i in range(count):
        query = np.uint32(queries.takers[i, 0])
        rate = queries.rates[query]
        chance = np.float32(_chance(rate, size)) * np.float32(1 / CERTAIN)
        taken = size if rate > WHOLE_RATE else np.int64(np.ceil(rate * np.float32(size)))
        start = (mix(seed, queries.which[query]) >> 31) * size >> 32
        queries.factors[i, 1], queries.factors[i, 2] = np.float32(size) / (np.float32(taken) * chance), chance
        queries.takers[i, 3], queries.takers[i, 4] = start, taken
        drawn[np.uint64(start)] += 1
        drawn[np.uint64(start + taken)] -= 1
    for j in range(2 * size):
        drawn[j + 1] += drawn[j]


@inlined
def _place(takers: np.ndarray, count: int, size: int, free: np.ndarray, draws: np.ndarray) -> None:
    for i in range(count):
        query, weight, chance, panel = takers[i, 0], takers[i, 1], takers[i, 2], takers[i, 3]
        for _ in range(takers[i, 4]):
            at = np.uint32(free[np.uint32(panel)])
            draws[at, 0], draws[at, 1], draws[at, 2], free[np.uint32(panel)] = query, weight, chance, at + 1
            panel = 0 if panel + 1 == size else panel + 1
