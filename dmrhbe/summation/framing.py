"""Bring rows near the origin and into float32, for the work that only guides a sum."""

from __future__ import annotations

import numpy as np

from dmrhbe.compute.jit import compiled
from dmrhbe.compute.memory import workspace
from dmrhbe.summation.shard import frozen

FARTHEST = np.float32(1e15)  # Coordinates are clipped here, so that squared distances fit in float32.


def framed(
    rows: np.ndarray, origin: np.ndarray, scale: np.ndarray, reuse: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return (rows − origin) × scale in float32, and its norms. With `reuse`, the thread's next call overwrites it."""
    points = workspace("framed", rows.shape, np.float32) if reuse else np.empty(rows.shape, np.float32)
    norms = np.empty(len(rows), np.float32)
    narrow = rows.dtype == np.float32 and 1e-30 < scale.min() <= scale.max() < 1e30
    # An origin is made of the points' own coordinates, so it is exact in float32 if they are.
    kind = np.float32 if narrow and (origin == origin.clip(-1e30, 1e30).astype(np.float32)).all() else np.float64
    _frame(frozen(rows), origin.astype(kind), scale.astype(kind), points, norms)
    return points, norms


@compiled
def _frame(rows: np.ndarray, origin: np.ndarray, scale: np.ndarray, points: np.ndarray, norms: np.ndarray) -> None:
    for i in range(len(rows)):
        square = np.float32(0)
        for j in range(rows.shape[1]):
            x = np.float32((rows[i, j] - origin[j]) * scale[j])
            x = x if x < FARTHEST else FARTHEST  # Clipping never lengthens a distance.
            x = x if x > -FARTHEST else -FARTHEST
            points[i, j] = x
            square += x * x
        norms[i] = np.sqrt(square)
