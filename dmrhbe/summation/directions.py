"""How many dimensions some vectors fill, which tells whether a tree's boxes can bound anything."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

COMPARED = 192  # The cosines between so many vectors are taken.
SITE = 0.9  # From this cosine on, two vectors lie so close that a hash treats them alike.


class Directions(NamedTuple):
    """How some vectors spread about their mean."""

    dimension: float  # They fill so many dimensions, both as a whole and around each of them.
    sites: int  # This is the inverse of the chance that two lie close together.

    @classmethod
    def of(cls, vectors: np.ndarray, scale: np.ndarray) -> Directions:
        with np.errstate(all="ignore"):
            framed = (vectors[:COMPARED] - vectors.mean(axis=0, dtype=np.float64)) * scale
            norms = np.linalg.norm(framed, axis=1, keepdims=True)
            units = np.nan_to_num(framed / norms)
            # BLAS may round otherwise on another worker.
            cosines = np.einsum("ik,jk->ij", units, units)
            local = _two_nn(norms**2 + norms.T**2 - 2 * norms * norms.T * cosines)
        cosines = cosines[np.triu_indices(len(units), 1)]
        pairs = max(len(cosines), 1)
        # In D dimensions, the mean squared cosine of two vectors is 1 / D.
        overall = pairs / max(np.square(cosines).sum(), 1e-9)
        # So few vectors show only about half of a high local dimension.
        return cls(float(min(overall, 2 * local)), int(pairs / max((cosines > SITE).sum(), 1e-6)))


def _two_nn(squares: np.ndarray) -> float:
    """Estimate the dimension from how much farther a second neighbour is than a first (Facco and others, 2017)."""
    if len(squares) < 3:
        return 0.0
    _, first, second = np.sort(np.abs(squares), axis=1)[:, :3].T
    return float(2 / np.log2(np.median(np.nan_to_num(second / first, nan=np.inf))))
