"""Kernels of the distance that are zero from one bandwidth on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import quad

from dmrhbe.kernels.base import RadialKernel


@dataclass(frozen=True)
class _Compact(RadialKernel):
    compact = True

    @staticmethod
    def _inside(s: Any, height: Any) -> Any:
        # A point exactly one bandwidth away is outside, whichever way its distance was rounded.
        return np.log(np.where(s < 1 - 1e-14, height, 0.0))


@dataclass(frozen=True)
class Tophat(_Compact):
    """1 where ‖x − y‖ < h

    Parameters
    ----------
    bandwidth : float, or one float a column
        The distance h.

    Examples
    --------
    >>> dmrhbe.build([[0.0]], dmrhbe.kernels.Tophat(2.0)).query([[1.0]]).value.round(3)
    array([1.])
    """

    def log_profile(self, s: Any) -> Any:
        return self._inside(s, 1.0)

    def log_radial_moment(self, d: int) -> float:
        return -math.log(d)

    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        return rng.beta(d, 1, count)


@dataclass(frozen=True)
class Epanechnikov(_Compact):
    """1 − ‖x − y‖² / h² where that is positive

    Parameters
    ----------
    bandwidth : float, or one float a column
        The distance h.

    Examples
    --------
    >>> dmrhbe.build([[0.0]], dmrhbe.kernels.Epanechnikov(2.0)).query([[1.0]]).value.round(3)
    array([0.75])
    """

    def log_profile(self, s: Any) -> Any:
        return self._inside(s, 1 - s)

    def log_radial_moment(self, d: int) -> float:
        return math.log(2 / (d * (d + 2)))

    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        return np.sqrt(rng.beta(d / 2, 2, count))


@dataclass(frozen=True)
class Linear(_Compact):
    """1 − ‖x − y‖ / h where that is positive

    Parameters
    ----------
    bandwidth : float, or one float a column
        The distance h.

    Examples
    --------
    >>> dmrhbe.build([[0.0]], dmrhbe.kernels.Linear(2.0)).query([[1.0]]).value.round(3)
    array([0.5])
    """

    def log_profile(self, s: Any) -> Any:
        return self._inside(s, 1 - np.sqrt(s))

    def log_radial_moment(self, d: int) -> float:
        return -math.log(d * (d + 1))

    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        return rng.beta(d, 2, count)


@dataclass(frozen=True)
class Cosine(_Compact):
    """cos(π ‖x − y‖ / 2h) where ‖x − y‖ < h

    Parameters
    ----------
    bandwidth : float, or one float a column
        The distance h.

    Examples
    --------
    >>> dmrhbe.build([[0.0]], dmrhbe.kernels.Cosine(2.0)).query([[1.0]]).value.round(3)
    array([0.707])
    """

    def log_profile(self, s: Any) -> Any:
        # The cosine's series in s, divided by its root (1 − s), stays accurate up to the edge.
        terms = [(-(math.pi**2) / 4) ** k / math.factorial(2 * k) for k in range(13)]
        quotient: Any = 0.0
        for k in range(11, 0, -1):
            quotient = quotient * s - math.fsum(terms[k:])
        return self._inside(s, (1 - s) * quotient)

    def log_radial_moment(self, d: int) -> float:
        # With r = exp(−t / d), the integrand is smooth in any dimension.
        def integrand(t: float) -> float:
            return math.sin(-math.pi / 2 * math.expm1(-t / d)) * d * math.exp(-t)

        return math.log(quad(integrand, 0, 60, epsrel=1e-12)[0]) - 2 * math.log(d)

    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        # This is rejection sampling from the linear kernel, which works because cos(πr / 2) ≤ (π / 2)(1 − r).
        kept = np.empty(0)
        while len(kept) < count:
            r = rng.beta(d, 2, 2 * count)
            kept = np.concatenate([kept, r[rng.random(len(r)) < np.sinc((1 - r) / 2)]])
        return kept[:count]
