"""The paper's approximation of a convex phi <= 0 on [-1, 1] by idealised log collision probabilities."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmrhbe.methods.caps.collision import FloatArray

Phi = Callable[[FloatArray], FloatArray]
STEP = 1e-6  # The finite differences that give phi's slope take this step in the cosine.


class Tangents(NamedTuple):
    """One idealised scheme for each interpolation point, with phi's value and slope there."""

    toward: FloatArray  # This is t, the threshold of D+
    away: FloatArray  # This is gamma t, the threshold of D-.
    log_keep: FloatArray  # This is the log of the share of points kept. Only the schemes at -1 and 1 subsample.


def slope(phi: Phi, cosine: FloatArray) -> FloatArray:
    below, above = np.maximum(cosine - STEP, -1), np.minimum(cosine + STEP, 1)
    return (phi(above) - phi(below)) / (above - below)


def tangents(phi: Phi, cosine: FloatArray) -> Tangents:
    """Return the schemes whose log collision probabilities touch phi at these cosines.

    Both squared thresholds are positive where phi is convex. Elsewhere a negative one is taken as 0.
    """
    value, rise = phi(cosine), slope(phi, cosine)
    end = np.abs(cosine) == 1
    inner = np.where(end, 0, cosine)
    odds, bend = (1 - inner) / (1 + inner), (1 - inner**2) * rise
    toward = np.where(end, 4 * rise * (cosine > 0), (bend / 2 - value) / odds)
    away = np.where(end, -4 * rise * (cosine < 0), -(bend / 2 + value) * odds)
    return Tangents(np.sqrt(np.maximum(toward, 0)), np.sqrt(np.maximum(away, 0)), np.where(end, value, 0))


def interpolation_set(phi: Phi, error: float) -> FloatArray:
    """Return ascending cosines whose tangent schemes come within 2 `error` of a convex phi on all of [-1, 1]."""
    ends = np.array([-1.0, 1.0])
    lipschitz = max(np.abs(slope(phi, ends)).max(), error)
    margin = min(1.0, np.sqrt(error / (4 * lipschitz)), error / lipschitz)
    # The schemes bend ever more sharply toward the ends, so the points close in on them geometrically.
    depth = max(-phi(np.linspace(-1, 1, 65)).min(), error)
    steps = int(np.ceil(-np.log(margin) / np.log1p(np.sqrt(error / (8 * depth)))))
    half = 1 - np.geomspace(margin, 1, steps + 1)
    return np.unique(np.concatenate([ends, half, -half, _sandwich(phi, 1 - margin, error)]))


def _sandwich(phi: Phi, reach: float, error: float) -> FloatArray:
    """Return cosines in [-reach, reach] whose tangent lines come within `error` of phi, by Rote's bisection."""
    knots = np.array([-reach, 0, reach])
    while (coarse := np.diff(knots) * np.abs(np.diff(slope(phi, knots))) / 4 > error).any():
        knots = np.sort(np.concatenate([knots, ((knots[:-1] + knots[1:]) / 2)[coarse]]))
    return knots
