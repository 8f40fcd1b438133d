"""The tiles that meet a point or query with the centres of cells.

A fan describes up to BLOCK sibling cells in float32 as [d + FAN_ROWS, BLOCK]: their centres, then the rows named below.
"""

from __future__ import annotations

import math

from llvmlite import ir

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import tile
from dmrhbe.compute.tiles import BLOCK, DIFFERENCES, products, queries_per_tile
from dmrhbe.compute.vectors import FLOAT, I32, Code, Value, evaluate, exp2, fold

(
    RADIUS2,  # mean squared distance of the cell's points from its centre
    SPREAD,  # their standard deviation along a typical direction
    REACH,  # their largest distance
    DRIFT,  # distance of their weighted mean from the centre
    WEIGHTED_RADIUS2,  # weighted mean squared distance from the weighted mean
    LOG_MASS,  # log2 of their total weight
    LOG_NEED,  # log2 of (blocks x root mean square weight)
    BLOCKS,  # blocks that they fill; 0 for an unused lane
) = range(8)
FAN_ROWS = 8

# A cell's nearest points are sought this many spreads from its typical one, at a Gaussian discount.
DEPTHS = (0.0, 1.5, 3.0, 4.5)
OWED, NEED, LOWER = range(3)  # the rows that `score` writes for each fan


@tile
def nearest() -> ir.Module:
    """tile(d, centres, points, rows, n, out): which centre is nearest each of points[rows], all in float32.

    Each entry of `out` holds the bits of the squared distance, with the centre's lane in the lowest four.
    """
    code, together = Code(6), queries_per_tile(4, BLOCK)
    d, n = code.words[0], code.words[4]
    centres, points = (code.memory(code.words[i], FLOAT[4]) for i in (1, 2))
    rows, out = (code.memory(code.words[i], I32) for i in (3, 5))
    with code.loop(n, together) as at:
        starts = [points + rows.index((at + i).minimum(n - 1)) * d for i in range(together)]
        # Positive floats order as their bits do.
        lane = code.constant(range(BLOCK), I32, BLOCK)
        keys = [(s.convert("bitcast", I32) & -BLOCK) | lane for s in products(DIFFERENCES, centres, BLOCK, d, starts)]
        out.store(at, fold(keys, Value.minimum))
    return code.finish()


@tile
def score(radial: bool, compact: bool, term: tuple[Step, ...]) -> ir.Module:
    """tile(d, fans, ids, n, query, settings, constants, out): what the cells of n fans are worth to one query.

    `settings` is (log2 sampling rate, least rate, caution, the query's norm, the support). For each fan, writes:
    NEED, log2 of blocks x the modelled root mean square term; OWED, the blocks to draw at that rate;
    LOWER, log2 of Jensen's lower bound on the cell's sum.
    """
    code, element = Code(8), FLOAT[4]
    d, n, ids = code.words[0], code.words[3], code.memory(code.words[2], I32)
    fans, query, settings, constants, out = (code.memory(code.words[i], element) for i in (1, 4, 5, 6, 7))
    partial = code.scratch(element, BLOCK)
    with code.loop(n) as at:
        fan = fans + ids.index(at) * (d + FAN_ROWS) * BLOCK

        def step(total: Value, column: Value) -> Value:
            x, y = fan.load(column * BLOCK, BLOCK), query.load(column).splat(BLOCK)
            if not radial:
                return x * y + total
            gap = x - y
            return gap * gap + total

        # Four chains hide the latency of a product. The last few columns go one at a time.
        chains, whole = [code.constant(0, element, BLOCK) for _ in range(4)], (d - 1) & -4
        partial.store(0, chains[0])
        with code.builder.if_then((whole > 0).ir):
            with code.loop(whole, 4, carried=chains) as column:
                chains[:] = [step(total, column + i) for i, total in enumerate(chains)]
            partial.store(0, (chains[0] + chains[1]) + (chains[2] + chains[3]))
        totals = [partial.load(0, BLOCK)]
        with code.loop(d - whole, carried=totals) as column:
            totals[0] = step(totals[0], whole + column)

        row = [fan.load((d + i) * BLOCK, BLOCK) for i in range(FAN_ROWS)]
        log_rate, least, caution, norm = (settings.load(i).splat(BLOCK) for i in range(4))
        s, spread = totals[0], row[SPREAD] * caution
        if radial:
            distance, typical = s.apply("sqrt"), (s + row[RADIUS2]).apply("sqrt")
            closest = (distance * (1 - 1e-5) - norm * 1e-6 - row[REACH]).maximum(0)
            spread = spread + (typical + norm) * 1e-6  # what rounding hides
            reached = [(typical - spread * depth).maximum(closest) for depth in DEPTHS]
            logs = [evaluate(term, constants, x * x) for x in reached]
            lower = evaluate(term, constants, s + row[DRIFT] * (distance * 2 + row[DRIFT]) + row[WEIGHTED_RADIUS2])
        else:
            logs = []
            for depth in DEPTHS:
                change = (spread * depth).minimum(row[REACH]) * norm
                logs.append(evaluate(term, constants, s + change).maximum(evaluate(term, constants, s - change)))
            drift = row[DRIFT] * norm
            lower = evaluate(term, constants, s - drift).minimum(evaluate(term, constants, s + drift))

        need = s.like(-math.inf)
        for depth, value in zip(DEPTHS, logs, strict=True):
            need = need.maximum(value - depth**2 / 4 / math.log(2))
        least = least * row[BLOCKS]
        if compact:
            # A cell that may hold a point in reach is never left to chance alone, and any other holds only zeros.
            edge = evaluate(term, constants, closest * closest)
            need = need.maximum(edge - 10)
            least = least.unless(closest > settings.load(4), 0)
        need = (need + row[LOG_NEED]).unless(row[BLOCKS] < 1, -math.inf)
        exponent = need + log_rate
        owed = exp2(exponent.like(-100).maximum(exponent).minimum(100)).unless(exponent < -100, 0)
        owed = owed.maximum(least).minimum(row[BLOCKS])
        lower = s.like(-math.inf).maximum(lower + row[LOG_MASS])
        for place, value in ((OWED, owed), (NEED, need), (LOWER, lower)):
            out.store((at * 3 + place) * BLOCK, value)
    return code.finish()
