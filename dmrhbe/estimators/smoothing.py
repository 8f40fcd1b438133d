"""The shape of the mass that a density puts around each point: a kernel, a metric and bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.estimators.bounds import Bounds
from dmrhbe.estimators.metrics import Metric
from dmrhbe.kernels import RadialKernel


@dataclass(frozen=True, eq=False)
class Smoothing:
    """Small, and free of the data, so that a pickle can hold it."""

    kernel: RadialKernel  # of the metric's distance
    d: int  # the caller's columns
    metric: Metric = field(default_factory=Metric)
    bounds: Bounds | None = None
    covariance: np.ndarray | None = None  # if the bandwidth was given as one

    @property
    def bandwidth(self) -> Any:
        """A number, one number a column, or a covariance."""
        if self.covariance is not None:
            return self.covariance.copy()
        return self.kernel.bandwidth if isinstance(self.kernel.bandwidth, float) else np.array(self.kernel.bandwidth)

    @property
    def deviations(self) -> Any:
        """The kernel's standard deviation along each column, by which a rule smooths alike with every kernel."""
        unit, d = replace(self.kernel, bandwidth=1.0), self.metric.dimensions(self.d)
        try:
            spread = math.sqrt(math.exp(unit.log_radial_moment(d + 2) - unit.log_radial_moment(d)) / d)
        except InputError:  # The tails are too heavy to have a standard deviation.
            spread = 1.0
        return np.multiply(self.kernel.bandwidth, spread)

    @property
    def index_kernel(self) -> RadialKernel:
        return self.metric.index_kernel(self.kernel)

    @property
    def euclidean(self) -> bool:
        """Whether the index holds the caller's rows as they are."""
        return type(self.metric) is Metric

    @property
    def plain(self) -> bool:
        """Whether an index of the caller's rows with `kernel` is the whole density."""
        return self.euclidean and self.bounds is None

    @cached_property
    def log_normaliser(self) -> float:
        """Subtracted from log Z, it gives the log of the probability density."""
        return self.metric.log_normaliser(self.kernel, self.d)

    def widened(self, factor: Any) -> Smoothing:
        """By one factor, or by one a column."""
        return replace(self, kernel=replace(self.kernel, bandwidth=np.multiply(self.kernel.bandwidth, factor)))

    def draws(self, centres: np.ndarray, scales: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
        """One draw around each of the centres."""
        rows = self.metric.draws(self.kernel, centres, 1.0 if scales is None else scales[:, None], rng)
        return rows if self.bounds is None else self.bounds.folded(rows)
