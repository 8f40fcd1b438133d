"""A query's rate in each cell: min(1, max(K U, E G) / S), as in `cells`, but for each query by itself.

G is the term of the cell's centre. U is the largest term that is likely in it, by `Centres.stretch`. S is the sum of
the query's own cell, and by Jensen's inequality about the least that the others can add. All are in log2.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from dmrhbe.compute.formula import Step
from dmrhbe.compute.jit import address, compiled, invoke, tile
from dmrhbe.compute.tiles import BLOCK, DIFFERENCES, largest_term
from dmrhbe.compute.vectors import FLOAT, I8, I32, Code, Module, Value, evaluate, fold, rough_exp2, rough_log2
from dmrhbe.methods.ivf.tables import (
    INNER_RIM,
    LOG_HEAVIEST,
    LOG_MEAN_WEIGHT,
    LOG_SURE_MASS,
    MEAN_NORM,
    OUTER_RIM,
    SPREAD,
    Digest,
)
from dmrhbe.summation.precision import EPSILON
from dmrhbe.summation.products import Products
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import frozen

LEVELS_PER_OCTAVE = 8  # A rate is stored as a byte, its level. It need not be exact, only known.
LOWEST_LEVEL = 240  # That is a rate of 2⁻³⁰.
NEVER = 255  # This level stands for a rate of 0.
ROUNDING = 64 * EPSILON  # A position, a squared distance or a log term may be off by this share of itself.
CODE_ERRORS = 4  # Codes move a query and its neighbour across a face by at most about so many of their standard errors.
NOTHING = -1e37  # It stands for −∞, so that differences of logarithms stay finite.

# The tile's `settings` hold these.
LOG_FLOOR, LOG_GUARD, LOG_EFFORT, LOG_KNOWN, NORM, SLACK, STRETCH = range(7)


def write_levels(
    digest: Digest, request: Request, queries: np.ndarray, homes: np.ndarray, log_known: np.ndarray, out: np.ndarray
) -> None:
    """Write each query's levels to the start of its row in `out`. `log_known` is the sum over its cell in `homes`."""
    summand, centres, facts = request.summand, digest.centres, digest.facts
    if summand.stretched:  # The terms of centres would overstate the sum, as they ignore the direction.
        facts = facts.copy()
        facts[LOG_SURE_MASS] = -np.inf
    code = _levels(summand.term.steps, len(summand.peaks), summand.radial)
    with np.errstate(divide="ignore", over="ignore"):
        shared = [
            max(request.log_floor, NOTHING),
            *np.log2([request.guard, request.effort / request.rtol**2]),
        ]
        settings, known = (
            np.array([*shared, 0, 0, 0, *centres.stretch], np.float32),
            np.maximum(log_known, NOTHING).astype(np.float32),
        )
        formula = summand.term.constants.astype(np.float32), summand.peaks.ravel().astype(np.float32)
        distinct, which = np.unique(homes % len(centres.means), return_inverse=True)
        planes = 0.5 / np.sqrt(np.maximum(Products(centres.means, DIFFERENCES)(centres.means[distinct]), 1e-30))
        for some, squares, errors, norms in centres.meet(queries):
            each = homes[some].astype(np.int64), which[some], known[some], norms.astype(np.float32)
            _write(code, squares, planes, facts, *each, CODE_ERRORS * errors, settings, *formula, out[some])


def write_choice(
    digest: Digest, request: Request, queries: np.ndarray, homes: np.ndarray, log_known: np.ndarray, out: np.ndarray
) -> None:
    """As `write_levels`, for a lower bound: sum whole the best cells that hold the share `request.effort` of points."""
    # At this E the levels of the best cells neither reach 0 nor run out.
    ranking = replace(request, guard=0.0, effort=request.rtol**2 * 2.0 ** -(LOWEST_LEVEL / LEVELS_PER_OCTAVE / 3))
    write_levels(digest, ranking, queries, homes, log_known, out)
    _choose(out, frozen(digest.sizes), request.effort * digest.sizes.sum())


@compiled
def _choose(levels: np.ndarray, sizes: np.ndarray, room: float) -> None:
    held = np.empty(NEVER + 1)
    for row in levels:
        held[:] = 0
        for cell in range(len(sizes)):
            held[row[cell]] += sizes[cell]
        last, left = 0, room
        while last < NEVER and held[last] <= left:
            last, left = last + 1, left - held[last]
        for cell in range(len(sizes)):
            fits = row[cell] == last and sizes[cell] <= left
            left -= sizes[cell] * fits
            row[cell] = 0 if fits or row[cell] < last else NEVER


