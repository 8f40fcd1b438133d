"""Kernels of the great-circle distance, and the integral and the draws of any radial kernel on a sphere."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln, logsumexp, roots_legendre

from dmrhbe.errors import InputError
from dmrhbe.kernels.base import RadialKernel

# The sphere is cut into this many rings around a point. Each is under 1% wider than the last, which resolves the
# integrand's peak in up to 20,000 dimensions.
RINGS = 4096
FIRST_RING_BANDWIDTHS = 1e-6  # The first ring has a radius of this many bandwidths.
# arcsin(√u)² = Σ cₖ uᵏ. Twenty terms reach float64 up to u = sin²(π / 8).
_ARCSINE_SQUARED = [2 ** (2 * k - 1) / (k * k * math.comb(2 * k, k)) for k in range(1, 21)]


@dataclass(frozen=True)
class GreatCircle(RadialKernel):
    """The kernel `flat`, applied to the angle between two unit vectors.

    The tiles measure chords, so its own bandwidth is the chord of the angle that is the bandwidth of `flat`.
    """

    flat: RadialKernel

    @classmethod
    def of(cls, flat: RadialKernel) -> GreatCircle:
        angle = flat.bandwidths(1)[0]
        return cls(2 * math.sin(angle / 2) if angle < math.pi else angle, flat)

    @property
    def compact(self) -> bool:  # type: ignore[override]
        return self.flat.compact

    def log_profile(self, s: Any) -> Any:
        # Tiles have no arcsine. Halving the angle twice brings it within reach of the series.
        u = np.minimum(s * float(self.bandwidths(1)[0] ** 2 / 4), 1.0)
        for _ in range(2):
            # The root's argument is kept off 0, where its slope is infinite.
            u = u / (2 + 2 * np.sqrt(np.maximum(1 - u, 1e-30)))
        series: Any = 0.0
        for coefficient in reversed(_ARCSINE_SQUARED):
            series = (series + coefficient) * u
        return self.flat.log_profile(series * float(64 / self.flat.bandwidths(1)[0] ** 2))

    def log_radial_moment(self, d: int) -> float:
        raise InputError("a kernel of the great-circle distance is a density only on the sphere")

    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        raise InputError("a kernel of the great-circle distance has draws only on the sphere")

    def to_json(self) -> dict[str, Any]:
        raise InputError("a kernel of the great-circle distance cannot be stored: pickle the estimator instead")


def log_mass(kernel: RadialKernel, d: int) -> float:
    """Return log ∫ w(x, y) dy over the unit vectors y of d columns."""
    log_equator = math.log(2) + (d - 1) / 2 * math.log(math.pi) - gammaln((d - 1) / 2)
    return float(log_equator + logsumexp(_rings(kernel, d)[1]))


def draws_around(kernel: RadialKernel, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one unit vector around each centre, with density ∝ w."""
    edges, log_masses = _rings(kernel, centres.shape[1])
    ring = rng.choice(len(log_masses), len(centres), p=np.exp(log_masses - logsumexp(log_masses)))
    angles = rng.uniform(edges[ring], edges[ring + 1])[:, None]
    headings = rng.standard_normal(centres.shape)
    headings -= centres * np.sum(headings * centres, axis=1, keepdims=True)
    headings /= np.linalg.norm(headings, axis=1, keepdims=True)
    return np.cos(angles) * centres + np.sin(angles) * headings


def _rings(kernel: RadialKernel, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles that cut the sphere into rings, and log ∫ w sin^(d − 2) over each ring."""
    chord = kernel.bandwidths(1)[0]
    widest = 2 * math.asin(chord / 2) if kernel.compact and chord < 2 else math.pi
    edges = np.append(0, np.geomspace(FIRST_RING_BANDWIDTHS * min(chord, widest), widest, RINGS))
    nodes, weights = roots_legendre(6)
    halves = np.diff(edges)[:, None] / 2
    angles = edges[:-1, None] + halves * (1 + nodes)
    with np.errstate(divide="ignore"):
        logs = kernel.log_profile(np.square(2 * np.sin(angles / 2) / chord)) + (d - 2) * np.log(np.sin(angles))
    return edges, logsumexp(logs + np.log(halves * weights), axis=1)
