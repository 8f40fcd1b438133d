"""The likelihood of rounded rows, which is a probability on a lattice and not a density.

Its normaliser is the kernel's sum over the lattice, and not its integral. With the integral, a narrow kernel would gain
without end from rows that share one column's value, and a wide one from filling the hole that a left-out row leaves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dmrhbe.estimators.ties import Levels

MIN_DEVIATION_IN_STEPS = 0.5  # The density then ripples by 1.4% between the levels, and at a third of a step by 22%.
TERMS = np.arange(1, 5)  # Either series in `_log_sums` has converged after these.


@dataclass(frozen=True)
class Lattice:
    rounded: dict[int, Levels]  # The key is the column's number.
    complete: bool  # No column is continuous, so rounding alone can make rows equal.

    @classmethod
    def of(cls, columns: dict[int, Levels]) -> Lattice | None:
        """The lattice of the rounded ones among these columns, or None if none is rounded."""
        rounded = {number: levels for number, levels in columns.items() if levels.rounded}
        return cls(rounded, len(rounded) == len(columns)) if rounded else None

    def least_factors(self, deviations: np.ndarray, together: bool) -> np.ndarray:
        """The least factor allowed for each column's width. If they go `together`, the finest column sets it."""
        least = np.zeros(len(deviations))
        for column, levels in self.rounded.items():
            # Under one step, every width predicts a level from its two neighbours, so the likelihood shows only noise.
            step = levels.step / deviations[column]
            least[column] = np.clip(1.0, MIN_DEVIATION_IN_STEPS * step, step)
        if together:
            least[:] = least[list(self.rounded)].min() if self.complete else 0.0
        return least

    def log_masses(self, rows: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """The log of the mass that a Gaussian around each row puts on the lattice, without the row's own place."""
        log_masses, log_own_shares = np.zeros(len(rows)), np.zeros(len(rows))
        for column, levels in self.rounded.items():
            steps = np.minimum(levels.steps_at(rows[:, column]), levels.step) / deviations[column]
            log_sums = _log_sums(steps)
            log_masses += log_sums + np.log(steps / math.sqrt(2 * math.pi))
            log_own_shares -= log_sums
        return log_masses + np.log(-np.expm1(log_own_shares)) if self.complete else log_masses


def _log_sums(steps: np.ndarray) -> np.ndarray:
    """log Σ exp(−(k·step)² / 2) over all whole k. For a small step, Poisson's summation gives a shorter series."""
    large = np.maximum(steps, 2 * math.pi / steps)
    logs = np.log1p(2 * np.exp(-np.square(large[:, None] * TERMS) / 2).sum(axis=1))
    return logs + np.log(large / steps) / 2
