"""Partial sums of many queries, each on its own scale, so that none underflows or overflows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dmrhbe.compute.jit import compiled
from dmrhbe.summation.shard import frozen, rows_at

# These are the columns of a table. TOTAL is in units of 2**SCALE, and the last two are in the square of that.
SCALE, TOTAL, VARIANCE, SQUARES = range(4)
EMPTY = -(2.0**127)  # A sum with no term above zero has this scale.


@dataclass(frozen=True, eq=False)
class Sums:
    """Estimates of Σ aᵢ wᵢ (TOTAL, with its VARIANCE) and of Σ (aᵢ wᵢ)² (SQUARES)."""

    table: np.ndarray  # This is float64, with one row for each query.
    evaluations: np.ndarray  # This is int64, with one entry for each query.
    # This is float64 (m, k), in the units of TOTAL, which then sums the terms' norms. In a scalar sum k is 0.
    vectors: np.ndarray

    @classmethod
    def zeros(cls, m: int, k: int = 0) -> Sums:
        table = np.zeros((m, 4))
        table[:, SCALE] = EMPTY
        return cls(table, np.zeros(m, np.int64), np.zeros((m, k)))

    @classmethod
    def join(cls, parts: list[Sums]) -> Sums:
        """Concatenate the sums of several batches."""
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(p, name) for p in parts]) for name in ("table", "evaluations", "vectors")))

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, which: np.ndarray | slice) -> Sums:
        if isinstance(which, np.ndarray) and which.dtype != bool:  # `take` is far faster than indexing.
            return Sums(rows_at(self.table, which), self.evaluations[which], rows_at(self.vectors, which))
        return Sums(self.table[which], self.evaluations[which], self.vectors[which])

    def copy(self) -> Sums:
        return Sums(self.table.copy(), self.evaluations.copy(), self.vectors.copy())

    def spent(self) -> Sums:
        """Return empty sums with the same counts of evaluations."""
        return replace(Sums.zeros(*self.vectors.shape), evaluations=self.evaluations)

    def put(self, which: np.ndarray | slice, other: Sums) -> None:
        self.table[which], self.evaluations[which], self.vectors[which] = other.table, other.evaluations, other.vectors

    def add(self, which: np.ndarray, other: Sums) -> None:
        """Add `other` to the queries `which`, in place and in order. A query may come more than once."""
        arrays = map(frozen, (other.table, other.evaluations, other.vectors, which.astype(np.int64)))
        _add(self.table, self.evaluations, self.vectors, *arrays)

    def log2(self, column: int = TOTAL) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log2(np.maximum(self.table[:, column], 0)) + self.table[:, SCALE] * (1 if column == TOTAL else 2)

    def relative_variance(self) -> np.ndarray:
        total = self.table[:, TOTAL]
        return np.divide(self.table[:, VARIANCE], total * total, out=np.zeros(len(self)), where=total > 0)


@compiled
def rescale(table: np.ndarray, vectors: np.ndarray, query: int, scale: float) -> None:
    shrink = np.exp2(table[query, SCALE] - scale)
    table[query, SCALE] = scale
    table[query, TOTAL] *= shrink
    table[query, VARIANCE] *= shrink * shrink
    table[query, SQUARES] *= shrink * shrink
    for j in range(vectors.shape[1]):
        vectors[query, j] *= shrink


@compiled
def _add(
    table: np.ndarray,
    evaluations: np.ndarray,
    vectors: np.ndarray,
    more: np.ndarray,
    more_evaluations: np.ndarray,
    more_vectors: np.ndarray,
    which: np.ndarray,
) -> None:
    for i, query in enumerate(which):
        evaluations[query] += more_evaluations[i]
        if more[i, SCALE] == EMPTY:
            continue
        if more[i, SCALE] > table[query, SCALE]:
            rescale(table, vectors, query, more[i, SCALE])
        shrink = np.exp2(more[i, SCALE] - table[query, SCALE])
        table[query, TOTAL] += shrink * more[i, TOTAL]
        table[query, VARIANCE] += shrink * shrink * more[i, VARIANCE]
        table[query, SQUARES] += shrink * shrink * more[i, SQUARES]
        for j in range(more_vectors.shape[1]):
            vectors[query, j] += shrink * more_vectors[i, j]
