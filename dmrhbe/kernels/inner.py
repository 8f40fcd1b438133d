"""Kernels of the inner product."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.compute.formula import Formula
from dmrhbe.errors import InputError
from dmrhbe.kernels.base import InnerProductKernel, finite_number


@dataclass(frozen=True)
class _Scaled(InnerProductKernel):
    scale: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "scale", finite_number(self.scale, "scale"))


@dataclass(frozen=True)
class ExpDot(_Scaled):
    """exp(scale ⟨x, y⟩)

    Parameters
    ----------
    scale : float
        The factor on the inner product.

    Examples
    --------
    >>> dmrhbe.build([[1.0]], dmrhbe.kernels.ExpDot(2.0)).query([[1.0]]).value.round(3)
    array([7.389])
    """

    def log_profile(self, s: Any) -> Any:
        return self.scale * s


@dataclass(frozen=True)
class Logistic(_Scaled):
    """1 / (1 + exp(−scale ⟨x, y⟩))

    Parameters
    ----------
    scale : float
        The factor on the inner product.

    Examples
    --------
    >>> dmrhbe.build([[1.0]], dmrhbe.kernels.Logistic(2.0)).query([[1.0]]).value.round(3)
    array([0.881])
    """

    def log_profile(self, s: Any) -> Any:
        return -np.logaddexp(0.0, -self.scale * s)


@dataclass(frozen=True)
class InversePolynomial(InnerProductKernel):
    """(⟨x, y⟩ + offset)^−degree

    Parameters
    ----------
    offset : float
        It must exceed the largest ‖x‖ ‖y‖.
    degree : float
        It must be positive.

    Examples
    --------
    >>> dmrhbe.build([[1.0]], dmrhbe.kernels.InversePolynomial(4, 2)).query([[1.0]]).value.round(3)
    array([0.04])
    """

    offset: float
    degree: float

    def __post_init__(self) -> None:
        for name in ("offset", "degree"):
            number = finite_number(getattr(self, name), name)
            if number <= 0:
                raise InputError(f"{name} must be positive, not {number}")
            object.__setattr__(self, name, number)

    def log_profile(self, s: Any) -> Any:
        return -self.degree * np.log(s + self.offset)

    def formula(self, limit: float) -> Formula:
        if self.offset <= limit:
            raise InputError(
                f"offset {self.offset:g} is too small: by the norms of the points and queries, an inner product may "
                f"reach {-limit:.6g}, so the offset must exceed {limit:.6g}"
            )
        return super().formula(limit)
