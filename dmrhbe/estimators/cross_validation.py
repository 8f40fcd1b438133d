"""Choose a bandwidth by the leave-one-out likelihood: one factor for all columns, or one for each."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, partial

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.estimators.lattice import Lattice
from dmrhbe.estimators.model import Density
from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.formats.sources import Source, open_source
from dmrhbe.graph.survey import Survey
from dmrhbe.kernels import Gaussian

HELD_OUT = 2000  # rows whose likelihood is measured
OCTAVES = 8  # halvings and doublings of Scott's bandwidth that "cv" searches; a column by itself goes twice as far
STEPS = (1, 1 / 2, 1 / 4, 1 / 8)  # octaves; the last is 9%
GAIN = 1e-9  # of the mean log-likelihood, under which a step only follows rounding

Octaves = tuple[float, ...]


def cross_validated(
    start: Smoothing, survey: Survey, seed: int, lattice: Lattice | None, columns: np.ndarray | None = None
) -> Smoothing:
    """The multiple of `start` under which held-out rows are likeliest. These `columns` each get their own multiple."""
    rule, limit = ("cv", OCTAVES) if columns is None else ("cv_columns", 2 * OCTAVES)
    # A bandwidth that is one number stays one number.
    together = np.ones(np.size(start.kernel.bandwidth)) if columns is None else np.isin(range(start.d), columns) * 1.0
    least = np.zeros(len(together))  # No width may fall under these multiples of the start.
    if lattice is not None:
        least = lattice.least_factors(start.deviations, together=columns is None)
        start, least = start.widened(np.maximum(least, 1)), np.minimum(least, 1)

    def widened(octaves: Octaves) -> Smoothing:
        return start.widened(np.maximum(np.exp2(octaves), least).reshape(np.shape(start.kernel.bandwidth)))

    with _held_out(start, survey, seed, lattice) as likelihood:
        height = cache(lambda octaves: likelihood(widened(octaves)))
        best = _climb(height, (0.0,) * len(together), [together], OCTAVES)
        if height(best) == -math.inf:
            raise InputError(
                f"bandwidth {rule!r} found no width at which this kernel reaches every point: give a number"
            )
        if columns is not None:
            best = tuple(np.log2(np.maximum(np.exp2(best), least)).tolist())
            best = _climb(height, best, list(np.eye(start.d)[columns]), limit)
    if abs(farthest := max(best, key=abs)) > limit - STEPS[-1]:
        place = "" if columns is None else f" in {survey.points.label(best.index(farthest))}"
        warnings.warn(
            f"bandwidth {rule!r} stopped at the end of its range{place}, {2.0**farthest:g} times Scott's rule; "
            "the data may hold near-duplicates, a few repeated values or far outliers",
            stacklevel=2,
        )
    return widened(best)


@contextmanager
def _held_out(
    start: Smoothing, survey: Survey, seed: int, lattice: Lattice | None
) -> Iterator[Callable[[Smoothing], float]]:
    """The mean log-likelihood of some rows, as a function of the smoothing.

    A row is left out with all its copies, which would otherwise pull the bandwidth to zero. Subtracting them from a
    sum would cancel, so the data are split instead: the distinct held-out rows, and an index of everything else.
    """
    weights = survey.weights
    rows = np.flatnonzero(weights)
    votes = weights[rows]
    if len(rows) > HELD_OUT:
        rows, votes = survey.draw(HELD_OUT, np.random.default_rng(seed)), np.ones(HELD_OUT)
    held, which = np.unique(survey.take(rows), axis=0, return_inverse=True)
    votes = np.bincount(which.ravel(), votes)
    copies = survey.places_in(held)
    mass = np.bincount(copies[copies >= 0], weights[copies >= 0], len(held))
    rest = np.where(copies < 0, weights, 0.0)
    others = np.append(0, np.cumsum(mass)[:-1]) + np.append(np.cumsum(mass[::-1])[-2::-1], 0)

    with ExitStack() as stack:

        def density(points: Source, weights: np.ndarray) -> Density:
            made = Density(start, points, open_source(weights, name="weights"), client=survey.client, seed=seed)
            return stack.enter_context(closing(made))

        among = density(open_source(held), mass) if len(held) > 1 else None
        beyond = density(survey.points, rest) if rest.any() else None

        def likelihood(smoothing: Smoothing) -> float:
            if smoothing.bounds is not None and not smoothing.bounds.serve(smoothing.kernel):
                return -math.inf
            logs = np.full(len(held), -np.inf)
            if among is not None:
                estimate = among.with_smoothing(smoothing).estimate(leave_one_out=True, rtol=0, progress=False)
                logs = estimate.log_value + np.log(others)
            if beyond is not None:
                estimate = beyond.with_smoothing(smoothing).estimate(held, rtol=0.1, seed=seed, progress=False)
                logs = np.logaddexp(logs, estimate.log_value + math.log(rest.sum()))
            return float(np.average(logs, weights=votes)) - smoothing.log_normaliser

        def on_lattice(lattice: Lattice, smoothing: Smoothing) -> float:
            """Only the Gaussian has a simple sum over a lattice, so one of the same spread stands in for the kernel."""
            if not isinstance(smoothing.kernel, Gaussian) and likelihood(smoothing) == -math.inf:
                return -math.inf
            log_mass = np.average(lattice.log_masses(held, smoothing.deviations), weights=votes)
            return likelihood(replace(smoothing, kernel=Gaussian(smoothing.deviations))) - log_mass

        yield likelihood if lattice is None else partial(on_lattice, lattice)


def _climb(height: Callable[[Octaves], float], at: Octaves, directions: list[np.ndarray], limit: float) -> Octaves:
    """Walk uphill in shrinking steps. From −inf the way is up, which leads a compact kernel to its points."""
    for step in STEPS:
        before = None
        while at != before:
            before = at
            for move in (sign * step * direction for direction in directions for sign in (1, -1)):
                while max(map(abs, there := tuple((at + move).tolist()))) <= limit:
                    if not (height(there) > height(at) + GAIN or (height(at) == -math.inf and move.max() > 0)):
                        break
                    at = there
    return at
