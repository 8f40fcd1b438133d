"""Turn the queries' rates into panels, each with all the queries that drew it.

The cells are taken in turn, so the draws come out by panel and need no sorting. In a cell that owes a query less than a
panel, the query gets one by chance. Those chances are systematic over the cells, which fixes the number of such draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.promise import WHOLE_RATE
from dmrhbe.compute.jit import address, borrowing, inlined, invoke, lowest_bit, tile
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tiles import BLOCK, SLACK
from dmrhbe.compute.vectors import FLOAT, I16, I32, Code, Module, transpose
from dmrhbe.methods.ivf.rates import LEVELS_PER_OCTAVE, NEVER
from dmrhbe.methods.ivf.tables import IvfTables
from dmrhbe.summation.chance import mix, seeds_from
from dmrhbe.summation.draws import Groups
from dmrhbe.summation.shard import frozen

MAX_RUN = 64  # A larger cell is drawn from in runs of so many panels, which bounds the room for a run's draws.
ROUND_DRAWS = 1 << 16  # About so many draws are listed and then swept, while they are in the cache.
ROUND_PANELS = 4096  # A round has at most so many panels.
CERTAIN = 1 << 30  # Chances are whole numbers, of which this is 1.
ONE = 127 << 23  # These are the bits of 1 in float32. Taking a level from them gives its rate.
STRIP = 8  # So many words of levels are read at once. The centres' number is a multiple of their cells.
MASK = 64  # So many queries share a word of bits.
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
    """The state of the queries as they go through the cells. The arrays of int32 are padded to whole masks."""

    levels: np.ndarray  # (rows, words) int32: four levels to a word
    which: np.ndarray  # These are the queries' rows in `levels`.
    skipped: np.ndarray  # Each has summed this cell of the shard already, or it is −1.
    due: np.ndarray  # The chances so far add up to this, beyond the draws that they gave.
    words: np.ndarray  # (STRIP, queries): the levels of the cells at hand
    rates: np.ndarray  # This and the rest are for the run of panels at hand.
    masks: np.ndarray  # A bit is set for each query that draws from it.
    takers: np.ndarray  # (queries, 5) int32: a draw, the first panel that it takes, and their number
    factors: np.ndarray  # These are `takers` as float32.


class _Tiles(NamedTuple):
    load: int
    scan: int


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
    m, padded = len(which), -(-len(which) // MASK) * MASK
    rows, takers = np.resize(which.astype(np.int32), padded), np.empty((m, 5), np.int32)
    due = (seeds_from(seed, -1 - rows.astype(np.int64)) % CERTAIN).astype(np.int32)
    at_hand = np.empty((STRIP, padded), np.int32), np.empty(padded, np.float32), np.empty(padded // MASK, np.uint64)
    words, own = frozen(levels.view(np.int32)), skipped[rows].astype(np.int32)
    queries, tiles = (
        _Queries(words, rows, own, due, *at_hand, takers, takers.view(np.float32)),
        _Tiles(_load(), _scan()),
    )
    draws = workspace("draws", (ROUND_DRAWS + MAX_RUN * m + SLACK, 3), np.int32)
    panels, begin, end = np.empty((3, ROUND_PANELS), np.int32)
    listed, panel = _Round(panels, begin, end, draws, np.empty(2 * MAX_RUN + 1, np.int32)), 0
    while panel < tables.firsts[-1]:
        panel, count = _list_round(tiles, frozen(tables.firsts), panel, queries, listed, seed)
        yield Groups(*tables.rows_of(panels[:count]), begin[:count], end[:count], draws)


@borrowing
def _list_round(
    tiles: _Tiles, firsts: np.ndarray, panel: int, queries: _Queries, listed: _Round, seed: int
) -> tuple[int, int]:
    """List the draws from this panel on, until the round is full. Return the next panel, and how many were drawn."""
    cell, loaded, used, count, levels, padded = 0, -1, 0, 0, queries.levels, len(queries.which)
    while panel < firsts[-1] and used < ROUND_DRAWS and count + MAX_RUN <= ROUND_PANELS:
        while firsts[cell + 1] <= panel:
            cell += 1
        if cell // (4 * STRIP) != loaded:
            loaded = cell // (4 * STRIP)
            invoke(tiles.load, (padded, address(levels, loaded * STRIP), levels.shape[1], queries.which, queries.words))
        size, words = min(firsts[cell + 1] - panel, MAX_RUN), address(queries.words, cell // 4 % STRIP * padded)
        invoke(tiles.scan, (padded, cell, size, words, queries.skipped, queries.due, queries.rates, queries.masks))
        takers = _list_takers(queries.masks, queries.takers)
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


@tile
def _load() -> Module:
    """tile(count, levels, stride, which, out) writes STRIP words of each of levels[which] to a column of `out`."""
    code = Code(5)
    count, stride = code.words[0], code.words[2]
    levels, which, out = (code.memory(code.words[i], I32) for i in (1, 3, 4))
    with code.loop(count, STRIP) as at:
        for word, column in enumerate(
            transpose([levels.load(which.index(at + i) * stride, STRIP) for i in range(STRIP)])
        ):
            out.store(count * word + at, column)
    return code.finish()


@tile
def _scan() -> Module:
    """tile(count, cell, size, words, skipped, due, rates, masks) finds who draws from a run of `size` panels."""
    code = Code(8)
    cell, size = code.words[1].convert("trunc", I32), code.words[2].convert("sitofp", FLOAT[4])
    words, skipped, due, rates = (code.memory(word, I32) for word in code.words[3:7])
    with code.loop(code.words[0], BLOCK) as at:
        level = words.load(at, BLOCK) >> (cell & 3) * 8 & 0xFF
        passed = skipped.load(at, BLOCK).compare("==", cell) | level.compare("==", NEVER)
        rates.store(at, bits := (level * -LEVEL + ONE).unless(passed, 0))
        chance = ((bits.convert("bitcast", FLOAT[4]) * size).minimum(1) * CERTAIN).convert("fptosi", I32)
        total = due.load(at, BLOCK) + chance
        due.store(at, total & (CERTAIN - 1))
        code.memory(code.words[7], I16).store(at >> 4, total.compare(">=", CERTAIN).bits())
    return code.finish()


@inlined
def _list_takers(masks: np.ndarray, takers: np.ndarray) -> int:
    count = 0
    for number in range(len(masks)):
        mask = masks[number]
        while mask:
            query = number * MASK + lowest_bit(mask)
            if query >= len(takers):
                break
            takers[np.uint64(count), 0] = query
            count, mask = count + 1, mask & (mask - np.uint64(1))
    return count


@inlined
def _choose_panels(queries: _Queries, count: int, size: int, seed: int, drawn: np.ndarray) -> None:
    """Each taker gets some panels from a random start, round the end. Count them in `drawn`, on twice the run."""
    for j in range(2 * size + 1):
        drawn[j] = 0
    for i in range(count):
        query = np.uint32(queries.takers[i, 0])
        rate = queries.rates[query]
        chance = np.floor(min(rate * np.float32(size), np.float32(1)) * np.float32(CERTAIN)) * np.float32(1 / CERTAIN)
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
