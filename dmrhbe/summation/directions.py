"""How many dimensions some vectors fill, which tells whether a tree's boxes can bound anything."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

COMPARED = 192  # The cosines between so many vectors are taken.
SITE = 0.9  # From this cosine on, two vectors lie so close that a hash treats them alike.


class Directions(NamedTuple):
    """How some vectors spread about their mean."""

    dimension: float  # that they fill: the inverse of the mean squared cosine of two
    sites: int  # the inverse of the chance that two lie close together

    @classmethod
    def of(cls, vectors: np.ndarray, scale: np.ndarray) -> Directions:
        with np.errstate(all="ignore"):
            framed = (vectors[:COMPARED] - vectors.mean(axis=0, dtype=np.float64)) * scale
            units = np.nan_to_num(framed / np.linalg.norm(framed, axis=1, keepdims=True))
        # BLAS may round otherwise on another worker.
        cosines = np.einsum("ik,jk->ij", units, units)[np.triu_indices(len(units), 1)]
        pairs = max(len(cosines), 1)
        return cls(pairs / max(np.square(cosines).sum(), 1e-9), int(pairs / max((cosines > SITE).sum(), 1e-6)))
