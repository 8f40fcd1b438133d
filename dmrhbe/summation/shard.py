"""The arrays that methods work on: a shard of points, and a batch of queries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view. Arrays arrive from other workers either way, and Numba would compile for each."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def rows_at(matrix: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Return matrix[which], by `take`, which is far faster than indexing.

    Dask delivers arrays at any address, and `take` would first copy all of one that is not aligned. Bytes always are.
    """
    if matrix.flags.aligned or not matrix.flags.c_contiguous:
        return matrix.take(which, axis=0)
    return matrix.view(np.uint8).take(which, axis=0).view(matrix.dtype)


@dataclass(frozen=True, eq=False)
class Shard:
    """The one copy of some points. Tables refer to them by position."""

    points: np.ndarray  # (n, d) C-contiguous float32 or float64, in the caller's units
    rows: np.ndarray  # (n,) int64, the caller's row numbers
    weights: np.ndarray | None = None  # (n,) float64; in a vector sum, times the vectors' norms
    vectors: np.ndarray | None = None  # (n, k) unit vectors of a vector sum

    @staticmethod
    def join(shards: list[Shard]) -> Shard:
        columns = [[getattr(shard, name) for shard in shards] for name in ("points", "rows", "weights", "vectors")]
        return Shard(*(None if column[0] is None else np.concatenate(column) for column in columns))  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.points)

    def run(self, start: int, stop: int) -> Shard:
        """Return these rows, without a copy."""
        weights, vectors = (None if each is None else each[start:stop] for each in (self.weights, self.vectors))
        return Shard(self.points[start:stop], self.rows[start:stop], weights, vectors)

    @cached_property
    def log_weights(self) -> np.ndarray:
        """In base 2; empty without weights."""
        with np.errstate(divide="ignore"):
            return np.empty(0) if self.weights is None else np.log2(self.weights)

    @property
    def log_heaviest(self) -> float:
        return 0.0 if self.weights is None else float(self.log_weights.max(initial=-np.inf))

    @cached_property
    def largest_norm(self) -> float:
        return float(norms_of(self.points).max(initial=0))

    def times(self, vectors: np.ndarray) -> Shard:
        """The shard for summing these vectors, one a point."""
        norms = norms_of(vectors)
        units = np.divide(vectors, np.where(norms > 0, norms, 1)[:, None], out=np.empty_like(vectors), casting="unsafe")
        return Shard(self.points, self.rows, norms if self.weights is None else norms * self.weights, units)


def norms_of(rows: np.ndarray) -> np.ndarray:
    """In float64, with no copy of the rows."""
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
    if rows.dtype == np.float64:  # squares may leave its range
        extreme = (norms < 1e-140) | (norms > 1e140)
        norms[extreme] = np.hypot.reduce(np.abs(rows[extreme]), axis=1)
    return norms


@dataclass(frozen=True, eq=False)
class Batch:
    """Some queries. `shard` is a query's home, and `position` the point there that it leaves out; else they are -1."""

    points: np.ndarray  # (m, d) C-contiguous float32 or float64, in the caller's units
    shard: np.ndarray  # (m,) int32
    position: np.ndarray  # (m,) int32
    place: np.ndarray | None = None  # (m,) int32: in `Steps.query_order` of `shard`

    @classmethod
    def of(cls, points: np.ndarray) -> Batch:
        nowhere = np.full(len(points), -1, np.int32)
        return cls(points, nowhere, nowhere)

    @classmethod
    def join(cls, batches: list[Batch]) -> Batch:
        columns = zip(*((b.points, b.shard, b.position, b.place) for b in batches), strict=True)
        return cls(*(np.concatenate(column) for column in columns if column[0] is not None))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: np.ndarray | slice) -> Batch:
        points = self.points[which] if isinstance(which, slice) else rows_at(self.points, which)
        return Batch(points, self.shard[which], self.position[which], None if self.place is None else self.place[which])

    def own(self, shard: int) -> np.ndarray:
        """Each query's position to leave out of this shard, or -1."""
        return np.where(self.shard == shard, self.position, np.int32(-1))


class Askers(NamedTuple):
    """Hashed queries, as some points see them."""

    vectors: np.ndarray
    keys: Any
    own: np.ndarray  # the position among the points of each query that is one of them; else out of their range
    with_own: bool = False  # whether that point counts. It must then have the query's keys.
