"""The tiles of the median of means: hash a panel of points, and sum a drawn block under its p² weights."""

from __future__ import annotations

import math
from collections.abc import Sequence

from llvmlite import ir

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.tiles import (
    BLOCK,
    DIFFERENCES,
    HEADROOM,
    INNER,
    padded,
    products,
    queries_per_tile,
    shortened,
    stretch_and_constants,
)
from dmrhbe.compute.vectors import FLOAT, I32, Code, Memory, Value, evaluate, exp2, fold

# The base hash is D₊(t, m). Its m caps and "none" make one octal digit. 7.6% of vectors miss every cap.
THRESHOLD, CAPS, BITS = 0.5, 7, 3
MAX_DEPTH = 5  # A table concatenates at most this many base hashes.
MIN_COSINE = -0.5  # D₊ gives no weight to collisions under this cosine.
# Each resolution is a number of copies of D₊ and a number of copies of D₋.
ORDERS = [(depth - away, away) for depth in range(MAX_DEPTH + 1) for away in range(depth + 1)]

# These are the columns of `facts`. The squared rates of the resolutions start at SQUARED_RATES.
OFFSET, INVERSE_NORM, SQUARED_RATES = range(3)
FACTS = SQUARED_RATES + len(ORDERS)


def key_width() -> int:
    """Return the number of points in a panel for `keys`. Their products with all caps must fit in registers."""
    return host().vector_bytes // 4 * (host().registers // 16)


@tile
def keys() -> ir.Module:
    """tile(d, panel, vectors, depth, out) writes each point's key under D₊, and its key as a query of D₋.

    `vectors` is [depth, CAPS, d], and `out` is [2, width]. A key has MAX_DEPTH digits, of which the first is the most
    significant. Those after `depth` are 0.
    """
    code, width = Code(5), key_width()
    d, depth, out = code.words[0], code.words[3], code.memory(code.words[4], I32)
    panel, vectors = (code.memory(code.words[i], FLOAT[4]) for i in (1, 2))
    # Scaling the threshold normalises the point. A zero vector then lies in no cap.
    threshold = panel.load(padded(d) * width, width).apply("sqrt") * THRESHOLD
    both = [code.constant(0, I32, width) for _ in range(2)]
    with code.loop(depth, carried=both) as copy:
        heights = products(INNER, panel, width, d, [vectors + (copy * CAPS + cap) * d for cap in range(CAPS)])
        shift = (copy * -BITS + BITS * (MAX_DEPTH - 1)).convert("trunc", I32)
        for side, sign in enumerate((1, -1)):
            digit = code.constant(CAPS, I32, width)
            for cap in reversed(range(CAPS)):
                digit = digit.unless(heights[cap] * sign > threshold, cap)
            both[side] = both[side] | (digit << shift)
    for side, key in enumerate(both):
        out.store(side * width, key)
    return code.finish()


