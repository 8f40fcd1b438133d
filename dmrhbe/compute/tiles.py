"""The tiles that meet points with queries: pack rows into lanes, then sweep queries over them.

A panel holds `width` points as [padded(d) + 2, width]: their coordinates, their squared norms and their log2 weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.vectors import FLOAT, I32, I64, Code, Memory, Value, evaluate, exp2, fold, transpose

BLOCK = 16  # points a draw takes, and children a tree node has, on every CPU
SLACK = 16  # entries past the end of a list that a sweep may read or write
HEADROOM = 24.0  # bits by which a term may pass its query's scale before the scale moves

# How a tile forms the kernel's argument.
DIFFERENCES, EXPANDED, INNER = range(3)  # sum (x - y)^2;  |x|^2 + |y|^2 - 2<x, y>;  <x, y>


def padded(d: Any) -> Any:
    return (d + 15) & -16


def wide(size: int) -> int:
    """Points a panel of a dense sum: two vectors, so that each broadcast feeds two products."""
    return max(BLOCK, 2 * host().vector_bytes // size)


def queries_per_tile(size: int, width: int) -> int:
    """As many as keep their running products in registers."""
    vectors = width * size // host().vector_bytes
    return max(1, min(8, (host().registers - 2 - vectors) // vectors))


def products(form: int, panel: Memory, width: int, d: Value, queries: Sequence[Memory]) -> list[Value]:
    """For each query, its squared distances (DIFFERENCES) or else inner products with the panel's points."""
    code = panel.code
    totals = [code.constant(0, panel.element, width) for _ in queries]
    with code.loop(d, carried=totals) as column:
        x = panel.load(column * width, width)
        for i, query in enumerate(queries):
            y = query.load(column).splat(width)
            if form == DIFFERENCES:
                gap = x - y
                totals[i] = gap * gap + totals[i]
            else:
                totals[i] = x * y + totals[i]
    return totals


@tile
def pack(stored: int, size: int, width: int) -> ir.Module:
    """tile(points, d, rows, panels, origin, scale, out): (points[rows] - origin) * scale as panels, with their norms.

    `stored` and `size` are the bytes a number of points and panels; origin and scale have the larger, padded with 0.
    """
    code = Code(7)
    points, d, rows, panels, origin, scale, out = code.words
    exact, lanes = FLOAT[max(stored, size)], host().vector_bytes // size
    source, numbers = code.memory(points, FLOAT[stored]), code.memory(rows, I32)
    with code.loop(panels) as index, code.loop(code.constant(width, I64), lanes) as first:
        panel = code.memory(out, FLOAT[size]) + (index * (padded(d) + 2) * width + first)
        norms = [code.constant(0, FLOAT[size], lanes) for _ in range(2)]
        with code.loop(d, lanes, carried=norms) as column:
            inside = code.constant(range(lanes), I32, lanes) < (d - column).convert("trunc", I32)
            shift, stretch = (code.memory(array, exact).load(column, lanes) for array in (origin, scale))
            square = []
            for i in range(lanes):
                x = source.load_masked(numbers.index(index * width + first + i) * d + column, inside)
                square.append(((x.to_float(exact) - shift) * stretch).to_float(FLOAT[size]))
            for i, x in enumerate(transpose(square)):
                panel.store((column + i) * width, x)
                norms[i % 2] = x * x + norms[i % 2]
        panel.store(padded(d) * width, norms[0] + norms[1])
    return code.finish()


