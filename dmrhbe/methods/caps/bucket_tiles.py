"""The tiles of `caps`. They hash a panel, evaluate the pairs of two panels, and add the terms to the sums.

The pairs of two panels form a square. Its lanes are the queries of one panel, and its rows are the points of the other.
"""

from __future__ import annotations

import math
from functools import reduce
from itertools import product

from llvmlite import ir

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.tiles import (
    BLOCK,
    DIFFERENCES,
    EXPANDED,
    INNER,
    padded,
    products,
    queries_per_tile,
    shortened,
    squared_gap,
    stretch_and_constants,
)
from dmrhbe.compute.vectors import FLOAT, I32, I64, Code, Memory, Value, evaluate, exp2, transpose

CAP_GROUP = 5  # The products with this many caps stay in registers. A hash has a multiple of this many caps.
STEPS = 1 << 14  # A table of factors has this many steps from the cosine −1 to 1. A step moves a factor by about 0.1%.
NO_ANGLE = STEPS + 1  # This entry is for a pair with a vector that cannot be hashed.
PREFETCH_LINES = 8  # This many cache lines are prefetched for each vector of the next panel.
HASHABLE = (1e-30, 1e30)  # float32 can tell a vector's direction if its squared norm lies between these.

LOGS, FACTORS, TURNS, TERMS = range(PLANES := 4)  # A square has one plane for each of these.
# A panel's running sums have these rows: log2 of their unit, their totals and their variances.
LOG_UNIT, SUM, SUM_VARIANCE = range(RUNNING := 3)
AREA = BLOCK * BLOCK


def _hashable(squared_norms: Value) -> Value:
    return (squared_norms > HASHABLE[0]) & (squared_norms < HASHABLE[1])


@tile
def cap_keys() -> ir.Module:
    """tile(d, panel, normals, depth, caps, threshold, out) writes the keys of the points and of their opposites.

    `normals` is [depth, caps, d] and `out` is [2, BLOCK]. Keys count from 1; 0 means that some hash had no cap.
    """
    code = Code(7)
    d, depth, caps = (code.words[i] for i in (0, 3, 4))
    panel, normals, threshold = (code.memory(code.words[i], FLOAT[4]) for i in (1, 2, 5))
    squared_norms, base = panel.load(padded(d) * BLOCK, BLOCK), caps.convert("trunc", I32)
    # Scaling the threshold normalises the point.
    height = squared_norms.like(math.inf).unless(
        _hashable(squared_norms), squared_norms.apply("sqrt") * threshold.load()
    )
    keys = [code.constant(0, I32, BLOCK) for _ in range(2)]
    with code.loop(depth, carried=keys) as copy:
        digits = [code.constant(-1, I32, BLOCK) for _ in range(2)]
        # The caps are taken backwards, so that the first cap that holds a point overwrites the others.
        with code.loop(caps, CAP_GROUP, carried=digits) as done:
            first = caps - done - CAP_GROUP
            along = products(
                INNER, panel, BLOCK, d, [normals + (copy * caps + first + i) * d for i in range(CAP_GROUP)]
            )
            for i in reversed(range(CAP_GROUP)):
                digits[0] = digits[0].unless(along[i] > height, first.convert("trunc", I32) + i)
                digits[1] = digits[1].unless(along[i] < height * -1, first.convert("trunc", I32) + i)
        keys[:] = [(key * base + digit).unless((key | digit) < 0, -1) for key, digit in zip(keys, digits, strict=True)]
    for side, key in enumerate(keys):
        code.memory(code.words[6], I32).store(side * BLOCK, key + 1)
    return code.finish()


def _across(form: int, lanes: Memory, rows: Memory, d: Value, count: int, stretch: Memory | None = None) -> list[Value]:
    """Compute what `products` does, for queries that are packed in a panel too."""
    totals = [lanes.code.constant(0, lanes.element, BLOCK) for _ in range(count)]
    with lanes.code.loop(d * BLOCK, BLOCK, carried=totals) as at:
        y = lanes.load(at, BLOCK)
        for i in range(count):
            x = rows.load(at + i).splat(BLOCK)
            totals[i] = (squared_gap(y - x, stretch, at / BLOCK) if form == DIFFERENCES else y * x) + totals[i]
    return totals


