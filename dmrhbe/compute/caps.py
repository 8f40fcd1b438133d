"""The tiles of the caps family: hash a panel of points, and sum a drawn block under its p² weights."""

from __future__ import annotations

import math

from llvmlite import ir

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.tiles import BLOCK, DIFFERENCES, HEADROOM, INNER, padded, products, queries_per_tile
from dmrhbe.compute.vectors import FLOAT, I32, Code, Memory, Value, evaluate, exp2, fold

# The base hash D₊(t, m). Its m caps and "none" make one octal digit; 7.6% of vectors miss every cap.
THRESHOLD, CAPS, BITS = 0.5, 7, 3
DEEPEST = 5  # base hashes a table
FARTHEST = -0.5  # the cosine below which D₊ is given no weight
ORDERS = [(depth - away, away) for depth in range(DEEPEST + 1) for away in range(depth + 1)]  # copies of D₊, of D₋

# A query's row of `facts`. The squares of its resolutions' rates follow from SQUARED_RATES on.
OFFSET, INVERSE_NORM, SQUARED_RATES = range(3)
FACTS = SQUARED_RATES + len(ORDERS)


def key_width() -> int:
    """Points a panel for `keys`: as many as keep one product a cap in registers."""
    return host().vector_bytes // 4 * (host().registers // 16)


@tile
def keys() -> ir.Module:
    """tile(d, panel, vectors, depth, out): each point's key under D₊ and its key as a query of D₋, as out[2, width].

    A key has DEEPEST digits, the first the highest. Those after `depth` are 0. `vectors` is [depth, CAPS, d].
    """
    code, width = Code(5), key_width()
    d, depth, out = code.words[0], code.words[3], code.memory(code.words[4], I32)
    panel, vectors = (code.memory(code.words[i], FLOAT[4]) for i in (1, 2))
    # Scaling the threshold normalises the point. A zero vector then lies in no cap.
    threshold = panel.load(padded(d) * width, width).apply("sqrt") * THRESHOLD
    both = [code.constant(0, I32, width) for _ in range(2)]
    with code.loop(depth, carried=both) as copy:
        heights = products(INNER, panel, width, d, [vectors + (copy * CAPS + cap) * d for cap in range(CAPS)])
        shift = (copy * -BITS + BITS * (DEEPEST - 1)).convert("trunc", I32)
        for side, sign in enumerate((1, -1)):
            digit = code.constant(CAPS, I32, width)
            for cap in reversed(range(CAPS)):
                digit = digit.unless(heights[cap] * sign > threshold, cap)
            both[side] = both[side] | (digit << shift)
    for side, key in enumerate(both):
        out.store(side * width, key)
    return code.finish()


def _collision(cosine: Value, series: tuple[float, ...]) -> Value:
    gap = cosine * -1 + 1
    # p has a cusp at 1, where rounding would otherwise bias the duplicates of a query.
    gap = gap.unless(gap < (5e-7 if cosine.element == FLOAT[4] else 1e-15), 0)
    x, p = gap.apply("sqrt") * (2 / math.sqrt(1 - FARTHEST)) - 1, cosine.like(series[-1])
    for coefficient in series[-2::-1]:
        p = p * x + coefficient
    return p.like(0).unless(cosine > FARTHEST, p)


def _weight(cosine: Value, series: tuple[float, ...], order: list[Value], squares: Memory, two_sided: bool) -> Value:
    """p / Σ P² for the resolution whose copies of D₊ and D₋ are `order`."""
    sides = [_collision(cosine * sign, series) for sign in ((1, -1) if two_sided else (1,))]
    p, total = cosine.like(1), cosine.like(0)
    for base, copies in zip(sides, order, strict=False):
        for copy in range(DEEPEST):
            p = p * base.like(1).unless(copies > copy, base)
    for away in reversed(range(DEEPEST + 1 if two_sided else 1)):
        row = cosine.like(0)
        for toward in reversed(range(DEEPEST + 1 - away)):
            row = row * (sides[0] * sides[0]) + squares.load(ORDERS.index((toward, away)))
        total = total * (sides[-1] * sides[-1]) + row
    return p / total


@tile
def weigh(
    size: int,
    radial: bool,
    two_sided: bool,
    series: tuple[float, ...],
    term: tuple[Step, ...],
    turn: tuple[Step, ...] | None,
) -> ir.Module:
    """tile(d, panel, rows, queries, facts, own, scales, constants, turn_constants, rates, a, b, ids, n, out, parts).

    As `tiles.sweep` for one panel, but each term is multiplied by P / Σ P², where P is the query's entry of `rates`
    times the collision probability of resolution (a, b). Points and queries lie about the origin of their hashes.
    A query's OFFSET is its squared norm, or what its inner products lose to that origin.
    Writes out[n, 4]: the scale used, Σ weight × term, Σ weight × term² and, with `turn`, Σ (weight × term)².
    `parts` has room for n + SLACK rows.
    """
    code, element = Code(16), FLOAT[size]
    d, n, order = code.words[0], code.words[13], code.words[10:12]
    rows, own, ids = (code.memory(code.words[i], I32) for i in (2, 5, 12))
    panel, queries, facts, scales, constants, turn_constants, rates, out, parts = (
        code.memory(code.words[i], element) for i in (1, 3, 4, 6, 7, 8, 9, 14, 15)
    )
    form = DIFFERENCES if radial and size == 8 else INNER
    together, lowest = queries_per_tile(size, BLOCK), -60.0 if size == 4 else -500.0
    with code.loop(n, together) as at:
        starts = [queries + ids.index((at + i).minimum(n - 1)) * d for i in range(together)]
        for i, product in enumerate(products(form, panel, BLOCK, d, starts)):
            parts.store((at + i) * BLOCK, product)

    squared_norms, log_weights = (panel.load((padded(d) + row) * BLOCK, BLOCK) for row in (0, 1))
    inverse_norms = (squared_norms.like(1) / squared_norms.apply("sqrt")).unless(squared_norms.compare("==", 0), 0)
    with code.loop(n) as at:
        query = ids.index(at)
        mine, dot = facts + query * FACTS, parts.load(at * BLOCK, BLOCK)
        if form == DIFFERENCES:
            s, dot = dot, (squared_norms + mine.load(OFFSET) - dot) * 0.5
        else:
            s = (dot * -2 + (squared_norms + mine.load(OFFSET))).maximum(0) if radial else dot + mine.load(OFFSET)
        logs = evaluate(term, constants, s) + log_weights
        logs = logs.unless(rows.load(0, BLOCK).compare("==", own.load(query)), -math.inf)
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
            part = weighted * evaluate(turn, turn_constants, s)
            parts.store(at * BLOCK, part.like(0).unless(relative > lowest, part))
    return code.finish()
