"""The tiles that sweep queries over a packed block, with the kernel fused in, and tally what they find.

A query is a row of its d coordinates and the entries named by EXTRAS, and it owns a row of float64 sums, its tally.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from dmrhbe.compute import codes
from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import host, tile
from dmrhbe.compute.tiles import EXPANDED, HEADROOM, padded, products, shortened, stretch_and_constants
from dmrhbe.compute.vectors import FLOAT, I32, I64, Code, Memory, Value, abreast, evaluate, exp2, fold, transpose

FETCHED = 8  # A sweep asks memory for so many queries while it works on one panel.

# After a query's coordinates: its squared norm, the log2 unit of its tally, and the int32 row that it leaves out.
NORM, UNIT, OWN = EXTRAS = range(3)
# A tally holds these sums over a query's draws, then from TALLY on its vector sum. THIN is Σ (1 − chance).
TOTAL, VARIANCE, SQUARES, THIN, THIN_TOTAL, COUNT = range(6)
TALLY = 8
POWERS = (1, 2, 2, 0, 1, 0, 0, 0)  # of the unit, in each of those


class Credits(NamedTuple):
    """What the queries of a mutual sweep add to the sums of the points."""

    log_weights: np.ndarray  # These are the queries' log2 weights. This and the next are in the working precision.
    units: np.ndarray  # Each point has its own log2 unit.
    totals: np.ndarray


def fetched_rows(coded: bool) -> int:
    """Return how many points a sweep asks memory for, for each panel. Codes take an eighth of the turns."""
    return 2 if coded else FETCHED


def _raise_unit(query: Memory, tally: Memory, k: Value, logs: Value) -> Value:
    """Lift a query's unit to the largest of these terms. Return the factor by which its tally shrank."""
    code, former = k.code, query.load(UNIT)
    raised = fold([former.splat(logs.lanes).maximum(logs)], Value.maximum).lane(0)
    query.store(UNIT, raised)
    drop = (former.to_float(FLOAT[8]) - raised.to_float(FLOAT[8])).maximum(-300).splat(TALLY)
    factors = exp2(drop * code.constant(POWERS, FLOAT[8], TALLY))
    tally.store(0, tally.load(0, TALLY) * factors)
    with code.builder.if_then((k > 0).ir), code.loop(k, TALLY) as column:
        tally.store(column + TALLY, tally.load(column + TALLY, TALLY) * factors.lane(TOTAL))
    return factors.lane(TOTAL).to_float(query.element)


def _coded_arguments(
    panel: Memory, width: int, words: Value, queries: list[Memory], norms: list[Value], fetch: Callable[[Value], None]
) -> list[Value]:
    """Return the inner products, or with `norms` the squared distances, which rounding must not make negative."""
    exact = codes.products(panel, width, words, queries, fetch)
    steps = panel.load((words + codes.STEP) * width, width)
    found = [
        x.convert("sitofp", FLOAT[4]) * steps * y.load(words + codes.STEP) for x, y in zip(exact, queries, strict=True)
    ]
    return [(x + norm).maximum(0) for x, norm in zip(found, norms, strict=True)] if norms else found


