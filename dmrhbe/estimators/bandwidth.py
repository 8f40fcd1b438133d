"""Choose a bandwidth from the data: Scott's and Silverman's rules, and leave-one-out likelihood."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.graph.survey import Survey
from dmrhbe.index import build
from dmrhbe.kernels import RadialKernel

RULES = ("scott", "silverman", "cv")
HELD_OUT = 2000  # rows whose likelihood "cv" measures
OCTAVES = 8  # "cv" searches this many halvings and doublings of Scott's bandwidth


def with_bandwidth(unit: RadialKernel, bandwidth: Any, survey: Survey, seed: int = 0) -> RadialKernel:
    """The kernel `unit` at this bandwidth, or at the one that this rule gives."""
    d = survey.points.shape[1]
    if not isinstance(bandwidth, str):
        kernel = replace(unit, bandwidth=bandwidth)
        kernel.bandwidths(d)
        return kernel
    if bandwidth not in RULES:
        raise InputError(f"bandwidth must be a number, one number a column, or {' or '.join(RULES)}; got {bandwidth!r}")
    count = _sample_size(survey.weights)
    spread = _spread(survey, bandwidth) * math.sqrt(count / max(count - 1, 1e-15))
    factor = (count * (d + 2) / 4 if bandwidth == "silverman" else count) ** (-1 / (d + 4))
    kernel = replace(unit, bandwidth=spread * factor / _kernel_spread(unit, d))
    return _cross_validated(kernel, survey, seed) if bandwidth == "cv" else kernel


def _sample_size(weights: np.ndarray) -> float:
    """Whole weights count copies of a row. Others have no unit, and give Kish's effective size."""
    if (weights == np.round(weights)).all() and weights.max() < 2**53:
        return float(weights.sum())
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares @ shares))


def _spread(survey: Survey, rule: str) -> np.ndarray:
    """Each column's standard deviation. A constant column borrows the geometric mean of the others."""
    spread = survey.standard_deviations()
    varies = spread > 0
    if not varies.any():
        raise InputError(f"all points are equal, so the rule {rule!r} has no scale to go by: give a numeric bandwidth")
    return np.where(varies, spread, np.exp(np.log(spread[varies]).mean()))


def _kernel_spread(unit: RadialKernel, d: int) -> float:
    """The kernel's standard deviation along one column, so that a rule smooths alike with every kernel."""
    try:
        return math.sqrt(math.exp(unit.log_radial_moment(d + 2) - unit.log_radial_moment(d)) / d)
    except InputError:  # tails too heavy to have one
        return 1.0


def _cross_validated(start: RadialKernel, survey: Survey, seed: int) -> RadialKernel:
    """The multiple of `start` under which held-out rows are likeliest.

    A row is left out with all its copies, which would otherwise pull the bandwidth to zero. Subtracting them from a
    sum would cancel, so the data are split instead: the distinct held-out rows, and an index of everything else.
    """
    weights, d = survey.weights, survey.points.shape[1]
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

    def scaled(octaves: float) -> RadialKernel:
        return replace(start, bandwidth=start.bandwidths(d) * 2.0**octaves)

    with ExitStack() as stack:

        def index(points: Any, weights: np.ndarray) -> Any:
            return stack.enter_context(build(points, start, weights, survey.client, seed=seed))

        among = index(held, mass) if len(held) > 1 else None
        beyond = index(survey.points, rest) if rest.any() else None

        @cache
        def likelihood(octaves: float) -> float:
            kernel, logs = scaled(octaves), np.full(len(held), -np.inf)
            if among is not None:
                estimate = among.with_kernel(kernel).all_pairs(leave_one_out=True, rtol=0, progress=False)
                logs = estimate.log_value + np.log(others)
            if beyond is not None:
                estimate = beyond.with_kernel(kernel).query(held, rtol=0.1, seed=seed, progress=False)
                logs = np.logaddexp(logs, estimate.log_value + math.log(rest.sum()))
            return float(np.average(logs, weights=votes)) - kernel.log_normaliser(d)

        best = _climb(likelihood)
        if likelihood(best) == -math.inf:
            raise InputError("bandwidth 'cv' found no width at which this kernel reaches every point: give a number")
    if abs(best) == OCTAVES:
        warnings.warn(
            f"bandwidth 'cv' stopped at the end of its range, {2.0**best:g} times Scott's rule; "
            "the data may hold near-duplicates or far outliers",
            stacklevel=2,
        )
    return scaled(best)


def _climb(height: Callable[[float], float]) -> float:
    """Walk uphill from 0 in shrinking steps. Ties go up, which leads a compact kernel out of −inf."""
    at = 0.0
    for step in (1, 1 / 2, 1 / 4, 1 / 8):
        while at + step <= OCTAVES and height(at + step) >= height(at):
            at += step
        while at - step >= -OCTAVES and height(at - step) > height(at):
            at -= step
    return at
