"""The tiles that turn a cell's box into a query group's rate, the highest min(1, max(K U, E G) / S) of its members.

U is the largest term that the box allows, G a guess at a typical one, and S the sum so far. The numerator is the cell's
claim on a member. All are in log2.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import tile
from dmrhbe.compute.tiles import largest_term
from dmrhbe.compute.vectors import FLOAT, I32, Code, Memory, Module, Value, evaluate, fold, rough_exp2, rough_log2
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.cells.tree import FACTS, LOG_HEAVIEST, LOG_MASS, LOG_MEAN_WEIGHT, LONGEST, SPREAD
from dmrhbe.summation.tree import GROUP, SIZE, START, WAYS

BOUND_WEIGHT = 0.5  # G is the geometric mean of U, with this weight, and of the term at the cell's mean.
NOTHING, EVERYTHING = -1e37, 1e37  # These stand for the logarithms of 0 and infinity, but their differences are finite.

# A group's state has a lane for each member in each of these rows. The last two are int32.
(
    LOG_SUM,  # This is S: the sum so far, or a lower bound on the whole sum.
    LOG_KNOWN,  # Other shards gave this part of it.
    LOG_FLOOR,  # An S under this raises the rates no further.
    LOG_CEILING,  # Once its sum passes this, the member needs no more draws.
    LOG_GUARD,  # This is K.
    LOG_EFFORT,  # This is E.
    LOG_CHECK,  # This takes the place of E in the rate at which a sketch's term is checked.
    SQUARE,  # This is the squared length of the member's sketch.
    PLACE,  # This is the member's place in the tree's order, or a place in its leaf. In another shard it is −1.
    OWN,  # The point at this position is left out. It is −1 if there is none.
) = range(STATE := 10)


class Shape(NamedTuple):
    """The properties of a sum for which the tiles are compiled."""

    term: tuple[Step, ...]
    peaks: int
    radial: bool
    compact: bool
    convex: bool
    has_rest: bool
    stretched: bool  # A sketch's rest may point along any column, so a box with a rest cannot shorten a term.

    @classmethod
    def of(cls, summand: Summand, has_rest: bool) -> Shape:
        kind = summand.radial, summand.compact, summand.convex
        return cls(summand.term.steps, len(summand.peaks), *kind, has_rest, summand.stretched and not has_rest)


def row(state: Memory, number: int) -> Value:
    return (state.of(I32) if number >= PLACE else state).load(number * GROUP, GROUP)


def _needs(claims: list[Value], state: Memory) -> Value:
    level = row(state, LOG_SUM).maximum(row(state, LOG_FLOOR))
    return fold([claim - level for claim in claims], Value.maximum)


@tile
def rate() -> Module:
    """tile(claims, state, out) writes the rate for a cell's claims at the current S.

    It may be approximate, because each term is divided by the rate that was really used.
    """
    code = Code(3)
    claims, state, out = (code.memory(word, FLOAT[4]) for word in code.words)
    out.store(0, rough_exp2(_needs([claims.load(0, GROUP)], state).minimum(0)))
    return code.finish()


@tile
def measure(shape: Shape) -> Module:
    """tile(width, boxes, links, count, sketches, state, constants, peaks, claims, needs, homes) bounds sibling cells.

    `claims` gets each cell's max(K U, E G) for every member. `needs` gets the log of each cell's rate, not yet capped
    at 1, and after WAYS of those the cells' int32 ranks by it. `homes` gets whether each cell holds a member's place.
    The tile also raises S to any lower bound that the cells give.

    `sketches` is [width, GROUP]. For a stretched term, `peaks` ends with the stretched length of each of the sketch's
    axes.
    """
    code = Code(11)
    width, count = code.words[0], code.words[3]
    boxes, sketches, state, constants, peaks, claims, needs = (
        code.memory(code.words[i], FLOAT[4]) for i in (1, 4, 5, 6, 7, 8, 9)
    )
    links, homes = (code.memory(code.words[i], I32) for i in (2, 10))
    term = partial(evaluate, shape.term, constants)
    largest = partial(largest_term, shape.term, constants, peaks, shape.peaks)

    with code.loop(count) as cell:
        box = boxes + cell * (width * 3 + FACTS)
        facts, start, place = box + width * 3, links.load(cell * 4 + START), row(state, PLACE)
        home = place.compare(">=", start) & (place < start + links.load(cell * 4 + SIZE))
        homes.store(cell, home.any().convert("zext", I32))
        bound, typical, lower = (_radial if shape.radial else _inner)(shape, largest, width, box, sketches, state)
        if shape.stretched:
            log_ratio = _log_shortening(width, box, sketches, peaks + 2 * shape.peaks)
            bound, typical = bound + log_ratio, typical + log_ratio
        guess = bound if shape.compact else bound * BOUND_WEIGHT + typical * (1 - BOUND_WEIGHT)
        claim = (bound + facts.load(LOG_HEAVIEST) + row(state, LOG_GUARD)).maximum(
            guess + facts.load(LOG_MEAN_WEIGHT) + row(state, LOG_EFFORT)
        )
        # A bound that is NaN becomes the highest claim.
        claims.store(cell * GROUP, claim.like(EVERYTHING).minimum(claim))
        # Jensen's inequality bounds the cell's sum, unless it may hold the point that is left out.
        if lower is not None:
            lower = (term(lower) + facts.load(LOG_MASS)).unless(home, -math.inf)
            state.store(LOG_SUM * GROUP, row(state, LOG_SUM).maximum(lower))
    needs.store(0, found := _needs([claims.load(i * GROUP, GROUP) for i in range(WAYS)], state).split(WAYS)[0])
    needs.of(I32, WAYS).store(0, _ranks(found, count.convert("trunc", I32)))
    return code.finish()


def _ranks(values: Value, count: Value) -> Value:
    """Rank the first `count` lanes, from 0 for the least.

    Each float becomes an integer key with the same order. The key's last bits are its lane, which breaks ties.
    """
    bits, lanes = values.convert("bitcast", I32), values.code.constant(range(WAYS), I32, WAYS)
    keys = ((bits ^ bits >> 31 & 0x7FFFFFFF) & -WAYS | lanes).unless(lanes.compare(">=", count), 0x7FFFFFFF)
    return reduce(Value.__add__, [(keys > keys.lane(i)).convert("zext", I32) for i in range(WAYS)])


Largest = Callable[[Value, Value | None], Value]
# These are the largest term, a typical one, and an s whose term is at most the cell's mean.
Terms = tuple[Value, Value, Value | None]


def _gap(y: Value, box: Memory, width: Value, column: Value) -> Value:
    return y - y.maximum(box.load(column)).minimum(box.load(width + column))


def _shrunk(least: Value, shape: Shape) -> Value:
    """Lower a squared distance to allow for the rounding of a far query. The box's padding covers a near one."""
    return least * (1 - (4e-3 if shape.has_rest else 2e-5))


