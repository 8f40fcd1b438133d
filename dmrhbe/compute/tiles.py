"""The tiles that meet points with queries: pack rows into lanes, then sweep queries over them.

A panel holds `width` points as [padded(d) + 2, width]: their coordinates, their squared norms and their log2 weights.
A query is a row of its d coordinates and the entries named by EXTRAS, and it owns a row of float64 sums, its tally.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from typing import Any

from llvmlite import ir

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.vectors import FLOAT, I32, I64, Code, Memory, Value, abreast, evaluate, exp2, fold, transpose

BLOCK = 16  # points a draw takes, and children a tree node has, on every CPU
SLACK = 16  # entries past the end of a list that a sweep may read or write
FETCHED = 8  # rows that a sweep asks of memory while it works on one panel
HEADROOM = 24.0  # bits by which a term may pass its query's scale before the scale moves

# How a tile forms the kernel's argument.
DIFFERENCES, EXPANDED, INNER = range(3)  # sum (x - y)^2;  |x|^2 + |y|^2 + <-2x, y>;  <x, y>

# After a query's coordinates: its squared norm, the log2 unit of its tally, and the int32 row that it leaves out.
NORM, UNIT, OWN = EXTRAS = range(3)
# A tally holds these sums over a query's draws, then from TALLY on its vector sum. THIN is Σ (1 − chance).
TOTAL, VARIANCE, SQUARES, THIN, THIN_TOTAL, COUNT = range(6)
TALLY = 8
POWERS = (1, 2, 2, 0, 1, 0, 0, 0)  # of the unit, in each of those


def padded(d: Any) -> Any:
    return (d + 15) & -16


def wide(size: int) -> int:
    """Points a panel of a dense sum: two vectors, so that each broadcast feeds two products."""
    return max(BLOCK, 2 * host().vector_bytes // size)


def queries_per_tile(size: int, width: int) -> int:
    """As many as keep their running products in registers."""
    vectors = width * size // host().vector_bytes
    return max(1, min(8, (host().registers - 2 - vectors) // vectors))


def products(
    form: int,
    panel: Memory,
    width: int,
    d: Value,
    queries: Sequence[Memory],
    start: Sequence[Value] = (),
    meanwhile: Callable[[Value], None] = lambda column: None,
) -> list[Value]:
    """For each query, `start` plus its squared distances (DIFFERENCES) or inner products with the panel's points."""
    code = panel.code
    totals = list(start) or [code.constant(0, panel.element, width) for _ in queries]
    with code.loop(d, carried=totals) as column:
        meanwhile(column)
        x = panel.load(column * width, width)
        for i, query in enumerate(queries):
            y = query.load(column).splat(width)
            if form == DIFFERENCES:
                gap = x - y
                totals[i] = gap * gap + totals[i]
            else:
                totals[i] = x * y + totals[i]
    return totals


def _framer(origin: Value, scale: Value, column: Value, d: Value, stored: int, size: int) -> Callable[[Memory], Value]:
    """Reads one vector of a row, from `column` on, as (row - origin) * scale. Lanes past d are 0."""
    code, lanes, exact = d.code, host().vector_bytes // size, FLOAT[max(stored, size)]
    inside = code.constant(range(lanes), I32, lanes) < (d - column).convert("trunc", I32)
    shift, stretch = (code.memory(array, exact).load(column, lanes) for array in (origin, scale))
    stretch = stretch.to_float(FLOAT[size])
    return lambda row: (row.load_masked(column, inside).to_float(exact) - shift).to_float(FLOAT[size]) * stretch


@tile
def pack(stored: int, size: int, width: int) -> ir.Module:
    """tile(points, d, rows, panels, origin, scale, out): (points[rows] - origin) * scale as panels, with their norms.

    `stored` and `size` are the bytes a number of points and panels; origin and scale have the larger, padded with 0.
    """
    code = Code(7)
    points, d, rows, panels, origin, scale, out = code.words
    source, numbers, lanes = code.memory(points, FLOAT[stored]), code.memory(rows, I32), host().vector_bytes // size
    with code.loop(panels) as index, code.loop(code.constant(width, I64), lanes) as first:
        panel = code.memory(out, FLOAT[size]) + (index * (padded(d) + 2) * width + first)
        starts = [source + numbers.index(index * width + first + i) * d for i in range(lanes)]
        norms = [code.constant(0, FLOAT[size], lanes) for _ in range(2)]
        with code.loop(d, lanes, carried=norms) as column:
            framed = _framer(origin, scale, column, d, stored, size)
            for i, x in enumerate(transpose([framed(start) for start in starts])):
                panel.store((column + i) * width, x)
                norms[i % 2] = x * x + norms[i % 2]
        panel.store(padded(d) * width, norms[0] + norms[1])
    return code.finish()


