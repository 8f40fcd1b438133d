"""The tiles that compute the terms between a query group and a queue of drawn points, and add them up.

The members lie in the lanes and each point is broadcast, so nothing is transposed or added across lanes.
"""

from __future__ import annotations

import math
from functools import partial, reduce
from itertools import product

from dmrhbe.compute import codes
from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.tally import NORM
from dmrhbe.compute.tiles import (
    DIFFERENCES,
    EXPANDED,
    framer,
    padded,
    queries_per_tile,
    shortened,
    squared_gap,
    stretch_and_constants,
)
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
    pair_products,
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
    row,
)
from dmrhbe.methods.cells.strata import CHANCE, CORRECTS, FOLLOWS, LOG_WEIGHT, QUEUE_DRAWS, VARIANCE_FACTOR, WEIGHT
from dmrhbe.summation.coding import EXTRA_WORDS, TAIL_WORDS
from dmrhbe.summation.tree import GROUP

STEP = 8  # A queue is padded to a multiple of this, with draws of no weight.
# A group's float64 tally has a lane for each member. The columns of a vector sum follow from TALLY on.
UNIT, TOTAL, VARIANCE = range(3)
TALLY = 3


def _together(size: int) -> int:
    return 1 << (queries_per_tile(size, GROUP).bit_length() - 1)