def _radial(shape: Shape, largest: Largest, width: Value, box: Memory, sketches: Memory, state: Memory) -> Terms:
    zero = box.code.constant(0, FLOAT[4], GROUP)
    with box.code.loop(width, carried=(sums := [zero, zero])) as column:
        y = sketches.load(column * GROUP, GROUP)
        gap, offset = _gap(y, box, width, column), y - box.load(width * 2 + column)
        sums[:] = gap * gap + sums[0], offset * offset + sums[1]
    least, centre = sums
    farthest = centre + box.load(width * 3 + SPREAD)
    if shape.has_rest:  # The two rests are typically at right angles, and at worst opposed.
        across = sketches.load((width - 1) * GROUP, GROUP) * (box.load(width * 3 - 1) * 2)
        centre, farthest = centre + across, across * 2 + farthest
    lower = farthest * 1.005 if shape.convex else None
    return largest(_shrunk(least, shape), None), largest(centre, None), lower


def _log_shortening(width: Value, box: Memory, sketches: Memory, axis_lengths: Memory) -> Value:
    """Bound log2 of the ratio between the stretched and the plain distance, for any point in the box."""
    zero = box.code.constant(0, FLOAT[4], GROUP)
    with box.code.loop(width, carried=(sums := [zero, zero])) as column:
        y = sketches.load(column * GROUP, GROUP)
        gap, reach = _gap(y, box, width, column), (y - box.load(column)).maximum(y * -1 + box.load(width + column))
        sums[:] = gap * gap + sums[0], reach * axis_lengths.load(column) + sums[1]
    least, longest = sums
    # The margin covers the error of the rough logarithm, and the rounding of the sketches.
    return zero.minimum(rough_log2(longest / least.apply("sqrt")) + 0.1)


def _inner(shape: Shape, largest: Largest, width: Value, box: Memory, sketches: Memory, state: Memory) -> Terms:
    zero, last = box.code.constant(0, FLOAT[4], GROUP), width - int(shape.has_rest)
    with box.code.loop(last, carried=(sums := [zero] * 4)) as column:
        y = sketches.load(column * GROUP, GROUP)
        ends, gap = (y * box.load(column), y * box.load(width + column)), _gap(y, box, width, column)
        sums[:2] = sums[0] + ends[0].minimum(ends[1]), sums[1] + ends[0].maximum(ends[1])
        sums[2:] = y * box.load(width * 2 + column) + sums[2], gap * gap + sums[3]
    low, high, centre, least = sums
    square, longest = row(state, SQUARE), box.load(width * 3 + LONGEST).splat(GROUP)
    norm = square.apply("sqrt")
    limit = norm * longest * (1 + 1e-5)
    if shape.has_rest:
        across = (sketches.load(last * GROUP, GROUP) + norm * 2e-3) * box.load(width + last)
        low, high = low - across, high + across
    # On an annulus the distance to the box bounds the product better than the box's corner does.
    high = high.minimum(((square + longest * longest) * (1 + 1e-5) - _shrunk(least, shape)) * 0.5).minimum(limit)
    bound = largest(low.maximum(limit * -1), high)
    # float32 cannot hold the squares of norms outside this range.
    ordinary = (norm.minimum(longest) > 1e-15) & (norm.maximum(longest) < 1e15)
    return bound.like(math.nan).unless(ordinary, bound), largest(centre, centre), None