@tile
def meet(size: int, form: int, term: tuple[Step, ...], turn: tuple[Step, ...] | None, stretched: bool) -> ir.Module:
    """tile(d, queries, points, query_keys, point_keys, tables, constants, turning, square, marks, ahead).

    It fills a square. A pair's factor is 0 unless its keys are equal and positive. Otherwise it is looked up by the
    cosine, in the float32 table whose address `tables` gives for the row. `marks` gets one int32 for each row, with a
    bit set for each negative factor.

    Meanwhile it prefetches the BLOCK × PREFETCH_LINES addresses in `ahead`. It takes a few at a time, because all at
    once would stall the processor.
    """
    code, element = Code(11), FLOAT[size]
    d, tables = code.words[0], code.memory(code.words[5], I64)
    queries, points, constants, turning, square = (code.memory(code.words[i], element) for i in (1, 2, 6, 7, 8))
    query_keys, point_keys, marks = (code.memory(code.words[i], I32) for i in (3, 4, 9))
    stretch, constants = stretch_and_constants(constants, d, stretched)
    together, inverses = 1 << queries_per_tile(size, BLOCK).bit_length() - 1, code.scratch(element, BLOCK)
    norms = [panel + padded(d) * BLOCK for panel in (queries, points)]
    query_inverses, point_inverses = (
        x.like(0).unless(_hashable(x), x.like(1) / x.apply("sqrt")) for x in (each.load(0, BLOCK) for each in norms)
    )
    inverses.store(0, point_inverses)
    asked = query_keys.load(0, BLOCK)
    asked = asked.unless(asked < 1, -1)

    def finish(row: Value, dot: Value, distance: Value, length: Value) -> None:
        inverse = query_inverses * inverses.load(row)
        step = (dot * inverse * (STEPS / 2) + (STEPS / 2 + 0.5)).to_float(FLOAT[4])
        step = step.like(0).maximum(step).minimum(STEPS).unless(inverse.compare("==", 0), NO_ANGLE)
        table = code.memory(tables.load(row), FLOAT[4])
        factor = table.gather(step.convert("fptosi", I32)).unless(asked.compare("!=", point_keys.load(row)), 0)
        s = dot if form == INNER else distance
        if form == EXPANDED:
            s = (dot * -2 + (norms[0].load(0, BLOCK) + norms[1].load(row))).maximum(0)
        square.store(row * BLOCK + FACTORS * AREA, factor.to_float(element))
        log_term, turned = evaluate(term, constants, s), evaluate(turn, turning, s) if turn else s
        if stretched:
            log_term, turned = shortened(log_term, turned, s, length)
        square.store(row * BLOCK + LOGS * AREA, log_term)
        if turn is not None:
            square.store(row * BLOCK + TURNS * AREA, turned)
        marks.store(row, Value(code, code.builder.bitcast((factor < 0).ir, ir.IntType(BLOCK))).convert("zext", I32))

    with code.loop(code.constant(BLOCK, I64), together) as first:
        for i in range(together * PREFETCH_LINES):
            code.memory(code.memory(code.words[10], I64).load(first * PREFETCH_LINES + i), I32).prefetch()
        hits = reduce(Value.__or__, [asked.compare("==", point_keys.load(first + i)) for i in range(together)])
        with code.builder.if_else(hits.any().ir) as (some, none):
            with some:
                dots = _across(INNER, queries, points + first, d, together)
                distances = _across(form, queries, points + first, d, together) if form == DIFFERENCES else dots
                lengths = _across(form, queries, points + first, d, together, stretch) if stretched else distances
                for i in range(together):
                    finish(first + i, dots[i], distances[i], lengths[i])
            with none:
                square.store(first * BLOCK + FACTORS * AREA, code.constant(0, element, together * BLOCK))
                marks.store(first, code.constant(0, I32, together))
    return code.finish()


@tile
def met_before(size: int) -> ir.Module:
    """tile(keys, others, count, out) writes the int32 1 if two vectors collide in any of the first `count` tables.

    A key has `size` bytes, and 0 collides with nothing. The tile reads keys in whole BLOCKs.
    """
    code, key = Code(4), ir.IntType(8 * size)
    keys, others, count = code.memory(code.words[0], key), code.memory(code.words[1], key), code.words[2]
    shared = [code.constant(0, key, BLOCK)]
    with code.loop(count, BLOCK, carried=shared) as at:
        some, counted = (
            keys.load(at, BLOCK),
            code.constant(range(BLOCK), key, BLOCK) < (count - at).convert("trunc", key),
        )
        shared[0] |= some.like(0).unless(counted & some.compare("==", others.load(at, BLOCK)), some)
    code.memory(code.words[3], I32).store(0, shared[0].compare("!=", 0).any().convert("zext", I32))
    return code.finish()