def _horner(x: Value, coefficients: Sequence[Value | float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _collision(cosine: Value, series: tuple[float, ...]) -> Value:
    gap = cosine * -1 + 1
    # p has a cusp at 1, where rounding would otherwise bias the duplicates of a query.
    gap = gap.unless(gap < (5e-7 if cosine.element == FLOAT[4] else 1e-15), 0)
    x = gap.apply("sqrt") * (2 / math.sqrt(1 - MIN_COSINE)) - 1
    # Even and odd powers are summed separately, which halves the chain of dependent steps.
    p = _horner(x * x, series[1::2]) * x + _horner(x * x, series[::2])
    return p.like(0).unless(cosine > MIN_COSINE, p)


def _weight(
    cosine: Value, series: tuple[float, ...], order: tuple[int, int], squares: Memory, two_sided: bool
) -> Value:
    """Return p / Σ P² for the resolution whose copies of D₊ and D₋ are `order`."""
    plus = _collision(cosine, series)
    minus = _collision(cosine * -1, series) if two_sided else plus
    rows = [
        _horner(plus * plus, [squares.load(ORDERS.index((toward, away))) for toward in range(MAX_DEPTH + 1 - away)])
        for away in range(MAX_DEPTH + 1 if two_sided else 1)
    ]
    return math.prod([plus] * order[0] + [minus] * order[1], start=plus.like(1)) / _horner(minus * minus, rows)


@tile
def weigh(
    size: int,
    radial: bool,
    order: tuple[int, int],
    two_sided: bool,
    series: tuple[float, ...],
    term: tuple[Step, ...],
    turn: tuple[Step, ...] | None,
    stretched: bool,
) -> ir.Module:
    """tile(d, panel, rows, queries, facts, own, scales, constants, turn_constants, rates, ids, n, out, parts).

    It does what `tally.sweep` does for one panel, but multiplies each term by P / Σ P². P is the query's entry of
    `rates` times the collision probability of the resolution `order`.

    Points and queries are centred as for their hashes. A query's OFFSET is its squared norm for a radial kernel, and
    otherwise its inner product with the centre.

    Each row of out[n, 4] gets the scale used, Σ weight × term, Σ weight × term² and, with `turn`, Σ (weight × term)².
    `parts` must have room for n + SLACK rows.
    """
    code, element = Code(14), FLOAT[size]
    d, n = code.words[0], code.words[11]
    rows, own, ids = (code.memory(code.words[i], I32) for i in (2, 5, 10))
    panel, queries, facts, scales, constants, turn_constants, rates, out, parts = (
        code.memory(code.words[i], element) for i in (1, 3, 4, 6, 7, 8, 9, 12, 13)
    )
    stretch, constants = stretch_and_constants(constants, d, stretched)
    form = DIFFERENCES if radial and size == 8 else INNER
    together, lowest = queries_per_tile(size, BLOCK), -60.0 if size == 4 else -500.0

    def multiply(at: Value, count: int) -> None:
        starts = [queries + ids.index((at + i).minimum(n - 1)) * d for i in range(count)]
        for i, product in enumerate(products(form, panel, BLOCK, d, starts)):
            parts.store((at + i) * BLOCK, product)

    with code.loop(n, together) as at, code.builder.if_else((n - at > together // 2).ir) as (many, few):
        with many:
            multiply(at, together)
        with few:
            multiply(at, max(together // 2, 1))

    squared_norms, log_weights = (panel.load((padded(d) + row) * BLOCK, BLOCK) for row in (0, 1))
    inverse_norms = (squared_norms.like(1) / squared_norms.apply("sqrt")).unless(squared_norms.compare("==", 0), 0)
    with code.loop(n) as at:
        query = ids.index(at)
        mine, dot = facts + query * FACTS, parts.load(at * BLOCK, BLOCK)
        if form == DIFFERENCES:
            s, dot = dot, (squared_norms + mine.load(OFFSET) - dot) * 0.5
        else:
            s = (dot * -2 + (squared_norms + mine.load(OFFSET))).maximum(0) if radial else dot + mine.load(OFFSET)
        logs, turned = evaluate(term, constants, s), evaluate(turn, turn_constants, s) if turn else s
        if stretched:
            (length,) = products(DIFFERENCES, panel, BLOCK, d, [queries + query * d], stretch=stretch)
            logs, turned = shortened(logs, turned, s, length)
        logs = (logs + log_weights).unless(rows.load(0, BLOCK).compare("==", own.load(query)), -math.inf)
        out.store(at * 4, scales.load(query))
        with code.builder.if_then((logs - scales.load(query) > HEADROOM).any().ir, likely=False):
            out.store(at * 4, fold([logs], Value.maximum).lane(0))
        relative = logs - out.load(at * 4)
        value = relative.like(0).unless(relative > lowest, exp2(relative))
        cosine = dot * inverse_norms * mine.load(INVERSE_NORM)
        weighted = value * (_weight(cosine, series, order, mine + SQUARED_RATES, two_sided) * rates.load(query))
        out.store(at * 4 + 1, fold([weighted, weighted * value], Value.__add__))
        if turn is not None:
            out.store(at * 4 + 3, fold([weighted * weighted], Value.__add__).lane(0))
            part = weighted * turned
            parts.store(at * BLOCK, part.like(0).unless(relative > lowest, part))
    return code.finish()
