"""The tiles that meet points or queries with the centres of cells.

A fan describes up to BLOCK sibling cells in float32 as [d + FAN_ROWS, BLOCK]: their centres, then the rows named below.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from llvmlite import ir

from dmrhbe.compute import scores
from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import tile
from dmrhbe.compute.scores import FAN_ROWS, Model, Scores, blocks_owed, inner_scores, radial_scores
from dmrhbe.compute.tiles import BLOCK, DIFFERENCES, INNER, products, queries_per_tile
from dmrhbe.compute.vectors import FLOAT, I32, Code, Memory, Value, evaluate, fold

PAIRS = 64  # of fan and query, at most, in one call
# A query's state. The last two are int32: where its systematic sampling stands, and its place in the tree's order.
NORM, LOG_RATE, LEAST, POSITION, PLACE = range(5)
STATE = 5
WHOLE = 1 << 24  # one block, in the fixed point that makes the chance of a thin draw exact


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


def _measure(code: Code, radial: bool, shared: bool) -> tuple[Callable[[Value], Memory], Memory]:
    """Emit every pair's squared distances or inner products. Returns the rows of pair i's fan, and those results."""
    d, n = code.words[:2]
    fan_ids, query_ids = (code.memory(code.words[i], I32) for i in (2, 3))
    fans, queries = (code.memory(code.words[i], FLOAT[4]) for i in (4, 5))
    together = min(4, queries_per_tile(4, BLOCK))
    out = code.scratch(FLOAT[4], (PAIRS + together) * BLOCK)

    def fan(i: Value) -> Memory:
        return fans + fan_ids.index(0 if shared else i) * (d + FAN_ROWS) * BLOCK

    with code.loop(n, together) as at:
        pairs = [(at + i).minimum(n - 1) for i in range(together)]
        starts = [queries + query_ids.index(i) * d for i in pairs]
        if shared:
            totals = products(DIFFERENCES if radial else INNER, fan(at), BLOCK, d, starts)
        else:
            centres, totals = list(map(fan, pairs)), [code.constant(0, FLOAT[4], BLOCK) for _ in pairs]
            with code.loop(d, carried=totals) as column:
                for i in range(together):
                    x, y = centres[i].load(column * BLOCK, BLOCK), starts[i].load(column).splat(BLOCK)
                    x, y = (x - y,) * 2 if radial else (x, y)
                    totals[i] = x * y + totals[i]
        for i, total in enumerate(totals):
            out.store((at + i) * BLOCK, total)
    return lambda i: fan(i) + d * BLOCK, out


def _scorer(
    code: Code, radial: bool, term: tuple[Step, ...], model: Model
) -> Callable[[list[Value], Value, Value], Scores]:
    constants = code.memory(code.words[7], FLOAT[4])
    return partial(radial_scores if radial else inner_scores, model, partial(evaluate, term, constants))


def _rows(fan: Memory) -> list[Value]:
    return [fan.load(i * BLOCK, BLOCK) for i in range(FAN_ROWS)]


@tile
def needs(radial: bool, compact: bool, term: tuple[Step, ...], model: Model, shared: bool) -> ir.Module:
    """tile(d, n, fan_ids, query_ids, fans, queries, states, constants, out): what each cell is worth to a query.

    For each of n pairs, writes two rows. The first is log2 of the blocks that each cell is owed at rate 1. If the pairs
    share one fan, the second holds lower bounds on the cells' sums; else it is positive for the nearest centre.
    """
    code = Code(9)
    fan, arguments = _measure(code, radial, shared)
    states, out = (code.memory(code.words[i], FLOAT[4]) for i in (6, 8))
    score = _scorer(code, radial, term, model)
    with code.loop(code.words[1]) as at:
        row, state = _rows(fan(at)), states + code.memory(code.words[3], I32).index(at) * STATE
        s = arguments.load(at * BLOCK, BLOCK)
        found = score(row, s, state.load(NORM).splat(BLOCK))
        out.store(at * 2 * BLOCK, scores.need(model, row, found, compact, lone=shared))
        nearest = s.like(0) if found.nearest is None else s.like(0).unless(found.nearest > -math.inf, 1)
        out.store((at * 2 + 1) * BLOCK, found.lower if shared else nearest)
    return code.finish()


@tile
def picks(radial: bool, compact: bool, term: tuple[Step, ...], model: Model) -> ir.Module:
    """tile(d, n, fan_ids, query_ids, fans, queries, states, constants, owed, masks): n queries' moves in one fan.

    Writes the blocks that each cell is owed, and a mask with a bit for each cell to draw from, then one for each cell
    to open. Thin cells, owed under `model.sure`, lie end to end from the query's POSITION, and one is drawn at every
    whole number: systematic sampling, which has no noise in its count.
    """
    code = Code(10)
    fan, arguments = _measure(code, radial, shared=True)
    n, ids, masks = code.words[1], code.memory(code.words[3], I32), code.memory(code.words[9], I32)
    states, out = (code.memory(code.words[i], FLOAT[4]) for i in (6, 8))
    row, score = _rows(fan(n)), _scorer(code, radial, term, model)
    start, stop = (row[i].convert("bitcast", I32) for i in (scores.START, scores.STOP))
    with code.loop(n) as at:
        norm, log_rate, least = (states.load(ids.index(at) * STATE + i).splat(BLOCK) for i in (NORM, LOG_RATE, LEAST))
        found = score(row, arguments.load(at * BLOCK, BLOCK), norm)
        home = code.memory(code.words[6], I32).load(ids.index(at) * STATE + PLACE)
        own = start.compare("<=", home) & (stop > home)
        out.store(at * BLOCK, blocks_owed(model, row, found, compact, log_rate, least, own))
    with code.loop(n) as at:
        owed, place = out.load(at * BLOCK, BLOCK), code.memory(code.words[6], I32) + (ids.index(at) * STATE + POSITION)
        thin, zero = owed < model.sure, code.constant(0, I32, BLOCK)
        length = zero.unless(thin, (owed * WHOLE + 0.999).convert("fptosi", I32))
        end = length
        for shift in (1, 2, 4, 8):
            end = end + zero.shuffle(end, range(BLOCK - shift, 2 * BLOCK - shift))
        end = end + place.load()
        place.store(0, end.lane(BLOCK - 1) & (WHOLE - 1))
        out.store(at * BLOCK, owed.unless(thin, length.convert("sitofp", FLOAT[4]) * (1 / WHOLE)))
        opened = owed * row[scores.SPLIT] > model.expand
        drawn = ((end & (WHOLE - 1)) < length) | (owed.compare(">=", model.sure) & opened.compare("==", 0))
        bits = drawn.shuffle(opened, range(2 * BLOCK))
        masks.store(at, Value(code, code.builder.bitcast(bits.ir, I32)))
    return code.finish()