@compiled
def _write(
    code: int,
    squares: np.ndarray,
    planes: np.ndarray,
    facts: np.ndarray,
    homes: np.ndarray,
    which: np.ndarray,
    known: np.ndarray,
    norms: np.ndarray,
    slacks: np.ndarray,
    settings: np.ndarray,
    constants: np.ndarray,
    peaks: np.ndarray,
    out: np.ndarray,
) -> None:
    count, cells = squares.shape[1], facts.shape[1]
    room = np.empty((2, cells), np.float32)
    for i in range(len(homes)):
        settings[LOG_KNOWN], settings[NORM], settings[SLACK] = known[i], norms[i], slacks[i]
        rows = (address(squares, i * count), address(planes, which[i] * count), address(out, i * out.shape[1]))
        invoke(code, (count, cells, homes[i], homes[i] % count, facts, settings, constants, peaks, room) + rows)


@tile
def _levels(steps: tuple[Step, ...], peak_count: int, radial: bool) -> Module:
    """tile(centres, cells, home, its centre, facts, settings, constants, peaks, room, squares, planes, out).

    It writes one query's level for each cell. `squares` are its squared distances from the centres, and `planes` are
    1 / (2 × their distances from its own).
    """
    code = Code(12)
    count, cells, home, own_centre = code.words[:4]
    facts, settings, constants, peaks, room, squares, planes = (code.memory(w, FLOAT[4]) for w in code.words[4:11])
    term, largest = partial(evaluate, steps, constants), partial(largest_term, steps, constants, peaks, peak_count)
    norm, known, own = settings.load(NORM), settings.load(LOG_KNOWN), squares.load(own_centre)
    slack = (norm * ROUNDING if radial else norm.like(ROUNDING)) + settings.load(SLACK)

    with code.loop(cells, count, carried=(top := [known.splat(BLOCK)])) as annulus, code.loop(count, BLOCK, top) as at:
        cell, square = annulus + at, squares.load(at, BLOCK)

        def fact(row: int) -> Value:
            return facts.load(cells * row + cell, BLOCK)

        def argument(square: Value, radius: int) -> Value:
            """Return the kernel's argument at this squared distance between positions."""
            return square if radial else (square.minimum(4) * -0.5 + 1) * fact(radius) * norm

        face = (square * (1 - ROUNDING) - own) * planes.load(at, BLOCK) - slack
        nearest = face.like(0).maximum(face) * settings.load(STRETCH)
        low, high = nearest * nearest, None
        if not radial:
            low, high = fact(OUTER_RIM) * norm * -1, argument(low, INNER_RIM).maximum(argument(low, OUTER_RIM))
        far = square.apply("sqrt") + slack
        mean = term(argument(far * far + fact(SPREAD), MEAN_NORM))
        guess = term(argument(square, MEAN_NORM)).maximum(mean)
        claim = (largest(low, high) + fact(LOG_HEAVIEST) + settings.load(LOG_GUARD)).maximum(
            guess + fact(LOG_MEAN_WEIGHT) + settings.load(LOG_EFFORT)
        )
        is_home = (code.constant(range(BLOCK), I32, BLOCK) + cell.convert("trunc", I32)).compare(
            "==", home.convert("trunc", I32)
        )
        sure = mean.like(NOTHING).maximum(mean + fact(LOG_SURE_MASS)).unless(is_home, NOTHING)
        room.store(cell, claim)
        room.store(cells + cell, sure)
        top[0] = top[0].maximum(sure)

    unit = fold(top, Value.maximum).lane(0)
    with code.loop(cells, BLOCK, carried=(total := [top[0].like(0)])) as cell:
        total[0] += rough_exp2(room.load(cells + cell, BLOCK) - unit)
    relative = fold(total, Value.__add__).lane(0) + rough_exp2(known - unit)
    level = (rough_log2(relative) + unit - unit.maximum(unit * -1) * ROUNDING).maximum(settings.load(LOG_FLOOR))
    with code.loop(cells, BLOCK) as cell:
        steps_down = (room.load(cell, BLOCK) - level) * -LEVELS_PER_OCTAVE
        # A claim that is NaN gets the level 0, at which the cell is summed whole.
        steps_down = steps_down.like(0).maximum(steps_down).minimum(LOWEST_LEVEL)
        code.memory(code.words[11], I8).store(cell, steps_down.convert("fptosi", I32).convert("trunc", I8))
    return code.finish()