def _credit(logs: list[Value], units: Memory, totals: Memory, lowest: float, few: int) -> None:
    """Add some queries' terms to the sums of a panel's points. Each point's unit is its largest term so far."""
    width = logs[0].lanes
    former = units.load(0, width)
    units.store(0, unit := reduce(Value.maximum, logs, former))
    shrink, *terms = abreast(lambda x: exp2(x.like(lowest).maximum(x)), [x - unit for x in (former, *logs)], few)
    totals.store(0, totals.load(0, width) * shrink.to_float(FLOAT[8]) + reduce(Value.__add__, terms).to_float(FLOAT[8]))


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
    stretched: bool,
    mutual: bool = False,
    coded: bool = False,
    dense: bool = False,
) -> ir.Module:
    """tile(d, draws, n, queries, panels, count, rows, constants, out, points, ahead, tallies, k, turning, parts, ...).

    `draws` lists n <= together triples of query (int32), weight and chance (float32). For each, writes two vectors to
    `out`, whose lanes add up to the sum and the sum of squares of 2**(term(s) + log2 weight - unit) over a block of
    `count` points, less the one whose entry of `rows` is the query's own. The block fills one panel, or `many`.
    With `turn`, whose constants are `turning`, also writes each term times its draw's weight and turn(s) to `parts`.
    Meanwhile points[ahead] are brought into the cache, `fetched_rows` a panel, and so are the next draws' queries,
    unless the sweep is `dense`, where they follow one another.
    The next word is the bytes of a row of `points`. If the rows are `coded`, d counts their words.
    A `mutual` sweep also credits each term to its point. The last three words are then the fields of `Credits`.
    """
    code, element = Code(19), FLOAT[size]
    d, n, count, points, k = (code.words[i] for i in (0, 2, 5, 9, 12))
    draws, rows, ahead = (code.memory(code.words[i], I32) for i in (1, 6, 10))
    queries, panels, constants, out, turning, parts = (
        code.memory(code.words[i], element) for i in (3, 4, 7, 8, 13, 14)
    )
    stretch, constants = stretch_and_constants(constants, d, stretched)
    lowest = -60.0 if size == 4 else -500.0  # This keeps denormals out of the squares.
    lanes = host().vector_bytes // size
    few = max(1, host().registers // 4 * lanes // width)
    fetched = fetched_rows(coded)
    spilled, upcoming = code.scratch(element, together * width), code.scratch(I64, 2 * FETCHED)

    def query(i: Value) -> Memory:
        return queries + draws.index(i * 3) * (d + len(EXTRAS))

    def tally(i: Value) -> Memory:
        return code.memory(code.words[11], FLOAT[8]) + draws.index(i * 3) * (k + TALLY)

    def fetch(turn: Value) -> None:
        """Make one request in each turn of the products, since a burst of requests would stall them."""
        point, following = upcoming.load(turn & (fetched - 1)), upcoming.load((turn & (FETCHED - 1)) + FETCHED)
        (code.memory(point, FLOAT[stored]) + turn * (8 if coded else 1)).prefetch()
        if not dense:
            (code.memory(following, element) + turn * (2 if coded else 1)).prefetch()

    numbers = [draws.index(code.constant(i, I64).minimum(n - 1) * 3 if i else 0) for i in range(together)]
    starts = [queries + number * (d + len(EXTRAS)) for number in numbers]
    extras = [start + d for start in starts]
    following = draws.load(3 * together, 3 * FETCHED)
    following = following.shuffle(following, range(0, 3 * FETCHED, 3)).convert("sext", I64)
    upcoming.store(FETCHED, following * ((d + len(EXTRAS)) * size) + code.words[3])
    for i, line in product(range(together if turn else 0), range(3)):  # `record` and `spread` need these.
        (tally(code.constant(i, I64)) + line * TALLY).prefetch()
    for i in range(2 * together * many):
        out.store(i * lanes, code.constant(0, element, lanes))

    with code.loop(count, width) if many else nullcontext(code.constant(0, I64)) as first:
        upcoming.store(
            0, ahead.load(first / (width // fetched), fetched).convert("sext", I64) * code.words[15] + points
        )
        panel = panels + first * (padded(d) + 2)
        below = panel + padded(d) * width
        # The panel holds -2x, and so 4 |x|^2.
        norms = [below.load(0, width) * 0.25 + extra.load(NORM) for extra in extras if form == EXPANDED]
        if coded:
            arguments = _coded_arguments(panel, width, d - len(codes.TAIL), starts, norms, fetch)
        else:
            arguments = products(form, panel, width, d, starts, norms, fetch)
        point_rows, log_weights = rows.load(first, width), below.load(width, width)
        log_terms = abreast(partial(evaluate, term, constants), arguments, few)
        turns = [evaluate(turn, turning, s) for s in arguments] if turn else []
        for i, length in enumerate(products(form, panel, width, d, starts, stretch=stretch) if stretched else []):
            log_terms[i], turns[i] = shortened(log_terms[i], turns[i], arguments[i], length)
        if mutual:
            weights, units, totals = map(code.memory, code.words[16:], (element, element, FLOAT[8]))
            weighted = [x + weights.load(number) for x, number in zip(log_terms, numbers, strict=True)]
            logs = [x.unless(n.compare("<=", i), -math.inf) for i, x in enumerate(weighted)]
            _credit(logs, units + first, totals + first, lowest, few)
        logs, excess = [], []
        for log_w, extra in zip(log_terms, extras, strict=True):
            logs.append((log_w + log_weights).unless(point_rows.compare("==", extra.of(I32, OWN).load()), -math.inf))
            excess += [x - extra.load(UNIT) > HEADROOM for x in logs[-1].split(lanes)]

        with code.builder.if_then(reduce(Value.__or__, excess).any().ir, likely=False):
            for i, value in enumerate(logs):
                spilled.store(i * width, value)
            with code.loop(n) as j:
                shrink = _raise_unit(query(j) + d, tally(j), k, spilled.load(j * width, width))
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
                part = value * weight * turns[i]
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
