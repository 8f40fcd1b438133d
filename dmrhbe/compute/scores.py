"""A guess, from a cell's moments, at how large its terms are for one query. It sets the variance, never the mean."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from dmrhbe.compute.vectors import FLOAT, I32, Value

# The rows of a fan, after its centres.
(
    RADIUS2,  # mean squared distance of the cell's points from its centre
    LEAF_RADIUS2,  # the same, from their leaves' centres
    SPREAD2,  # their variance along a typical direction
    SHELL2,  # the variance of their distance from the centre; for an inner product, along the centre's direction
    CENTRE2,  # the centre's squared norm
    LONGEST,  # the points' largest norm
    REACH,  # a bound on their distance from the centre
    DRIFT,  # distance of their weighted mean from the centre
    WEIGHTED_RADIUS2,  # weighted mean squared distance from the weighted mean
    LOG_MASS,  # log2 of their total weight
    LOG_WEIGHT,  # log2 of their root mean square weight
    UNEVEN,  # their weights' standard deviation over that
    BLOCKS,  # that they fill; 0 for an unused lane
    LOG_BLOCKS,
    SPLIT,  # 1 if the cell has children, else 0
    START,  # the cell's run in the tree's order, as the bits of two int32
    STOP,
) = range(17)
FAN_ROWS = 17
# The rows that a radial kernel reads as a length, and as its square.
LENGTHS = {1: (REACH, DRIFT), 2: (RADIUS2, LEAF_RADIUS2, SPREAD2, SHELL2, WEIGHTED_RADIUS2)}

DEPTHS = (0.0, 1.5, 3.0, 5.0)  # standard deviations from a cell's typical leaf at which its nearest are sought
USUAL_EFFORT = 16.0  # that calibration seldom passes where the scores are apt
Term = Callable[[Value], Value]


class Model(NamedTuple):
    """Pure numbers, found by minimising counted work at a fixed share of misses. The optimum is broad."""

    shrink: float = 0.68  # of squared distances: 0.5 is the paper's P = √w for a Gaussian, and 1 is P = w
    between: float = 0.65  # of the squared radius between leaves, that counts toward the distance
    within: float = 0.1  # the same, inside leaves
    blur: float = 0.4  # of a leaf's own variance, that counts toward the spread
    along: float = 0.38  # weights of the three parts of the spread
    shell: float = 0.42
    across: float = 0.5
    linear: float = 0.58  # bits of discount at depth z: linear z + square z²
    square: float = 0.21
    cap: float = 10.5  # bits; no term exceeds the sum, so a deep guess may not claim more
    smooth: float = 0.6  # a cell whose terms vary by b bits needs only smooth × b of its blocks
    expand: float = 2.0  # blocks owed, over which a cell's children are worth scoring
    sure: float = 0.7  # blocks owed, from which a cell is drawn for certain
    lone: float = 6.3  # bits of discount on the largest term that the nearest cell could hold
    cluster: float = 1.5  # fewer bits for a cell with children, whose outliers may be many
    rank: float = 1.1  # more bits for each unit of `Scores.excess`, times the squared dimension
    stray: float = 9.0  # the same discount for any cell, with `stray_dimension` more for each effective dimension
    stray_dimension: float = 2.4
    caution: float = 1.0  # multiplies the spread
    claim: float = 0.55  # as `shrink`, in choosing the member of a crew that needs a cell most
    rough: float = 0.2  # the least share of its points that `smooth` leaves a crew
    vector: bool = False  # terms point any way, so no cell is smooth

    def at(self, effort: float) -> Model:
        """An effort far above the usual shows that cells hide outliers, so it trusts their moments less."""
        doublings = min(int(math.log2(max(effort / USUAL_EFFORT, 1))), 2)
        return self._replace(stray_dimension=self.stray_dimension * (1 - doublings / 3))


class Scores(NamedTuple):
    """In log2, for each cell of a fan."""

    guesses: list[Value]  # a term at each depth
    typical: Value
    highest: Value  # about the largest that a term can be
    excess: Value | None  # not in log2: how much farther its centre is than the nearest sibling's, squared and relative
    lower: Value  # Jensen's bound on the cell's sum


def radial_scores(model: Model, term: Term, row: list[Value], s: Value, norm: Value, unit: Value) -> Scores:
    """Near neighbours lie in the leaves with the nearest centres, whatever their radii; so this seeks such leaves."""
    between = (row[RADIUS2] - row[LEAF_RADIUS2]).maximum(0)
    share = (between + row[LEAF_RADIUS2] * model.blur) / (row[RADIUS2] + 1e-30) * model.caution**2 * model.shrink
    along = row[SPREAD2] * model.along * share
    others = (row[SHELL2] * model.shell + row[SPREAD2] * model.across) * share
    distance, full = s.apply("sqrt"), s + row[RADIUS2]
    rounding = (distance + norm) * 1e-6
    spread = (along + (others - along) * (row[RADIUS2] / (full + 1e-30))).maximum(0).apply("sqrt") + rounding
    middle = ((s + (between * model.between + row[LEAF_RADIUS2] * model.within)) * model.shrink).apply("sqrt")
    closest = (distance * (1 - 1e-5) - rounding - row[REACH]).maximum(0)
    reached = [(middle - spread * depth).maximum(closest) for depth in DEPTHS]
    lower = term(s + row[DRIFT] * (distance * 2 + row[DRIFT]) + row[WEIGHTED_RADIUS2]) + row[LOG_MASS]
    typical = term((full * model.shrink).maximum(full - row[REACH] * distance * 0.5))
    highest, used = term(closest * closest), s.unless(row[BLOCKS] < 1, math.inf)
    if model.vector:  # a gradient vanishes at the query itself
        beyond = closest.maximum(unit * 0.5)
        highest = highest.maximum(term(beyond * beyond))
    least = _everywhere(used, Value.minimum)
    excess = (used - least) / (least + 1e-30)
    guesses = [term(x * x) for x in reached]
    if model.vector:
        guesses[0] = guesses[0].maximum(typical)
    return Scores(guesses, typical, highest, excess, s.like(-math.inf).maximum(lower))


def inner_scores(model: Model, term: Term, row: list[Value], s: Value, norm: Value, unit: Value) -> Scores:
    """Within an annulus, points hardly vary along their centre, which is where a near query mostly lies."""
    along = (s * s / (row[CENTRE2] + 1e-30)).minimum(norm * norm)
    spread = (row[SHELL2] * along + row[SPREAD2] * (norm * norm - along)).apply("sqrt") * model.caution
    changes = [(spread * depth).minimum(row[REACH] * norm) for depth in DEPTHS]
    limit = row[LONGEST] * norm
    guesses = [term((s + change).minimum(limit)).maximum(term((s - change).maximum(limit * -1))) for change in changes]
    if model.vector:  # a gradient may peak inside the range, as the logistic's does at 0
        middles = [term(s.like(0).maximum(s - change).minimum(s + change)) for change in changes]
        guesses = list(map(Value.maximum, guesses, middles))
    drift = row[DRIFT] * norm
    lower = term(s - drift).minimum(term(s + drift)) + row[LOG_MASS]
    return Scores(guesses, guesses[0], guesses[-1], None, s.like(-math.inf).maximum(lower))


def _everywhere(x: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Each fan's lanes combined, in all of them."""
    for step in (8, 4, 2, 1):
        x = combine(x, x.shuffle(x, [lane ^ step for lane in range(x.lanes)]))
    return x