@tile
def sweep(size: int, width: int, form: int, term: tuple[Step, ...], turn: tuple[Step, ...] | None) -> ir.Module:
    """tile(d, panels, count, rows, queries, norms, own, scales, constants, turn_constants, ids, n, out, parts).

    For each of the n queries named in `ids`, sums 2**(term(s) + log2 weight - scale) over `count` panels, leaving out
    the point whose entry of `rows` is the query's `own`. Writes out[3, n + SLACK]: the scale used (the query's own,
    unless a term would overflow it), the sum and the sum of squares. With `turn`, for one panel, also writes each
    term times turn(s) to parts[n, width].
    """
    code, element = Code(14), FLOAT[size]
    d, count, n = code.words[0], code.words[2], code.words[11]
    rows, own, ids = (code.memory(code.words[i], I32) for i in (3, 6, 10))
    panels, queries, norms, scales, constants, turn_constants, out, parts = (
        code.memory(code.words[i], element) for i in (1, 4, 5, 7, 8, 9, 12, 13)
    )
    together = queries_per_tile(size, width)
    sums, squares, logs = (code.scratch(element, together * width) for _ in range(3))
    scale, norm, own_row = code.scratch(element, together), code.scratch(element, together), code.scratch(I32, together)
    lowest = -60.0 if size == 4 else -500.0  # keeps denormals out of the squares
    lanes = min(width, host().vector_bytes // size)

    def halved(x: Value) -> Value:
        while x.lanes > lanes:
            x = x.shuffle(x, range(x.lanes // 2)) + x.shuffle(x, range(x.lanes // 2, x.lanes))
        return x

    with code.loop(n, together) as at:
        numbers = [ids.index((at + i).minimum(n - 1)) for i in range(together)]
        for i, number in enumerate(numbers):
            scale.store(i, scales.load(number))
            norm.store(i, norms.load(number))
            own_row.store(i, own.load(number))
            sums.store(i * lanes, code.constant(0, element, lanes))
            squares.store(i * lanes, code.constant(0, element, lanes))
        starts = [queries + number * d for number in numbers]

        with code.loop(count) as index:
            panel = panels + index * (padded(d) + 2) * width
            arguments = products(form, panel, width, d, starts)
            point_norms, log_weights = (panel.load((padded(d) + row) * width, width) for row in (0, 1))
            point_rows, excess = rows.load(index * width, width), code.constant(0, element, width)
            for i in range(together):
                if form == EXPANDED:
                    arguments[i] = (arguments[i] * -2 + (point_norms + norm.load(i))).maximum(0)
                value = evaluate(term, constants, arguments[i]) + log_weights
                value = value.unless(point_rows.compare("==", own_row.load(i)), -math.inf)
                logs.store(i * width, value)
                excess = excess.maximum(value - scale.load(i))

            with (
                code.builder.if_then((excess > HEADROOM).any().ir, likely=False),
                code.loop(code.constant(together, I64)) as k,
            ):
                former = scale.load(k)
                raised = former.maximum(fold([logs.load(k * width, width)], Value.maximum).lane(0))
                shrink = exp2((former - raised).maximum(lowest).splat(lanes))
                scale.store(k, raised)
                sums.store(k * lanes, sums.load(k * lanes, lanes) * shrink)
                squares.store(k * lanes, squares.load(k * lanes, lanes) * shrink * shrink)

            for i in range(together):
                relative = logs.load(i * width, width) - scale.load(i)
                value = exp2(relative.like(lowest).maximum(relative))
                sums.store(i * lanes, sums.load(i * lanes, lanes) + halved(value))
                squares.store(i * lanes, squares.load(i * lanes, lanes) + halved(value * value))
                if turn is not None:
                    part = value * evaluate(turn, turn_constants, arguments[i])
                    parts.store((at + i) * width, part.like(0).unless(relative > lowest, part))

        out.store(at, scale.load(0, together))
        for row, totals in ((1, sums), (2, squares)):
            folded = fold([totals.load(i * lanes, lanes) for i in range(together)], Value.__add__)
            out.store((n + SLACK) * row + at, folded)
    return code.finish()


@tile
def spread(stored: int, size: int, from_query: bool) -> ir.Module:
    """tile(vectors, k, rows, origin, scale, queries, ids, n, parts, out): add one block's vector terms to each query's.

    out[ids[i]] += sum over lanes of parts[i, lane] * v, in float64 rows of padded(k). v is vectors[rows[lane]], framed
    as in `pack`; with `from_query` it is the query less that, which does not cancel as two sums would.
    """
    code, element = Code(10), FLOAT[size]
    vectors, k, rows, origin, scale, queries, ids, n, parts, out = code.words
    exact, lanes = FLOAT[max(stored, size)], host().vector_bytes // size
    with code.loop(k, lanes) as column:
        inside = code.constant(range(lanes), I32, lanes) < (k - column).convert("trunc", I32)
        shift, stretch = (code.memory(array, exact).load(column, lanes) for array in (origin, scale))
        block = []
        for lane in range(BLOCK):
            x = code.memory(vectors, FLOAT[stored]).load_masked(code.memory(rows, I32).index(lane) * k + column, inside)
            block.append(((x.to_float(exact) - shift) * stretch).to_float(element))
        with code.loop(n) as i:
            number = code.memory(ids, I32).index(i)
            terms = block
            if from_query:
                y = code.memory(queries, element).load_masked(number * k + column, inside)
                terms = [y - x for x in block]
            chains = [code.constant(0, element, lanes) for _ in range(4)]
            for lane, x in enumerate(terms):
                chains[lane % 4] = x * code.memory(parts, element).load(i * BLOCK + lane) + chains[lane % 4]
            total = ((chains[0] + chains[1]) + (chains[2] + chains[3])).to_float(FLOAT[8])
            target = code.memory(out, FLOAT[8]) + (number * padded(k) + column)
            target.store(0, target.load(0, lanes) + total)
    return code.finish()
