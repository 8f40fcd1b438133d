"""Metrics, as changes of coordinates after which the index measures plain distances."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import Source
from dmrhbe.graph.survey import transformed
from dmrhbe.kernels import RadialKernel, sphere
from dmrhbe.summation.shard import norms_of

ROUNDING = 1 + 1e-6  # by which π / 2 in float32 may pass the pole
ASYMMETRY = 1e-6  # of a correlation matrix, that float32 arithmetic may leave
SINGULAR = 1e-14  # the least share of a column's variance that the columns before it must leave unexplained


class Metric:
    """The Euclidean metric, which changes nothing."""

    name: ClassVar[str] = "euclidean"

    def dimensions(self, d: int) -> int:
        """Of the space in which rows of d columns lie."""
        return d

    def embedded(self, source: Source) -> Source:
        """The rows as the index holds them."""
        return source

    def index_kernel(self, kernel: RadialKernel) -> RadialKernel:
        return kernel

    def log_normaliser(self, kernel: RadialKernel, d: int) -> float:
        return kernel.log_normaliser(d)

    def draws(
        self, kernel: RadialKernel, centres: np.ndarray, scales: np.ndarray | float, rng: np.random.Generator
    ) -> np.ndarray:
        """One draw from the kernel around each of the centres."""
        return centres + scales * kernel.sample(rng, *centres.shape)


@dataclass(frozen=True, eq=False)
class Mahalanobis(Metric):
    """Distances in the coordinates that make a covariance the identity."""

    lower: np.ndarray  # the covariance's Cholesky factor
    origin: np.ndarray  # amid the points, so that large coordinates do not cancel

    @classmethod
    def of(cls, covariance: np.ndarray, origin: np.ndarray) -> Mahalanobis:
        d, problem = len(origin), "a covariance as the bandwidth must be"
        if covariance.shape != (d, d):
            raise InputError(f"{problem} of shape {(d, d)} for points of {d} columns, not {covariance.shape}")
        if not np.isfinite(covariance).all() or np.diag(covariance).min() <= 0:
            raise InputError(f"{problem} finite and positive definite, but its diagonal is {np.diag(covariance)}")
        deviations = np.sqrt(np.diag(covariance))
        correlation = covariance / deviations / deviations[:, None]
        if np.abs(correlation - correlation.T).max() > ASYMMETRY:
            raise InputError(f"{problem} symmetric and positive definite, but it differs from its transpose")
        try:
            lower = np.linalg.cholesky((correlation + correlation.T) / 2)
        except np.linalg.LinAlgError:
            lower = np.zeros((d, d))
        if np.diag(lower).min() ** 2 < SINGULAR:
            raise InputError(f"{problem} positive definite, but along some direction its variance is 0 or less")
        return cls(deviations[:, None] * lower, origin)

    def embedded(self, source: Source) -> Source:
        return transformed(source, self.whitened, source.shape[1])

    def log_normaliser(self, kernel: RadialKernel, d: int) -> float:
        return kernel.log_normaliser(d) + float(np.log(np.diag(self.lower)).sum())

    def draws(
        self, kernel: RadialKernel, centres: np.ndarray, scales: np.ndarray | float, rng: np.random.Generator
    ) -> np.ndarray:
        return centres + scales * kernel.sample(rng, *centres.shape) @ self.lower.T

    def whitened(self, rows: np.ndarray, *_: Any) -> np.ndarray:
        inverse = linalg.solve_triangular(self.lower, np.eye(len(self.lower)), lower=True)
        return (rows - self.origin) @ inverse.T


class Cosine(Metric):
    """The chord between directions, √(2 − 2 cos θ)."""

    name = "cosine"

    def dimensions(self, d: int) -> int:
        if d < 2:
            raise InputError("the cosine metric compares directions, which need at least two columns")
        return d - 1

    def embedded(self, source: Source) -> Source:
        unit_vectors = partial(self._unit_vectors, source.original_row)
        return transformed(source, unit_vectors, self.dimensions(source.shape[1]) + 1)

    def log_normaliser(self, kernel: RadialKernel, d: int) -> float:
        return sphere.log_mass(self.index_kernel(kernel), self.dimensions(d) + 1)

    def draws(
        self, kernel: RadialKernel, centres: np.ndarray, scales: np.ndarray | float, rng: np.random.Generator
    ) -> np.ndarray:
        return sphere.draws_around(self.index_kernel(kernel), self._unit_vectors(int, centres, 0, "points"), rng)

    def _unit_vectors(self, original_row: Callable[[int], int], rows: np.ndarray, start: int, name: str) -> np.ndarray:
        norms = norms_of(rows)
        if not norms.all():
            raise InputError(
                f"{name} have a zero vector in row {original_row(start + int(norms.argmin()))} (counting from 0), "
                "which has no direction for the cosine metric: drop the row"
            )
        return rows / norms[:, None]


class Haversine(Cosine):
    """The great-circle distance between (latitude, longitude) pairs, in radians."""

    name = "haversine"

    def dimensions(self, d: int) -> int:
        if d != 2:
            raise InputError(f"the haversine metric needs two columns, latitude and longitude, not {d}")
        return 2

    def index_kernel(self, kernel: RadialKernel) -> RadialKernel:
        return sphere.GreatCircle.of(kernel)

    def draws(
        self, kernel: RadialKernel, centres: np.ndarray, scales: np.ndarray | float, rng: np.random.Generator
    ) -> np.ndarray:
        x, y, z = super().draws(kernel, centres, scales, rng).T
        return np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])

    def _unit_vectors(self, original_row: Callable[[int], int], rows: np.ndarray, start: int, name: str) -> np.ndarray:
        beyond = np.abs(rows) > np.array([math.pi / 2, 2 * math.pi]) * ROUNDING
        if beyond.any():
            row, column = np.argwhere(beyond)[0]
            raise InputError(
                f"{name} have the {('latitude', 'longitude')[column]} {rows[row, column]:g} "
                f"in row {original_row(start + row)} (counting from 0), "
                "but the haversine metric takes radians, not degrees, with the latitude first"
            )
        latitude, longitude = rows.T.astype(np.float64)
        ring = np.cos(latitude)
        return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


METRICS: dict[str, type[Metric]] = {kind.name: kind for kind in (Metric, Haversine, Cosine)}