def _rough_exp2(x: Value, most: float) -> Value:
    """Within 7%, by writing x into a float's exponent. A chance need only be known, not be what was meant."""
    bits = (x.like(-60).maximum(x).minimum(most) * 2**23 + 127 * 2**23).convert("fptosi", I32)
    return bits.convert("bitcast", FLOAT[4])


def _discounted(model: Model, found: Scores, compact: bool, limit: Value | None) -> Value:
    pairs = [(g, model.linear * z + model.square * z * z) for g, z in zip(found.guesses, DEPTHS, strict=True)]
    if compact:  # a cell that may hold a point in reach is never left to chance alone
        pairs.append((found.highest, 10.0))
    values = [(guess if limit is None else guess.minimum(limit)) - discount for guess, discount in pairs]
    return reduce(Value.maximum, values, values[0].like(-math.inf))


def _stray(model: Model, row: list[Value], highest: Value, excess: Value) -> Value:
    """Moments say nothing of a cell's outliers. An outlying query's neighbours are among those of the nearest cells.

    In few dimensions the reach alone is telling, so there any cell that may hold a large term counts.
    """
    dimensions = (row[RADIUS2] / (row[SPREAD2] + 1e-30)).maximum(1)
    by_rank = excess * (dimensions * dimensions * model.rank) + (row[SPLIT] * -model.cluster + model.lone)
    return highest - (dimensions * model.stray_dimension + model.stray).minimum(by_rank)


