"""The tiles that meet points or queries with the centres of cells.

A fan describes up to BLOCK sibling cells in float32 as [d + FAN_ROWS, BLOCK]: their centres, then the rows named below.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from llvmlite import ir

from dmrhbe.compute import scores
from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.scores import FAN_ROWS, Model, Scores, blocks_owed, inner_scores, radial_scores
from dmrhbe.compute.tiles import BLOCK, DIFFERENCES, INNER, products, queries_per_tile
from dmrhbe.compute.vectors import FLOAT, I32, Code, Memory, Value, evaluate, fold, join

PAIRS = 64  # of fan and query, at most, in one call
# A query's state. The last two are int32: where its systematic sampling stands, and its place in the tree's order.
NORM, UNIT, LOG_RATE, LEAST, POSITION, PLACE = range(6)
STATE = 6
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


class _Scoring:
    """Scores a few pairs at a time as one long vector, since a single pair's steps all wait on each other."""

    def __init__(self, code: Code, radial: bool, term: tuple[Step, ...], model: Model, shared: bool) -> None:
        self.code, self.abreast, self.shared = code, max(1, host().vector_bytes // 32), shared
        self.fan, self.arguments = _measure(code, radial, shared)
        term_of = partial(evaluate, term, code.memory(code.words[7], FLOAT[4]))
        self.score = partial(radial_scores if radial else inner_scores, model, term_of)
        self.pairs = [code.words[1]] * self.abreast
        self.rows = self._rows() if shared else []

    def _rows(self) -> list[Value]:
        fans = list(map(self.fan, self.pairs))
        return [join([fan.load(i * BLOCK, BLOCK) for fan in fans]) for i in range(FAN_ROWS)]

    def state(self, entry: int, element: Any = FLOAT[4]) -> Value:
        states, ids = self.code.memory(self.code.words[6], element), self.code.memory(self.code.words[3], I32)
        return join([states.load(ids.index(i) * STATE + entry).splat(BLOCK) for i in self.pairs])

    @contextmanager
    def loop(self) -> Iterator[tuple[Value, Scores]]:
        """It may run one pair past the last."""
        n = self.code.words[1]
        with self.code.loop(n, self.abreast) as at:
            self.pairs = [(at + i).minimum(n - 1) for i in range(self.abreast)]
            self.rows = self.rows if self.shared else self._rows()
            s = self.arguments.load(at * BLOCK, self.abreast * BLOCK)
            yield at, self.score(self.rows, s, self.state(NORM), self.state(UNIT))


@tile
def needs(shared: bool, radial: bool, compact: bool, term: tuple[Step, ...], model: Model) -> ir.Module:
    """tile(d, n, fan_ids, query_ids, fans, queries, states, constants, out): what each cell is worth to a query.

    Writes out[2, PAIRS, BLOCK]. The first part is log2 of the blocks that each cell is owed at rate 1. If the pairs
    share one fan, the second holds lower bounds on the cells' sums; else it is positive for the nearest centre.
    """
    code = Code(9)
    scoring, out = _Scoring(code, radial, term, model, shared), code.memory(code.words[8], FLOAT[4])
    with scoring.loop() as (at, found):
        out.store(at * BLOCK, scores.need(model, scoring.rows, found, compact, lone=shared))
        zero = found.lower.like(0)
        nearest = zero if found.excess is None else zero.unless(found.excess.compare("==", 0), 1)
        out.store((at + PAIRS) * BLOCK, found.lower if shared else nearest)
    return code.finish()


@tile
def picks(radial: bool, compact: bool, term: tuple[Step, ...], model: Model) -> ir.Module:
    """tile(d, n, fan_ids, query_ids, fans, queries, states, constants, owed, masks): n queries' moves in one fan.

    Writes the blocks that each cell is owed, and a mask with a bit for each cell to draw from, then one for each cell
    to open. Thin cells, owed under `model.sure`, lie end to end from the query's POSITION, and one is drawn at every
    whole number: systematic sampling, which has no noise in its count.
    """
    code = Code(10)
    scoring, out = _Scoring(code, radial, term, model, shared=True), code.memory(code.words[8], FLOAT[4])
    n, ids, masks = code.words[1], code.memory(code.words[3], I32), code.memory(code.words[9], I32)
    start, stop = (scoring.rows[i].convert("bitcast", I32) for i in (scores.START, scores.STOP))
    with scoring.loop() as (at, found):
        home, rates = scoring.state(PLACE, I32), (scoring.state(LOG_RATE), scoring.state(LEAST))
        own = start.compare("<=", home) & (stop > home)
        out.store(at * BLOCK, blocks_owed(model, scoring.rows, found, compact, *rates, own))
    split = scoring.fan(n).load(scores.SPLIT * BLOCK, BLOCK)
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
        opened = owed * split > model.expand
        drawn = ((end & (WHOLE - 1)) < length) | (owed.compare(">=", model.sure) & opened.compare("==", 0))
        bits = drawn.shuffle(opened, range(2 * BLOCK))
        masks.store(at, Value(code, code.builder.bitcast(bits.ir, I32)))
    return code.finish()