def _raise_unit(query: Memory, tally: Memory, k: Value, logs: Value) -> Value:
    """Lift a query's unit to the largest of these terms. Returns the factor by which its tally shrank."""
    code, former = k.code, query.load(UNIT)
    raised = fold([former.splat(logs.lanes).maximum(logs)], Value.maximum).lane(0)
    query.store(UNIT, raised)
    drop = (former.to_float(FLOAT[8]) - raised.to_float(FLOAT[8])).maximum(-300).splat(TALLY)
    factors = exp2(drop * code.constant(POWERS, FLOAT[8], TALLY))
    tally.store(0, tally.load(0, TALLY) * factors)
    with code.builder.if_then((k > 0).ir), code.loop(k, TALLY) as column:
        tally.store(column + TALLY, tally.load(column + TALLY, TALLY) * factors.lane(TOTAL))
    return factors.lane(TOTAL).to_float(query.element)


@tile
def sweep(
    stored: int,
    size: int,
    width: int,
    together: int,
    many: bool,
    form: int,
    term: tuple[Step, ...],
    turn: tuple[Step, ...] | None,
) -> ir.Module:
    """tile(d, draws, n, queries, panels, count, rows, constants, out, points, ahead, tallies, k, turning, parts).

    `draws` lists n <= together triples of query (int32), weight and chance (float32). For each, writes two vectors to
    `out`, whose lanes add up to the sum and the sum of squares of 2**(term(s) + log2 weight - unit) over a block of
    `count` points, less the one whose entry of `rows` is the query's own. The block fills one panel, or `many`.
    With `turn`, whose constants are `turning`, also writes each term times its draw's weight and turn(s) to `parts`.
    Meanwhile points[ahead] are brought into the cache, FETCHED rows a panel.
    """
    code, element = Code(15), FLOAT[size]
    d, n, count, points, k = (code.words[i] for i in (0, 2, 5, 9, 12))
    draws, rows, ahead = (code.memory(code.words[i], I32) for i in (1, 6, 10))
    queries, panels, constants, out, turning, parts = (
        code.memory(code.words[i], element) for i in (3, 4, 7, 8, 13, 14)
    )
    lowest = -60.0 if size == 4 else -500.0  # keeps denormals out of the squares
    lanes = host().vector_bytes // size
    few = max(1, host().registers // 4 * lanes // width)
    spilled, upcoming = code.scratch(element, together * width), code.scratch(I64, FETCHED)

    def query(i: Value) -> Memory:
        return queries + draws.index(i * 3) * (d + len(EXTRAS))

    def fetch(column: Value) -> None:
        (code.memory(upcoming.load(column & (FETCHED - 1)), FLOAT[stored]) + column).prefetch()

    starts = [query(code.constant(i, I64).minimum(n - 1) if i else code.constant(0, I64)) for i in range(together)]
    extras = [start + d for start in starts]
    for i in range(2 * together * many):
        out.store(i * lanes, code.constant(0, element, lanes))

    with code.loop(count, width) if many else nullcontext(code.constant(0, I64)) as first:
        upcoming.store(0, ahead.load(first / (width // FETCHED), FETCHED).convert("sext", I64) * (d * stored) + points)
        panel = panels + first * (padded(d) + 2)
        below = panel + padded(d) * width
        # The panel holds -2x, and so 4 |x|^2.
        norms = [below.load(0, width) * 0.25 + extra.load(NORM) for extra in extras if form == EXPANDED]
        arguments = products(form, panel, width, d, starts, norms, fetch)
        point_rows, log_weights = rows.load(first, width), below.load(width, width)
        logs, excess = [], []
        for log_w, extra in zip(abreast(partial(evaluate, term, constants), arguments, few), extras, strict=True):
            logs.append((log_w + log_weights).unless(point_rows.compare("==", extra.of(I32, OWN).load()), -math.inf))
            excess += [x - extra.load(UNIT) > HEADROOM for x in logs[-1].split(lanes)]

        with code.builder.if_then(reduce(Value.__or__, excess).any().ir, likely=False):
            for i, value in enumerate(logs):
                spilled.store(i * width, value)
            with code.loop(n) as j:
                tally = code.memory(code.words[11], FLOAT[8]) + draws.index(j * 3) * (k + TALLY)
                shrink = _raise_unit(query(j) + d, tally, k, spilled.load(j * width, width))
                for power in range(2 * many):
                    slot = out + (j * 2 + power) * lanes
                    slot.store(0, slot.load(0, lanes) * (shrink * shrink if power else shrink))

        relative = [value - extra.load(UNIT) for value, extra in zip(logs, extras, strict=True)]
        for i, value in enumerate(abreast(lambda x: exp2(x.like(lowest).maximum(x)), relative, few)):
            for power, terms in enumerate((value.split(lanes), [x * x for x in value.split(lanes)])):
                slot = out + (i * 2 + power) * lanes
                slot.store(0, reduce(Value.__add__, [slot.load(0, lanes), *terms] if many else terms))
            if turn is not None:
                weight = draws.of(FLOAT[4], 3 * i + 1).load().to_float(element)
                part = value * weight * evaluate(turn, turning, arguments[i])
                parts.store(i * width, part.like(0).unless(relative[i] > lowest, part))
    return code.finish()


@tile
def record(size: int, vector: bool) -> ir.Module:
    """tile(draws, n, count, swept, tallies, k): add what `sweep` wrote for n draws of one block to their tallies."""
    code, element, lanes = Code(6), FLOAT[size], host().vector_bytes // size
    draws, swept, tallies = (code.memory(code.words[i], kind) for i, kind in ((0, I32), (3, element), (4, FLOAT[8])))
    n, k, count = code.words[1], code.words[5], code.words[2].convert("sitofp", element)
    # The block's points are a sample of their segment. Vectors may point anywhere, so their mean is not taken off.
    centring = count.like(0) if vector else (count.like(1) / (count - 1)).unless(count < 2, 0)
    with code.loop(n, TALLY) as at:
        listed = draws.of(FLOAT[4], at * 3).load(0, 3 * TALLY)
        weight, chance = (listed.shuffle(listed, range(i, 3 * TALLY, 3)).to_float(element) for i in (1, 2))
        vectors = [swept.load((at * 2 + 2 * i + power) * lanes, lanes) for power in (0, 1) for i in range(TALLY)]
        total, squares = (x * weight for x in fold(vectors, Value.__add__).split(TALLY))
        # (1 − chance) total² + (chance − 1 / weight) × the variance within the block, with Bessel's correction.
        thin, finite = chance.like(1) - chance, chance - chance.like(1) / weight
        variance = (thin - finite * centring) * total * total + finite * weight * (centring + 1) * squares
        rows = transpose([total, variance, squares, thin, thin * total, total.like(count), *[total.like(0)] * 2])
        targets = [tallies + draws.index((at + i).minimum(n - 1) * 3) * (k + TALLY) for i in range(TALLY)]
        updated = [tally.load(0, TALLY) + row.to_float(FLOAT[8]) for tally, row in zip(targets, rows, strict=True)]
        # Past n the last query repeats. Stored backwards, its true draw overwrites the repeats.
        for tally, row in zip(targets[::-1], updated[::-1], strict=True):
            tally.store(0, row)
    return code.finish()


@tile
def spread(stored: int, size: int, from_query: bool, step: int = 1, extras: int = 0, before: int = 0) -> ir.Module:
    """tile(vectors, k, rows, origin, scale, queries, ids, n, parts, out): add one panel's vector terms to each query's.

    out[ids[i * step], before:] += sum over lanes of parts[i, lane] * v, in float64 rows of before + padded(k). v is
    vectors[rows[lane]], framed as in `pack`; with `from_query` it is the query, a row of k + extras, less that, which
    does not cancel as two sums would.
    """
    code, element = Code(10), FLOAT[size]
    vectors, k, rows, origin, scale, queries, ids, n, parts, out = code.words
    lanes = host().vector_bytes // size
    with code.loop(k, lanes) as column:
        framed = _framer(origin, scale, column, k, stored, size)
        block = [
            framed(code.memory(vectors, FLOAT[stored]) + code.memory(rows, I32).index(i) * k) for i in range(BLOCK)
        ]
        with code.loop(n) as i:
            number = code.memory(ids, I32).index(i * step)
            terms = block
            if from_query:
                inside = code.constant(range(lanes), I32, lanes) < (k - column).convert("trunc", I32)
                y = code.memory(queries, element).load_masked(number * (k + extras) + column, inside)
                terms = [y - x for x in block]
            chains = [code.constant(0, element, lanes) for _ in range(4)]
            for lane, x in enumerate(terms):
                chains[lane % 4] = x * code.memory(parts, element).load(i * BLOCK + lane) + chains[lane % 4]
            total = ((chains[0] + chains[1]) + (chains[2] + chains[3])).to_float(FLOAT[8])
            target = code.memory(out, FLOAT[8]) + (number * (padded(k) + before) + before + column)
            target.store(0, target.load(0, lanes) + total)
    return code.finish()
