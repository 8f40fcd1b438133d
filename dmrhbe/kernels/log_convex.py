"""A user's own function of the inner product."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from dmrhbe.compute.formula import Formula, lookup
from dmrhbe.errors import InputError
from dmrhbe.kernels.base import InnerProductKernel, Kernel


@dataclass(frozen=True)
class LogConvex(InnerProductKernel):
    """exp(φ(⟨x, y⟩)), for an elementwise NumPy function φ.

    φ runs here and never on a worker. Arithmetic and the common ufuncs are traced and compiled; any other function is
    replaced by a cubic spline that matches it to 1e-10. The promise holds whether or not φ is convex.

    Parameters
    ----------
    phi : callable
        Maps an array of inner products to an array of the same shape.

    Examples
    --------
    >>> dmrhbe.build([[1.0]], dmrhbe.kernels.LogConvex(lambda s: s**2)).query([[3.0]]).log_value.round(3)
    array([9.])
    """

    phi: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.phi):
            raise InputError(f"phi must be a function of a NumPy array, not {self.phi!r}")

    def log_profile(self, s: Any) -> Any:
        return self.phi(s)

    def _values(self, s: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                values = np.broadcast_to(np.asarray(self.phi(s.copy()), dtype=np.float64), s.shape)
        except Exception as error:
            raise InputError(f"phi must map a NumPy array to an array of its shape, but raised {error!r}") from error
        if not np.isfinite(values).all():
            raise InputError(
                f"phi is not finite at {s[~np.isfinite(values)][0]:.6g}; by the norms of the points and queries, "
                f"inner products may lie anywhere within ±{np.abs(s).max():.6g}"
            )
        return values

    def _traced(self) -> Formula | None:
        try:
            return Formula.trace(self.phi)
        except Exception:  # φ is the user's, and may fail on a symbol in any way.
            return None

    def formula(self, limit: float) -> Formula:
        grid = limit * np.concatenate([np.linspace(-1, 1, 4097), np.geomspace(1e-9, 1, 64), -np.geomspace(1e-9, 1, 64)])
        values, traced = self._values(grid), self._traced()
        if not np.allclose(self._values(grid[1:2000:7]), values[1:2000:7], rtol=1e-6, atol=1e-6):
            raise InputError("phi must treat each entry by itself, but its values depend on the rest of the array")
        if traced is not None and np.allclose(traced(grid), values, rtol=1e-11, atol=1e-11):
            return traced
        return self._spline(max(limit, 1e-6))

    def _spline(self, limit: float) -> Formula:
        # Knots are evenly spaced in sign(s) log(1 + |s| / knee), so that small inner products are served as well as
        # large ones.
        knee = min(limit, 1.0)
        end = np.log1p(limit / knee)
        for half in 4 ** np.arange(4, 10):
            steps = np.arange(-2 * half, 2 * half + 1) / (2 * half) * end
            s = np.clip(np.sign(steps) * knee * np.expm1(np.abs(steps)), -limit, limit)
            values = self._values(s)
            # Each side of 0 gets a spline of its own, as 0 is the likeliest place for a kink.
            sides = [CubicSpline(s[side][::2], values[side][::2]) for side in (s <= 0, s >= 0)]
            error = np.abs(np.where(s < 0, sides[0](s), sides[1](s)) - values)
            if np.all(error <= 1e-10 + 1e-13 * np.abs(values)):
                break
        else:
            raise InputError(
                f"phi is not smooth near {s[error.argmax()]:.6g}, so no spline can stand in for it; write it with "
                "arithmetic and NumPy's ufuncs (where, maximum, exp, log, ...), which are compiled as they are"
            )
        knots, powers = s[::2], np.hstack([side.c for side in sides])

        def spline(x: Any) -> Any:
            position = np.sign(x) * np.log1p(np.abs(x) / knee) * (half / end) + float(half)
            piece = np.clip(np.floor(np.where(position > 0, position, 0.0)), 0.0, 2.0 * half - 1)
            offset, total = x - lookup(knots, piece), lookup(powers[0], piece)
            for row in powers[1:]:
                total = total * offset + lookup(row, piece)
            return total

        return Formula.trace(spline)

    def to_json(self) -> dict[str, Any]:
        traced = self._traced()
        if traced is None:
            raise InputError(
                "this phi cannot be stored, as a store holds no code: write it with arithmetic and NumPy's ufuncs"
            )
        return {"name": "LogConvex", "phi": traced.to_json()}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Kernel:
        return cls(Formula.from_json(fields["phi"]))
