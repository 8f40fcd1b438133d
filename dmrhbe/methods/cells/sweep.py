"""The tiles that meet a query group with a queue of drawn points, and add up what they find.

The members lie in the lanes and each point is broadcast, so nothing is transposed or added across lanes.
"""

from __future__ import annotations

import math
from functools import partial

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.tiles import EXPANDED, INNER, framer, padded, products, queries_per_tile
from dmrhbe.compute.vectors import (
    FLOAT,
    I16,
    I32,
    Code,
    Memory,
    Module,
    Value,
    abreast,
    evaluate,
    exp2,
    fold,
    rough_exp2,
    rough_log2,
)
from dmrhbe.methods.cells.bounds import (
    EVERYTHING,
    LOG_CEILING,
    LOG_CHECK,
    LOG_FLOOR,
    LOG_KNOWN,
    LOG_SUM,
    OWN,
    SQUARE,
    row,
)
from dmrhbe.methods.cells.tree import GROUP

ROOM = 256  # draws in a queue
STEP = 8  # a queue is filled up to a multiple of this, with draws of no weight
# A queue has these float32 rows of ROOM, with an entry for each draw.
(
    WEIGHT,  # 1 / its rate
    DOUBT,  # the factor on its term's square in the variance
    FOLLOWS,  # 1 if it comes from the stratum after the last draw's, else 0
    LOG_WEIGHT,  # log2 of the point's own weight
    CORRECTS,  # 1 if a sketch's term has been added for it, and is to be taken off, else 0
    CHANCE,  # that its sketch's term is checked
) = range(QUEUE := 6)
# A group's float64 tally has a lane for each member. The columns of a vector sum follow from TALLY on.
UNIT, TOTAL, VARIANCE = range(3)
TALLY = 3


def _together(size: int) -> int:
    return 1 << (queries_per_tile(size, GROUP).bit_length() - 1)


