"""What the tiles that meet points with queries share: panels, their products with queries, and vector sums.

A panel holds `width` points as [padded(d) + 2, width]: their coordinates, their squared norms and their log2 weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.memory import LINE
from dmrhbe.compute.vectors import FLOAT, I32, I64, Code, Memory, Value, evaluate, log, transpose

BLOCK = 16  # A draw takes so many points, on every CPU.
SLACK = 16  # A sweep may read or write so many entries past the end of a list.
HEADROOM = 24.0  # A term may pass its query's unit by so many bits before the unit moves.

# How a tile forms the kernel's argument.
DIFFERENCES, EXPANDED, INNER = range(3)  # sum (x - y)^2;  |x|^2 + |y|^2 + <-2x, y>;  <x, y>


def padded(d: Any) -> Any:
    return (d + 15) & -16


def wide(size: int) -> int:
    """Return the points in a panel of a dense sum. They fill two vectors, so each broadcast feeds two products."""
    return max(BLOCK, 2 * host().vector_bytes // size)


def queries_per_tile(size: int, width: int) -> int:
    """Return as many as keep their running products in registers."""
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
    stretch: Memory | None = None,
) -> list[Value]:
    """Return `start` plus each query's squared distances (DIFFERENCES) or inner products with the panel's points.

    `stretch` multiplies each column's squared difference.
    """
    code = panel.code
    totals = list(start) or [code.constant(0, panel.element, width) for _ in queries]
    with code.loop(d, carried=totals) as column:
        meanwhile(column)
        x = panel.load(column * width, width)
        for i, query in enumerate(queries):
            y = query.load(column).splat(width)
            if form == DIFFERENCES:
                totals[i] = squared_gap(x - y, stretch, column) + totals[i]
            else:
                totals[i] = x * y + totals[i]
    return totals


def largest_term(
    steps: Sequence[Step], constants: Memory, peaks: Memory, count: int, low: Value, high: Value | None
) -> Value:
    """Return the largest term for s from `low` to `high`. It lies at an end, or at one of the term's peaks."""
    found = evaluate(steps, constants, low)
    found = found if high is None else found.maximum(evaluate(steps, constants, high))
    for i in range(count):
        within = low.compare("<=", peaks.load(2 * i))
        within = within if high is None else within & high.compare(">=", peaks.load(2 * i))
        found = found.unless(within, found.maximum(peaks.load(2 * i + 1)))
    return found


def squared_gap(gap: Value, stretch: Memory | None, column: Value) -> Value:
    return gap * gap if stretch is None else gap * stretch.load(column) * gap


def stretch_and_constants(constants: Memory, d: Value, stretched: bool) -> tuple[Memory | None, Memory]:
    """Split the first array of `Summand.constants`."""
    return (constants, constants + d) if stretched else (None, constants)


def shortened(log_norm: Value, turn: Value, plain: Value, stretched: Value) -> tuple[Value, Value]:
    """Give a gradient's term the norm that it has in the caller's units, from its two squared distances.

    The turn rises as the norm falls, so the term itself stays the same.
    """
    ratio = plain.like(1).unless(stretched > 0, (stretched / plain).apply("sqrt"))
    return log(ratio) * (1 / math.log(2)) + log_norm, turn / ratio


def framer(origin: Value, scale: Value, column: Value, d: Value, stored: int, size: int) -> Callable[[Memory], Value]:
    """Return a reader of one vector of a row, from `column` on, as (row - origin) * scale. Lanes past d are 0."""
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
            framed = framer(origin, scale, column, d, stored, size)
            for i, x in enumerate(transpose([framed(start) for start in starts])):
                panel.store((column + i) * width, x)
                norms[i % 2] = x * x + norms[i % 2]
        panel.store(padded(d) * width, norms[0] + norms[1])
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
        framed = framer(origin, scale, column, k, stored, size)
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
            for line in range(0, lanes, LINE // 8):  # The next pass adds to these.
                (target + (lanes + line)).prefetch()
    return code.finish()
