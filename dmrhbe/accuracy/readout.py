"""Turn raw sums into the fields of an estimate, and compare fields to find their errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dmrhbe.summation.sums import SCALE, SQUARES, TOTAL, Sums

Fields = dict[str, np.ndarray]
LN2 = math.log(2)
NORMS = "log_norms"  # A result that does not show how large its sum is has this field too, for the audit.


@dataclass(frozen=True, eq=False)
class Readout:
    may_cancel: ClassVar[bool] = True  # Whether a vector that is small beside its terms is cause for a warning.
    floor: float
    columns: np.ndarray | None = None  # This multiplies each entry of a vector sum. It is None for a scalar sum.
    flat: bool = False  # If true, a vector of one entry is returned as a number.
    # No standard error is under this share of max(Z, floor), as large terms may not have been drawn.
    unseen: float = 0.0

    @property
    def log_floor(self) -> float:
        return math.log(self.floor) if self.floor else -math.inf

    @property
    def log_stretch(self) -> float:
        """The log of the factor from the norms that the tiles sum to the norms in the caller's units."""
        return 0.0 if self.columns is None else math.log(self.columns.max())

    def sum_rtol(self, rtol: float) -> float:
        """Return the error allowed in the sum, for results that are within `rtol`."""
        return rtol

    def identity(self) -> dict[str, Any]:
        """Return whatever else the results depend on, beside the sum and the call's options."""
        return {}

    def log_norms(self, sums: Sums, log_weight: np.ndarray | float) -> np.ndarray:
        """Return the log of the mean of the terms' norms, to which errors are relative. `log_weight` is log Σa."""
        return sums.log2() * LN2 - log_weight + self.log_stretch

    def fields(self, sums: Sums, log_weight: np.ndarray | float) -> Fields:
        log_value = log_norms = self.log_norms(sums, log_weight)
        relative_stderr = self._relative_stderr(sums, log_norms)
        with np.errstate(divide="ignore", over="ignore"):
            stderr = np.exp(log_norms + np.log(relative_stderr))
            if self.columns is None:
                value = np.exp(log_value)
            else:
                log_unit = sums.table[:, SCALE] * LN2 - log_weight
                # The steps below work in place, as this array is as large as the queries.
                log_value = np.abs(sums.vectors)
                np.log(log_value, out=log_value)
                log_value += np.log(self.columns)
                log_value += log_unit[:, None]
                value = np.exp(log_value)
                np.copysign(value, sums.vectors, out=value)
                if self.flat:
                    value, log_value = value[:, 0], log_value[:, 0]
        return {
            "value": value,
            "log_value": log_value,
            "stderr": stderr,
            "relative_stderr": relative_stderr,
            "below_floor": log_norms < self.log_floor,
            "evaluations": sums.evaluations,
        }

    def _relative_stderr(self, sums: Sums, log_norms: np.ndarray) -> np.ndarray:
        unseen = self.unseen * (log_norms > -math.inf)
        if self.floor:
            unseen *= np.exp(np.clip(self.log_floor - log_norms, 0, 50))
        return np.maximum(np.sqrt(sums.relative_variance()), unseen)

    def truth(self, sums: Sums, log_weight: np.ndarray | float) -> Truth:
        total = sums.table[:, TOTAL]
        spread = np.divide(sums.table[:, SQUARES], total * total, out=np.zeros(len(sums)), where=total > 0)
        return Truth(self.fields(sums, log_weight), self.log_norms(sums, log_weight), self.log_floor, spread)


@dataclass(frozen=True, eq=False)
class Truth:
    """Results for some queries, with which others are compared. They are exact, or in a trial another estimate."""

    fields: Fields
    log_norms: np.ndarray
    log_floor: float
    spread: np.ndarray  # This is Σ term² / (Σ term)², which is 1 over the effective number of terms.

    def __len__(self) -> int:
        return len(self.log_norms)

    @property
    def mean_evaluations(self) -> float:
        return float(self.fields["evaluations"].mean())

    def first(self, count: int) -> Truth:
        fields = {name: field[:count] for name, field in self.fields.items()}
        return replace(self, fields=fields, log_norms=self.log_norms[:count], spread=self.spread[:count])

    @staticmethod
    def join(parts: list[Truth]) -> Truth:
        log_norms, spread = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("log_norms", "spread")
        )
        return replace(parts[0], fields=joined([part.fields for part in parts]), log_norms=log_norms, spread=spread)

    def errors(self, fields: Fields) -> np.ndarray:
        """Return |Ẑ − Z| / max(Z, floor), as (repeats, queries). `fields` may go through the queries several times."""
        return self._compare(fields)[0]

    def ratios(self, fields: Fields) -> np.ndarray:
        """Return Ẑ / Z, shaped as `errors`. Under the floor and for a vector, it is 1 plus or minus the error."""
        errors, too_short = self._compare(fields)
        return np.where(too_short, np.maximum(1 - errors, 0), 1 + errors)

    def _compare(self, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
        log_unit = np.maximum(self.log_norms, max(self.log_floor, -1e300))[:, None]

        def scaled(some: Fields) -> np.ndarray:
            shape = (len(some["value"]) // len(self), len(self), -1)
            size = np.exp(np.minimum(some["log_value"].reshape(shape) - log_unit, 100))
            return np.copysign(size, some["value"].reshape(shape))

        true, found = scaled(self.fields), scaled(fields)
        true_norms, found_norms, gaps = (np.linalg.norm(each, axis=2) for each in (true, found, found - true))
        return gaps / np.maximum(1, true_norms), found_norms < true_norms


def mostly_noise(fields: Fields) -> bool:
    """Tell whether the terms of a vector sum cancel so far that most results are under twice their standard error."""
    sizes = np.hypot.reduce(np.abs(fields["value"]).reshape(len(fields["value"]), -1), axis=1)
    # A wide error bar alone is no cancellation, so the result must also be under half of the terms' norms.
    limits = fields["stderr"] / np.maximum(0.5, 2 * fields["relative_stderr"])
    return bool(np.mean(sizes < limits) > 0.5)


def joined(parts: list[Fields]) -> Fields:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
