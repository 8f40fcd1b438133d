"""The tiles for a crew: CREW neighbouring queries that walk the tree as one and meet the same points.

The queries lie in the lanes and the points are broadcast, so nothing is regrouped, transposed or added across lanes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from llvmlite import ir

from dmrhbe.compute import scores
from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.scores import FAN_ROWS, Model
from dmrhbe.compute.tiles import BLOCK, DIFFERENCES, framer, padded, products, queries_per_tile
from dmrhbe.compute.vectors import FLOAT, I32, I64, Code, Memory, Value, abreast, evaluate, exp2, fold

CREW = 16
STEP = 8  # a list of points is filled up to a multiple of this
CHUNK = 64  # points framed at a time, at most
# The rows of a crew's tally, which has a lane for each query. A gradient's columns follow from TALLY on.
UNIT, TOTAL, VARIANCE, SQUARES = range(4)
TALLY = 4
FIRST, COUNT, LEVEL, LOG_SHARE = range(4)  # the rows that `levels` writes
LOW, HIGH, PHASE, DEEPEST = range(4)  # the int32 entries of a crew's state


def _groups(count: int, size: int) -> list[range]:
    together = 1 << (queries_per_tile(size, BLOCK).bit_length() - 1)
    return [range(first, first + together) for first in range(0, count, together)]


@tile
def levels(term: tuple[Step, ...], model: Model) -> ir.Module:
    """tile(d, fan, queries, log_rates, state, shape, constants, out, mask): a crew's move in one fan.

    A cell at level k gives the crew those of its places that equal PHASE modulo 2**k, each with probability 2**-k.
    `out` gets each cell's FIRST such place, their COUNT, its LEVEL and the LOG_SHARE that was rounded to it. `mask`
    gets a bit for each cell to draw from, then one for each cell to open. The crew's own places run from LOW to HIGH.
    `shape` is (its norm, one bandwidth).
    """
    code = Code(9)
    d = code.words[0]
    fan, queries, log_rates, shape, constants = (code.memory(code.words[i], FLOAT[4]) for i in (1, 2, 3, 5, 6))
    state, out, mask = (code.memory(code.words[i], I32) for i in (4, 7, 8))
    found, least = code.scratch(FLOAT[4], CREW * BLOCK), code.scratch(FLOAT[4], CREW)
    row = [fan.load((d + i) * BLOCK, BLOCK) for i in range(FAN_ROWS)]
    for group in _groups(CREW, 4):
        some = products(DIFFERENCES, fan, BLOCK, d, [queries + d * i for i in group])
        for i, s in zip(group, some, strict=True):
            found.store(i * BLOCK, s)
        nearest = fold([s.unless(row[scores.BLOCKS] < 1, math.inf) for s in some], Value.minimum)
        least.store(group[0], nearest.like(1) / (nearest + 1e-30))

    # Only the member that needs a cell most is scored in full.
    term_of, zero = partial(evaluate, term, constants), row[0].like(0)
    norm, unit = (shape.load(i).splat(BLOCK) for i in range(2))
    best = [zero.like(-math.inf), zero, zero.like(-1e30), zero.like(-math.inf)]
    with code.loop(code.constant(CREW, I64), carried=best) as member:
        s, log_rate = found.load(member * BLOCK, BLOCK), log_rates.load(member).splat(BLOCK)
        need, stray = scores.claims(model, term_of, row, s, s * least.load(member) - 1, norm, unit)
        more = (need + log_rate).compare(">=", best[0])
        best[:3] = (old.unless(more, new) for old, new in zip(best, (need + log_rate, s, log_rate), strict=False))
        best[3] = best[3].maximum(stray + log_rate)
    seen = scores.radial_scores(model, term_of, row, best[1], norm, unit)
    log_share = scores.log_share(model, row, seen, best[2], best[3])

    start, stop = (row[i].convert("bitcast", I32) for i in (scores.START, scores.STOP))
    low, high, phase, deepest = (state.load(i).splat(BLOCK) for i in (LOW, HIGH, PHASE, DEEPEST))
    own = start.compare("<=", high) & (stop > low)
    level = zero.maximum(log_share * -1 + 0.5).minimum(31).convert("fptosi", I32).minimum(deepest)
    level = level.unless(own & (row[scores.BLOCKS] < 9), 0)
    below = (level.like(1) << level) - 1
    offset = (phase - start) & below
    count = ((stop - start - offset - 1) >> level) + 1
    owed = (stop - start) >> level
    opened = (row[scores.SPLIT] > 0) & (own | (owed > int(model.expand * BLOCK)))
    for entry, value in (
        (FIRST, start + offset),
        (COUNT, count),
        (LEVEL, level),
        (LOG_SHARE, log_share.convert("bitcast", I32)),
    ):
        out.store(entry * BLOCK, value)
    bits = ((count > 0) & opened.compare("==", 0)).shuffle(opened, range(2 * BLOCK))
    mask.store(0, Value(code, code.builder.bitcast(bits.ir, I32)))
    return code.finish()


@tile
def stride() -> ir.Module:
    """tile(first, level, places, levels): write BLOCK places 2**level apart, and as often their level."""
    code = Code(4)
    first, level = (word.convert("trunc", I32).splat(BLOCK) for word in code.words[:2])
    code.memory(code.words[2], I32).store(0, (code.constant(range(BLOCK), I32, BLOCK) << level) + first)
    code.memory(code.words[3], I32).store(0, level)
    return code.finish()


def _fetch(point: Callable[[Value], Memory], first: Value, column: Value) -> None:
    """One request a product, to each of the next rows in turn: a burst of them would stall the products."""
    (point(first + (column & (STEP - 1))) + column).prefetch()


@tile
def sweep(stored: int, size: int, direct: bool, term: tuple[Step, ...], turn: tuple[Step, ...] | None) -> ir.Module:
    """tile(d, points, origin, scale, panel, own, rows, logs, levels, n, chunk, framed, constants, turning, tally).

    Adds 2**(term(s) + logs[i]) over points[rows[i]] to the float64 tally of each query of `panel`, less the row that is
    its `own`. With `turn`, also adds the gradient's terms. Points are framed as in `tiles.pack`, `chunk` at a time.
    A `direct` tile reads them as they lie, beside a panel in the same units, and scales all columns by the first's.
    """
    code, element, lanes = Code(15), FLOAT[size], host().vector_bytes // size
    d, origin, scale, n, chunk = (code.words[i] for i in (0, 2, 3, 9, 10))
    panel, framed, constants, turning = (code.memory(code.words[i], element) for i in (4, 11, 12, 13))
    own, rows, listed_levels = (code.memory(code.words[i], I32) for i in (5, 6, 8))
    source, logs, tally = (code.memory(code.words[i], FLOAT[k]) for i, k in ((1, stored), (7, 4), (14, 8)))
    terms, arguments, doubts, chances = (code.scratch(element, CHUNK * each) for each in (CREW, CREW, 1, 1))
    zero, together = code.constant(0, element, CREW), len(_groups(STEP, size)[0])
    lowest, few = -60.0 if size == 4 else -500.0, max(1, min(together, host().registers // 8 * lanes // CREW))
    stretch = code.memory(scale, element).load().splat(CREW) if direct else None

    def stored_point(i: Value) -> Memory:
        return source + rows.index(i) * d

    def point(i: Value) -> Memory:
        return stored_point(first + i) if direct else framed + i * padded(d)

    def add(row: Value | int, value: Value, factor: Value) -> None:
        tally.store(row * CREW, tally.load(row * CREW, CREW) * factor + value.to_float(FLOAT[8]))

    with code.loop(n, chunk, carried=(last := [zero])) as first:
        count = (n - first).minimum(chunk)
        with code.loop(count, STEP) as at:
            level = listed_levels.load(first + at, STEP)
            chance = ((level.like(127) - level) << 23).convert("bitcast", FLOAT[4]).to_float(element)
            chances.store(at, chance)
            doubts.store(at, (chance.like(1) - chance).apply("sqrt"))
            if not direct:
                starts = [stored_point(first + at + i) for i in range(STEP)]
                with code.loop(d, lanes) as column:
                    frame = framer(origin, scale, column, d, stored, size)
                    for i, start in enumerate(starts):
                        point(at + i).store(column, frame(start))

        former = tally.load(UNIT * CREW, CREW).to_float(element)
        with code.loop(count, together, carried=(top := [former])) as at:
            fetch = partial(_fetch, stored_point, (first + at + (STEP if direct else chunk)).minimum(n - STEP))
            found = products(DIFFERENCES, panel, CREW, d, [point(at + i) for i in range(together)], (), fetch)
            found = [s * (stretch * stretch) for s in found] if stretch else found
            for i, log_w in enumerate(abreast(partial(evaluate, term, constants), found, few)):
                left_out = own.load(0, CREW).compare("==", rows.load(first + at + i))
                log_w = (log_w + logs.load(first + at + i).to_float(element)).unless(left_out, -math.inf)
                terms.store((at + i) * CREW, log_w)
                top[0] = top[0].maximum(log_w)
                if turn is not None:
                    arguments.store((at + i) * CREW, found[i])

        shrink = exp2(zero.like(lowest).maximum(former - top[0]))
        with code.loop(count, few, carried=(sums := [zero, zero, zero, last[0] * shrink])) as at:
            relative = [terms.load((at + i) * CREW, CREW) - top[0] for i in range(few)]
            for i, value in enumerate(abreast(lambda x: exp2(x.like(lowest).maximum(x)), relative, few)):
                # Neighbours in the list are neighbours in the tree, so their differences show a stratified sample's
                # variance. Vectors may point anywhere, so theirs count whole.
                doubt = value * doubts.load(at + i)
                change = doubt if turn else doubt - sums[3]
                squares = value * chances.load(at + i) * value + sums[2]
                sums[:] = sums[0] + value, change * change + sums[1], squares, doubt
                if turn is not None:
                    part = value * evaluate(turn, turning, arguments.load((at + i) * CREW, CREW))
                    terms.store((at + i) * CREW, zero.unless(relative[i] > lowest, part))
        last[0], shrink = sums[3], shrink.to_float(FLOAT[8])
        tally.store(UNIT * CREW, top[0].to_float(FLOAT[8]))
        add(TOTAL, sums[0], shrink)
        add(VARIANCE, sums[1] * (1 if turn else 0.5), shrink * shrink)
        add(SQUARES, sums[2], shrink * shrink)

        if turn is not None:
            with code.loop(d, together) as column:
                columns = [(column + j).minimum(d - 1) for j in range(together)]
                queries = [panel.load(j * CREW, CREW) for j in columns]
                with code.loop(count, carried=(totals := [zero] * together)) as at:
                    part, x = terms.load(at * CREW, CREW), point(at)
                    totals[:] = [(y - x.load(j)) * part + t for j, y, t in zip(columns, queries, totals, strict=True)]
                for j, total in enumerate(totals):
                    add(column + (TALLY + j), total * stretch if stretch else total, shrink)
    return code.finish()
