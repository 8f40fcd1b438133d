"""Kernels of the distance that are positive everywhere."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaln, gammaln

from dmrhbe.errors import InputError
from dmrhbe.kernels.base import RadialKernel, finite_number


@dataclass(frozen=True)
class Gaussian(RadialKernel):
    """exp(−‖x − y‖² / 2h²)

    Parameters
    ----------
    bandwidth : float, or one float a column
        The distance h.

    Examples
    --------
    >>> dmrhbe.build([[0.0]], dmrhbe.kernels.Gaussian(2.0)).query([[1.0]]).value.round(3)
    array([0.882])
    """

    def log_profile(self, s: Any) -> Any:
        return -0.5 * s

    def log_radial_moment(self, d: int) -> float:
        return float((d / 2 - 1) * math.log(2) + gammaln(d / 2))

    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        return np.sqrt(rng.chisquare(d, count))


@dataclass(frozen=True)
class Exponential(RadialKernel):
    """exp(−‖x − y‖ / h)

    Parameters
    ----------
    bandwidth : float, or one float a column
        The distance h.

    Examples
    --------
    >>> dmrhbe.build([[0.0]], dmrhbe.kernels.Exponential(2.0)).query([[1.0]]).value.round(3)
    array([0.607])
    """

    def log_profile(self, s: Any) -> Any:
        return -np.sqrt(s)

    def log_radial_moment(self, d: int) -> float:
        return float(gammaln(d))

    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        return rng.gamma(d, size=count)


@dataclass(frozen=True)
class StudentT(RadialKernel):
    """(1 + ‖x − y‖² / h²)^−power

    Parameters
    ----------
    bandwidth : float, or one float a column
        The distance h.
    power : float
        It must be positive. The kernel is a density only if it is over half the number of columns.

    Examples
    --------
    >>> dmrhbe.build([[0.0]], dmrhbe.kernels.StudentT(2.0, power=2)).query([[1.0]]).value.round(3)
    array([0.64])
    """

    power: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "power", finite_number(self.power, "power"))
        if self.power <= 0:
            raise InputError(f"power must be positive, not {self.power}")

    def log_profile(self, s: Any) -> Any:
        return -self.power * np.log1p(s)

    def _tail(self, d: int) -> float:
        if self.power <= d / 2:
            raise InputError(
                f"StudentT of power {self.power:g} is no density in {d} dimensions: use a power over {d / 2:g}"
            )
        return self.power - d / 2

    def log_radial_moment(self, d: int) -> float:
        return float(betaln(d / 2, self._tail(d)) - math.log(2))

    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        return np.sqrt(rng.gamma(d / 2, size=count) / rng.gamma(self._tail(d), size=count))
