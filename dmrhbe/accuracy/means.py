"""A kernel-weighted mean, read from one vector sum, so that its numerator and denominator share draws and a scale.

Each point's vector is a constant, then its value as a score, and then a small multiple of the score's square. A score
is the value's distance from the overall mean, in standard deviations.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmrhbe.accuracy.readout import NORMS, Fields, Readout, Truth
from dmrhbe.summation.shard import norms_of
from dmrhbe.summation.sums import Sums

SQUARE_SHARE = 2.0**-6  # The last entry is at most this share of the score, so that it hardly changes what is drawn.
EXTRA_ENTRIES = 2  # These are the constant and the square.


class Scoring(NamedTuple):
    """How values become the vectors that are summed. Points of no weight have no say in it."""

    mean: np.ndarray
    deviation: float  # For vectors, this is the root mean square of their distances from the mean.
    low: np.ndarray
    high: np.ndarray
    worst_case: bool

    @property
    def unit(self) -> float:
        return self.deviation or 1.0

    @property
    def reach(self) -> float:
        """No score is longer than this."""
        return max(1.0, float(np.hypot.reduce(np.maximum(self.high - self.mean, self.mean - self.low))) / self.unit)

    @property
    def constant(self) -> float:
        """A constant of 1 has far values drawn more often. One that no score exceeds bounds the ratio's error."""
        return self.reach if self.worst_case else 1.0

    def vectors(self, values: np.ndarray) -> np.ndarray:
        scores = (np.clip(values, self.low, self.high) - self.mean) / self.unit
        sizes = norms_of(scores)
        return np.column_stack([np.full(len(scores), self.constant), scores, SQUARE_SHARE * sizes / self.reach * sizes])


@dataclass(frozen=True, eq=False)
class MeanReadout(Readout):
    may_cancel: ClassVar[bool] = False
    scoring: Scoring = field(kw_only=True)

    @classmethod
    def of(cls, scoring: Scoring, flat: bool) -> MeanReadout:
        return cls(0.0, np.ones(len(scoring.mean) + EXTRA_ENTRIES), flat, scoring=scoring)

    def sum_rtol(self, rtol: float) -> float:
        """The worst case has no audit. There an error of ε moves the mean by 2 ε reach / (1 − √2 ε) at most."""
        return rtol / (2 * (self.scoring.reach + rtol)) if self.scoring.worst_case else rtol

    def identity(self) -> dict[str, Any]:
        return {"mean": [self.scoring.mean, self.scoring.deviation]}

    def fields(self, sums: Sums, log_weight: np.ndarray | float) -> Fields:
        scoring, log_norms = self.scoring, self.log_norms(sums, log_weight)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            means = sums.vectors[:, 1:] / (sums.vectors[:, :1] / scoring.constant)
            scores, squares = means[:, :-1], means[:, -1] * scoring.reach / SQUARE_SHARE
            value = np.clip(scoring.mean + scoring.unit * scores, scoring.low, scoring.high)
            value = value[:, 0] if self.flat else value
            # An error of the weights moves the mean by as much as the nearby values differ. The second term allows for
            # one draw's worth of a value that no draw has met.
            noise, offsets = self._relative_stderr(sums, log_norms), np.square(scores).sum(axis=1)
            relative = noise * np.sqrt(np.maximum(squares - offsets, 0) + noise**2 * (1 + offsets))
            relative = np.where((noise > 0) & (scoring.deviation > 0), relative, 0.0)
            return {
                "value": value,
                "log_value": np.log(np.abs(value)),
                "stderr": relative * scoring.deviation,
                "relative_stderr": relative,
                "below_floor": np.zeros(len(sums), bool),
                "evaluations": sums.evaluations,
                NORMS: log_norms,
            }

    def truth(self, sums: Sums, log_weight: np.ndarray | float) -> Truth:
        return MeanTruth(**vars(super().truth(sums, log_weight)), unit=self.scoring.unit)


@dataclass(frozen=True, eq=False)
class MeanTruth(Truth):
    unit: float = 1.0

    def _compare(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        """Take the mean's error in standard deviations, or if it is larger the sum's, which shows lost terms."""
        repeats = len(fields["value"]) // len(self)
        gaps = fields["value"].reshape(repeats, len(self), -1) - self.fields["value"].reshape(len(self), -1)
        log_unit = np.maximum(self.log_norms, -1e300)
        found, true = (
            np.exp(np.minimum(some[NORMS].reshape(-1, len(self)) - log_unit, 100)) for some in (fields, self.fields)
        )
        # Where the kernel reaches no point the mean is NaN, and the sums alone are compared.
        return np.fmax(np.linalg.norm(gaps / self.unit, axis=2), np.abs(found - true)), found < true