def need(model: Model, row: list[Value], found: Scores, compact: bool, lone: bool) -> Value:
    """log2 of the blocks owed at rate 1: −inf only for an empty cell, or one that a compact kernel cannot reach."""
    value = _discounted(model, found, compact, None) + row[LOG_BLOCKS]
    if lone and found.excess is not None:
        value = value.maximum(_stray(model, row, found.highest, found.excess))
    value = value.like(-1e30).maximum(value + row[LOG_WEIGHT])
    empty = row[BLOCKS] < 1
    return value.unless(empty | (found.highest < -1e37) if compact else empty, -math.inf)


def blocks_owed(
    model: Model, row: list[Value], found: Scores, compact: bool, log_rate: Value, least: Value, own: Value
) -> Value:
    """Every cell that may hold a term above zero is owed at least the share `least` of its blocks.

    The cells that `own` marks hold the query itself. They are always opened, as their moments may hide its cluster.
    """
    offset = log_rate + row[LOG_WEIGHT]
    exponent = _discounted(model, found, compact, offset.like(model.cap) - offset) + offset
    exponent = exponent.unless(log_rate > 1e29, 60)
    owed = _rough_exp2(exponent, 60) * row[BLOCKS]
    if not (model.vector or compact):
        change = found.guesses[1] - found.typical
        owed = owed.minimum((owed * (change.maximum(change * -1) * model.smooth + row[UNEVEN] + 0.01)).maximum(1))
    if found.excess is not None:
        stray = _stray(model, row, found.highest, found.excess) + offset
        owed = owed.maximum(_rough_exp2(stray, 0) * row[BLOCKS].minimum(8))
    owed = owed.unless(own, owed.maximum(row[SPLIT] * model.expand + 1))
    owed = owed.maximum(least * row[BLOCKS]).minimum(row[BLOCKS])
    return owed.unless(found.highest < -1e37, 0) if compact else owed


def claims(
    model: Model, term: Term, row: list[Value], s: Value, excess: Value, norm: Value, unit: Value
) -> tuple[Value, Value]:
    """Quickly, for one member of a crew: about how large each cell's terms are, and what its outliers may hold."""
    distance = s.apply("sqrt")
    closest = (distance - (row[REACH] + norm * 1e-6)).maximum(unit * 0.5 if model.vector else 0)
    return term((s + row[RADIUS2] * 0.1) * model.claim), _stray(model, row, term(closest * closest), excess)


def log_share(model: Model, row: list[Value], found: Scores, log_rate: Value, stray: Value) -> Value:
    """log2 of the share of each cell's points that a crew is owed. `stray` includes its claimant's rate."""
    offset = log_rate + row[LOG_WEIGHT]
    exponent = _discounted(model, found, False, offset.like(model.cap) - offset) + offset
    if not model.vector:
        change = found.guesses[1] - found.typical
        smooth = (change.maximum(change * -1) * model.smooth + row[UNEVEN] + model.rough).minimum(1)
        exponent = exponent + (smooth.convert("bitcast", I32).convert("sitofp", FLOAT[4]) * 2.0**-23 - 127)
    return exponent.maximum((stray + row[LOG_WEIGHT]).minimum(0) - (row[LOG_BLOCKS] - 3).maximum(0))