def _few(size: int) -> int:
    """Return how many vectors of a group's width an elementary function can interleave within the registers."""
    return max(1, min(_together(size), host().registers // 8 * host().vector_bytes // size // GROUP))


@tile
def terms(
    stored: int,
    size: int,
    form: int,
    term: tuple[Step, ...],
    turn: tuple[Step, ...] | None,
    keep: bool,
    stretched: bool,
) -> Module:
    """tile(d, points, origin, scale, panel, state, rows, log_weights, n, framed, constants, logs, turning, turns).

    It writes log2 of the weighted term between each of points[rows] and each member. `tiles.pack` made their `panel`.
    With `turn` it also writes each term's turn, and with `keep` all the centred and scaled points.
    """
    code, element, lanes, together = Code(14), FLOAT[size], host().vector_bytes // size, _together(size)
    d, origin, scale, n = (code.words[i] for i in (0, 2, 3, 8))
    panel, framed, constants, logs, turning, turns = (code.memory(code.words[i], element) for i in (4, *range(9, 14)))
    stretch, constants = stretch_and_constants(constants, d, stretched)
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
        first = [code.constant(0, element, GROUP)] * together
        if form == EXPANDED:  # The panel holds −2y, so its row of squared norms holds 4 |y|².
            folded, members = fold(squares, Value.__add__), panel.load(padded(d) * GROUP, GROUP) * 0.25
            first = [members + folded.lane(i) for i in range(together)]
        # Both sides are padded with zeros, so the columns may go two at a time.
        with code.loop(d, 2, carried=(found := first)) as column:
            for j, i in product(range(2), range(together)):
                y, x = panel.load((column + j) * GROUP, GROUP), near[i].load(column + j)
                found[i] += (y - x) * (y - x) if form == DIFFERENCES else y * x
        lengths = [code.constant(0, element, GROUP)] * together
        if stretched:
            with code.loop(d, carried=lengths) as column:
                for i in range(together):
                    lengths[i] += squared_gap(panel.load(column * GROUP, GROUP) - near[i].load(column), stretch, column)
        for i, log_w in enumerate(abreast(partial(evaluate, term, constants), found, _few(size))):
            if turn is not None:
                turned = evaluate(turn, turning, found[i])
                if stretched:
                    log_w, turned = shortened(log_w, turned, found[i], lengths[i])
                turns.store((at + i) * GROUP, turned)
            log_w = log_w + log_weights.load(at + i).to_float(element)
            logs.store((at + i) * GROUP, log_w.unless(row(state, OWN).compare("==", rows.load(at + i)), -math.inf))
    return code.finish()


@tile
def coded_terms(term: tuple[Step, ...]) -> Module:
    """tile(d, codes, places, panel, state, rows, log_weights, n, constants, logs) is `terms` for coded rows by place.

    `codes.encode` made the members' `panel`, of −2y about the origin of the rows.
    """
    code, together = Code(10), min(codes.queries_per_tile(GROUP), STEP // 2)
    words, n = codes.words_of(code.words[0]), code.words[7]
    coded, panel, state, constants, logs = (code.memory(code.words[i], FLOAT[4]) for i in (1, 3, 4, 8, 9))
    places, rows, log_weights = map(code.memory, (code.words[i] for i in (2, 5, 6)), (I32, I32, FLOAT[8]))
    with code.loop(n, together) as at:
        starts = [coded + places.index(at + i) * (words + (TAIL_WORDS + EXTRA_WORDS)) for i in range(2 * together)]

        def fetch(turn: Value) -> None:
            for start in starts[together:]:
                (start + turn * 2).prefetch()

        products, found = codes.products(panel, GROUP, words, starts[:together], fetch), []
        steps, squares = (panel.load(row * GROUP, GROUP) for row in (words + codes.STEP, padded(words + TAIL_WORDS)))
        for exact, start in zip(products, starts, strict=False):
            across = exact.convert("sitofp", FLOAT[4]) * steps * start.load(words + codes.STEP)
            found.append((squares * 0.25 + across + start.load(words + (TAIL_WORDS + NORM))).maximum(0))
        for i, log_w in enumerate(abreast(partial(evaluate, term, constants), found, _few(4))):
            log_w = log_w + log_weights.load(at + i).to_float(FLOAT[4])
            logs.store((at + i) * GROUP, log_w.unless(row(state, OWN).compare("==", rows.load(at + i)), -math.inf))
    return code.finish()


@tile
def guesses(width: int, term: tuple[Step, ...]) -> Module:
    """tile(sketches, places, queue, n, panel, state, constants, scales, logs) estimates `terms` from sketches alone.

    It takes the two rests to be at right angles. It also writes each draw's CHANCE of being checked, which follows its
    possible error as a rate follows a term.

    Sketches are integer multiples of a step. `panel` has the members' sketches, as [width / 2, GROUP, 2] int16.
    `scales` holds the square of the step, and then the least relative error.
    """
    code, together, pairs = Code(9), _together(4), width // 2
    queue, state, constants, scales, logs = (code.memory(code.words[i], FLOAT[4]) for i in (2, 5, 6, 7, 8))
    sketches, places, panel = (code.memory(code.words[i], I32) for i in (0, 1, 4))
    n, term_of = code.words[3], partial(evaluate, term, constants)

    def real(whole: Value) -> Value:
        return whole.convert("sitofp", FLOAT[4])

    # What is the same for all draws is loaded here, as the stores below keep LLVM from hoisting it.
    members, square, least_error = [panel.load(j * GROUP, GROUP) for j in range(pairs)], scales.load(0), scales.load(1)
    squares = real(reduce(Value.__add__, map(pair_products, members, members))) * square
    rests, across = real(members[-1] >> 16) * (square * 2), (square * -2).splat(GROUP)
    level = row(state, LOG_CHECK) - row(state, LOG_SUM)
    with code.loop(n, together) as at:
        starts, needs = [sketches + places.index(at + i) * pairs for i in range(together)], []
        folded = real(fold([pair_products(*[start.load(0, pairs)] * 2) for start in starts], Value.__add__)) * square
        with code.loop(code.constant(pairs, n.element), 4, carried=(dots := [members[0].like(0)] * together)) as first:
            for j, i in product(range(4), range(together)):
                y = panel.load((first + j) * GROUP, GROUP)
                dots[i] += pair_products(y, starts[i].load(first + j).splat(GROUP))
        for i, dot in enumerate(dots):
            least = (real(dot) * across + (squares + folded.lane(i))).maximum(0)
            guess, bound = term_of(rests * real(starts[i].of(I16).load(width - 1)) + least), term_of(least)
            logs.store((at + i) * GROUP, guess + queue.load(LOG_WEIGHT * QUEUE_DRAWS + at + i))
            error = ((bound - guess) * math.log(2) + least_error).minimum(1)
            needs.append(rough_log2(error) + (bound + level))
        weight, log_weight = (queue.load(entry * QUEUE_DRAWS + at, together) for entry in (WEIGHT, LOG_WEIGHT))
        need = fold(needs, Value.maximum) + log_weight + rough_log2(weight)
        queue.store(CHANCE * QUEUE_DRAWS + at, rough_exp2(need.like(0).minimum(need)))
    return code.finish()


@tile
def tally(size: int, corrects: bool, vector: bool, stored: int) -> Module:
    """tile(n, logs, queue, guessed, tally, state, k, vectors, rows, panel, turns) adds a queue's terms to the tally.

    With `corrects`, it subtracts the terms in `guessed`. A `vector` sum also adds vectors[rows], whose numbers have
    `stored` bytes. If `stored` is 0, it adds the differences between the members' `panel` and the centred and scaled
    points in `vectors` instead.
    """
    code, element, few = Code(11), FLOAT[size], _few(size)
    n, k, rows, sums = (
        code.words[0],
        code.words[6],
        code.memory(code.words[8], I32),
        code.memory(code.words[4], FLOAT[8]),
    )
    logs, panel, turns = (code.memory(code.words[i], element) for i in (1, 9, 10))
    queue, guessed, state = (code.memory(code.words[i], FLOAT[4]) for i in (2, 3, 5))
    zero = code.constant(0, element, GROUP)
    lowest = -40.0 if size == 4 else -400.0  # This bound on a log2 term keeps denormals out of the squares.

    def entry(number: int, at: Value) -> Value:
        return queue.load(number * QUEUE_DRAWS + at).to_float(element)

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
            # One draw a stratum shows no variance, so the difference between neighbouring strata stands in for it.
            change, factor = value - running[2] * entry(FOLLOWS, at + i), entry(VARIANCE_FACTOR, at + i)
            if vector:  # Vectors may point anywhere, so their whole terms count, and not at the half of a difference.
                change, factor = value, factor * entry(FOLLOWS, at + i) + factor
            running[:] = (
                value * entry(WEIGHT, at + i) + running[0],
                change * factor * change + running[1],
                value,
            )
            if vector:
                part = value * entry(WEIGHT, at + i) * turns.load((at + i) * GROUP, GROUP)
                logs.store((at + i) * GROUP, zero.unless(relative[i] > lowest, part))
    shrink = power(former - top[0]).to_float(FLOAT[8])
    sums.store(UNIT * GROUP, top[0].to_float(FLOAT[8]))
    total = add(TOTAL, running[0], shrink)
    add(VARIANCE, running[1], shrink * shrink)
    _raise_sum(state, top[0].to_float(FLOAT[4]), total.to_float(FLOAT[4]))

    if vector:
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
    """Raise S to a little under the tally, and stop drawing for the members that have passed their ceiling."""
    known = row(state, LOG_KNOWN)
    base = known.maximum(unit)
    both = total.maximum(0) * rough_exp2(unit - base) + rough_exp2(known - base)
    log_sum = rough_log2(both) + base - 0.1
    state.store(LOG_SUM * GROUP, row(state, LOG_SUM).maximum(log_sum))
    state.store(LOG_FLOOR * GROUP, row(state, LOG_FLOOR).unless(log_sum > row(state, LOG_CEILING), 2 * EVERYTHING))
