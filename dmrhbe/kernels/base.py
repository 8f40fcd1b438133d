"""What every kernel offers, and its two kinds: functions of a distance, and of an inner product."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from dmrhbe.compute.formula import Formula
from dmrhbe.errors import InputError


def finite_number(value: Any, name: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not {value!r}")
    return number


@dataclass(frozen=True)
class Kernel(ABC):
    """A non-negative function w(x, y). To make your own, subclass `RadialKernel` or `InnerProductKernel`.

    Examples
    --------
    >>> isinstance(dmrhbe.kernels.Gaussian(1.0), dmrhbe.kernels.Kernel)
    True
    """

    @abstractmethod
    def log_profile(self, s: Any) -> Any:
        """Return log w, computed with NumPy, where s is the squared distance in bandwidths or the inner product."""

    def to_json(self) -> dict[str, Any]:
        return {"name": type(self).__name__, **dataclasses.asdict(self)}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Kernel:
        return cls(**fields)


@dataclass(frozen=True)
class RadialKernel(Kernel):
    """A function of ‖x − y‖ / bandwidth, which does not rise with the distance.

    A subclass defines `log_profile`, `log_radial_moment` and `radii`.
    It sets `compact` if it is 0 from one bandwidth on.

    Parameters
    ----------
    bandwidth : float, or one float a column

    Examples
    --------
    >>> disc = dmrhbe.kernels.Tophat(1.0)
    >>> print(np.exp(disc.log_normaliser(2)).round(4))
    3.1416
    >>> disc.sample(np.random.default_rng(0), 5, 2).shape
    (5, 2)
    """

    bandwidth: ArrayLike
    compact: ClassVar[bool] = False  # If true, w is 0 from one bandwidth on.

    def __post_init__(self) -> None:
        try:
            widths = np.asarray(self.bandwidth).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"bandwidth must be a number or one number a column, not {self.bandwidth!r}") from None
        if widths.ndim > 1 or widths.size == 0:
            raise InputError(f"bandwidth must be a number or one number a column, not of shape {widths.shape}")
        bad = np.flatnonzero(~(np.isfinite(widths) & (widths >= 1e-300)))
        if bad.size:
            place = f" in column {bad[0]}" if widths.ndim else ""
            raise InputError(f"bandwidth must be positive and finite, not {widths.ravel()[bad[0]]}{place}")
        object.__setattr__(self, "bandwidth", tuple(widths.tolist()) if widths.ndim else float(widths))

    def bandwidths(self, d: int) -> np.ndarray:
        widths = np.asarray(self.bandwidth, dtype=np.float64)
        if widths.ndim and len(widths) != d:
            raise InputError(f"the bandwidth has {len(widths)} entries but the points have {d} columns")
        return np.broadcast_to(widths, d)

    @abstractmethod
    def log_radial_moment(self, d: int) -> float:
        """Return log ∫ w(r) r^(d − 1) dr over r > 0, at bandwidth 1."""

    @abstractmethod
    def radii(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        """Draw `count` distances with density ∝ w(r) r^(d − 1), at bandwidth 1."""

    def log_normaliser(self, d: int) -> float:
        """Return log ∫ w(x, y) dy over d dimensions."""
        log_sphere = math.log(2) + d / 2 * math.log(math.pi) - gammaln(d / 2)
        return float(log_sphere + self.log_radial_moment(d) + np.log(self.bandwidths(d)).sum())

    def sample(self, rng: np.random.Generator, count: int, d: int) -> np.ndarray:
        """Draw `count` offsets y − x with density ∝ w."""
        directions = rng.standard_normal((count, d))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return directions * self.radii(rng, count, d)[:, None] * self.bandwidths(d)


@dataclass(frozen=True)
class InnerProductKernel(Kernel):
    """A function of ⟨x, y⟩. A subclass defines `log_profile`.

    Examples
    --------
    >>> class Softplus(dmrhbe.kernels.InnerProductKernel):
    ...     def log_profile(self, s):
    ...         return np.log(np.logaddexp(0.0, s))
    >>> dmrhbe.build([[1.0]], Softplus()).query([[2.0]]).value.round(3)
    array([2.127])
    """

    def formula(self, limit: float) -> Formula:
        """Trace `log_profile` for inner products within ±limit. Raise InputError if it has no value there."""
        return Formula.trace(self.log_profile)