def _few(size: int) -> int:
    """Vectors of a group's width that an elementary function takes in lockstep."""
    return max(1, min(_together(size), host().registers // 8 * host().vector_bytes // size // GROUP))


@tile
def terms(stored: int, size: int, form: int, term: tuple[Step, ...], keep: bool, vector: bool) -> Module:
    """tile(d, points, origin, scale, panel, state, rows, log_weights, n, framed, constants, logs, arguments).

    Writes log2 of the weighted term between each of points[rows] and each member, whose `panel` is from `tiles.pack`.
    For a `vector` sum it also writes the kernel's arguments, and with `keep` all the framed points.
    """
    code, element, lanes, together = Code(13), FLOAT[size], host().vector_bytes // size, _together(size)
    d, origin, scale, n = (code.words[i] for i in (0, 2, 3, 8))
    panel, framed, constants, logs, arguments = (code.memory(code.words[i], element) for i in (4, 9, 10, 11, 12))
    state, log_weights = code.memory(code.words[5], FLOAT[4]), code.memory(code.words[7], FLOAT[8])
    points, rows = code.memory(code.words[1], FLOAT[stored]), code.memory(code.words[6], I32)
    with code.loop(n, together) as at:
        near = [framed + (at + i if keep else code.constant(i, d.element)) * padded(d) for i in range(together)]
        starts = [points + rows.index(at + i) * d for i in range(2 * together)]
        with code.loop(d, lanes, carried=(squares := [code.constant(0, element, lanes)] * together)) as column:
            frame = framer(origin, scale, column, d, stored, size)
            for i in range(together):
                near[i].store(column, x := frame(starts[i]))
                squares[i] = x * x + squares[i]
                (starts[together + i] + column).prefetch()
        first = []
        if form == EXPANDED:  # the panel holds −2y, and so 4 |y|²
            folded, members = fold(squares, Value.__add__), panel.load(padded(d) * GROUP, GROUP) * 0.25
            first = [members + folded.lane(i) for i in range(together)]
        found = products(form, panel, GROUP, d, near, first)
        for i, log_w in enumerate(abreast(partial(evaluate, term, constants), found, _few(size))):
            log_w = log_w + log_weights.load(at + i).to_float(element)
            logs.store((at + i) * GROUP, log_w.unless(row(state, OWN).compare("==", rows.load(at + i)), -math.inf))
            if vector:
                arguments.store((at + i) * GROUP, found[i])
    return code.finish()


@tile
def guesses(width: int, term: tuple[Step, ...]) -> Module:
    """tile(sketches, places, queue, n, panel, state, constants, scales, logs): as `terms`, from sketches alone.

    A guess takes the two rests to be at right angles. Also writes each draw's CHANCE, which is to its possible error as
    a rate is to a term. `panel` is [width, GROUP], times −2; `scales` is the step, and the least relative error.
    """
    code, together = Code(9), _together(4)
    queue, panel, state, constants, scales, logs = (code.memory(code.words[i], FLOAT[4]) for i in (2, 4, 5, 6, 7, 8))
    sketches, places, n = code.memory(code.words[0], I16), code.memory(code.words[1], I32), code.words[3]
    near, term_of = code.scratch(FLOAT[4], together * width), partial(evaluate, term, constants)
    with code.loop(n, together) as at:
        squares = []
        for i in range(together):
            x = sketches.load(places.index(at + i) * width, width).convert("sitofp", FLOAT[4]) * scales.load(0)
            near.store(i * width, x)
            squares.append(x * x)
        folded, starts = fold(squares, Value.__add__), [near + i * width for i in range(together)]
        first = [row(state, SQUARE) + folded.lane(i) for i in range(together)]
        found, needs = products(INNER, panel, GROUP, code.constant(width - 1, n.element), starts, first), []
        for i, s in enumerate(found):
            least = panel.load((width - 1) * GROUP, GROUP) * starts[i].load(width - 1) + s
            guess, bound = term_of(s.maximum(0)), term_of(least.maximum(0))
            logs.store((at + i) * GROUP, guess + queue.load(LOG_WEIGHT * ROOM + at + i))
            error = ((bound - guess) * math.log(2) + scales.load(1)).minimum(1)
            needs.append(rough_log2(error) + bound + (row(state, LOG_CHECK) - row(state, LOG_SUM)))
        weight, log_weight = (queue.load(entry * ROOM + at, together) for entry in (WEIGHT, LOG_WEIGHT))
        need = fold(needs, Value.maximum) + log_weight + rough_log2(weight)
        queue.store(CHANCE * ROOM + at, rough_exp2(need.like(0).minimum(need)))
    return code.finish()


@tile
def tally(size: int, corrects: bool, turn: tuple[Step, ...] | None, stored: int) -> Module:
    """tile(n, logs, queue, guessed, tally, state, k, vectors, rows, panel, arguments, turning): add a queue's terms.

    With `corrects`, takes off the terms in `guessed`. With `turn`, also sums vectors: vectors[rows], of `stored` bytes
    a number, or where that is 0 the differences between the members' `panel` and the framed points in `vectors`.
    """
    code, element, few = Code(12), FLOAT[size], _few(size)
    n, k, rows, sums = (
        code.words[0],
        code.words[6],
        code.memory(code.words[8], I32),
        code.memory(code.words[4], FLOAT[8]),
    )
    logs, panel, arguments, turning = (code.memory(code.words[i], element) for i in (1, 9, 10, 11))
    queue, guessed, state = (code.memory(code.words[i], FLOAT[4]) for i in (2, 3, 5))
    zero, lowest = (
        code.constant(0, element, GROUP),
        -40.0 if size == 4 else -400.0,
    )  # keeps denormals out of the squares

    def entry(number: int, at: Value) -> Value:
        return queue.load(number * ROOM + at).to_float(element)

    def power(x: Value) -> Value:
        return exp2(x.like(lowest).maximum(x))

    def add(number: Value | int, value: Value, factor: Value) -> Value:
        sums.store(number * GROUP, total := sums.load(number * GROUP, GROUP) * factor + value.to_float(FLOAT[8]))
        return total

    former = sums.load(UNIT * GROUP, GROUP).to_float(element)
    with code.loop(n, carried=(top := [former])) as at:
        top[0] = top[0].maximum(logs.load(at * GROUP, GROUP))
    with code.loop(n, few, carried=(running := [zero, zero, zero])) as at:
        relative = [logs.load((at + i) * GROUP, GROUP) - top[0] for i in range(few)]
        for i, value in enumerate(abreast(power, relative, few)):
            if corrects:
                value -= power((guessed.load((at + i) * GROUP, GROUP) - top[0]).minimum(0)) * entry(CORRECTS, at + i)
            # The next stratum stands in for a second draw. Vectors may point anywhere, so theirs count whole.
            change = value if turn else value - running[2] * entry(FOLLOWS, at + i)
            running[:] = (
                value * entry(WEIGHT, at + i) + running[0],
                change * entry(DOUBT, at + i) * change + running[1],
                value,
            )
            if turn is not None:
                part = value * entry(WEIGHT, at + i) * evaluate(turn, turning, arguments.load((at + i) * GROUP, GROUP))
                logs.store((at + i) * GROUP, zero.unless(relative[i] > lowest, part))
    shrink = power(former - top[0]).to_float(FLOAT[8])
    sums.store(UNIT * GROUP, top[0].to_float(FLOAT[8]))
    total = add(TOTAL, running[0], shrink)
    add(VARIANCE, running[1], shrink * shrink)
    _raise_sum(state, top[0].to_float(FLOAT[4]), total.to_float(FLOAT[4]))

    if turn is not None:
        together, vectors = _together(size), code.memory(code.words[7], FLOAT[stored or size])
        with code.loop(k, together) as column:
            columns = [(column + j).minimum(k - 1) for j in range(together)]
            members = [None if stored else panel.load(j * GROUP, GROUP) for j in columns]
            with code.loop(n, carried=(totals := [zero] * together)) as at:
                part, point = logs.load(at * GROUP, GROUP), vectors + (rows.index(at) * k if stored else at * padded(k))
                for j, y in enumerate(members):
                    x = point.load(columns[j]).to_float(element)
                    totals[j] = part * (x if y is None else y - x) + totals[j]
            for j, total in enumerate(totals):
                add(column + (TALLY + j), total, shrink)
    return code.finish()


def _raise_sum(state: Memory, unit: Value, total: Value) -> None:
    """Set S by the tally, and retire the members that have passed their ceiling. It errs low."""
    known = row(state, LOG_KNOWN)
    base = known.maximum(unit)
    both = total.maximum(0) * rough_exp2(unit - base) + rough_exp2(known - base)
    log_sum = rough_log2(both) + base - 0.1
    state.store(LOG_SUM * GROUP, row(state, LOG_SUM).maximum(log_sum))
    state.store(LOG_FLOOR * GROUP, row(state, LOG_FLOOR).unless(log_sum > row(state, LOG_CEILING), 2 * EVERYTHING))