@tile
def flip(size: int) -> ir.Module:
    """tile(square, out) writes the square with its queries and points exchanged."""
    code, lanes = Code(2), host().vector_bytes // size
    square, out = (code.memory(word, FLOAT[size]) for word in code.words)
    with code.loop(code.constant((FACTORS + 1) * AREA, I64), AREA) as plane:
        for top, left in product(range(0, BLOCK, lanes), repeat=2):
            rows = [square.load(plane + ((top + i) * BLOCK + left), lanes) for i in range(lanes)]
            for i, column in enumerate(transpose(rows)):
                out.store(plane + ((left + i) * BLOCK + top), column)
    return code.finish()


@tile
def accumulate(size: int, vector: bool, from_query: bool) -> ir.Module:
    """tile(square, log_weights, running, k, queries, directions, vectors) adds the rows' terms to the lanes' sums.

    `running` is float64 [RUNNING, BLOCK], and `vectors` is float64 [k, BLOCK]. `directions` is the panel of the rows'
    vectors. With `from_query`, a term's direction is the query minus that vector.
    """
    code, element, lowest = Code(7), FLOAT[size], -60.0 if size == 4 else -500.0
    square, log_weights, queries, directions = (code.memory(code.words[i], element) for i in (0, 1, 4, 5))
    running, vectors = (code.memory(code.words[i], FLOAT[8]) for i in (2, 6))
    rows, former = code.constant(BLOCK, I64), running.load(LOG_UNIT * BLOCK, BLOCK)
    factors, turns, terms = (square + plane * AREA for plane in (FACTORS, TURNS, TERMS))

    peak = [former.to_float(element)]
    with code.loop(rows, carried=peak) as row:
        logs = square.load(row * BLOCK, BLOCK) + log_weights.load(row)
        logs = logs.like(-math.inf).unless(factors.load(row * BLOCK, BLOCK) > 0, logs)
        terms.store(row * BLOCK, logs)
        peak[0] = peak[0].maximum(logs)
    sums = [code.constant(0, element, BLOCK) for _ in range(2)]
    with code.loop(rows, carried=sums) as row:
        relative = terms.load(row * BLOCK, BLOCK) - peak[0]
        plain = relative.like(0).unless(relative > lowest, exp2(relative.like(lowest).maximum(relative)))
        weighted = plain * factors.load(row * BLOCK, BLOCK)
        # The second sum estimates the variance. For a factor of 1 / π, it gains (1 − π) × weighted².
        sums[:] = sums[0] + weighted, weighted * (weighted - plain).maximum(0) + sums[1]
        if vector:
            weighted = weighted.like(0).unless(weighted > 0, weighted * turns.load(row * BLOCK, BLOCK))
        terms.store(row * BLOCK, weighted)

    drop = former.to_float(element) - peak[0]
    shrink = drop.like(0).unless(drop > 2 * lowest, exp2(drop.maximum(2 * lowest))).to_float(FLOAT[8])
    running.store(LOG_UNIT * BLOCK, peak[0].to_float(FLOAT[8]))
    for entry, factor, more in zip((SUM, SUM_VARIANCE), (shrink, shrink * shrink), sums, strict=True):
        running.store(entry * BLOCK, running.load(entry * BLOCK, BLOCK) * factor + more.to_float(FLOAT[8]))
    if vector:
        with code.loop(code.words[3] * BLOCK, BLOCK) as at:
            chains = [code.constant(0, element, BLOCK) for _ in range(2)]
            for i in range(BLOCK):
                x = directions.load(at + i).splat(BLOCK)
                x = queries.load(at, BLOCK) - x if from_query else x
                chains[i % 2] = x * terms.load(i * BLOCK, BLOCK) + chains[i % 2]
            vectors.store(at, vectors.load(at, BLOCK) * shrink + (chains[0] + chains[1]).to_float(FLOAT[8]))
    return code.finish()
