"""Split a shard into annuli about a centre, and bound the kernel at each angle within an annulus."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.median_of_means.resolutions import probabilities
from dmrhbe.summation.annuli import annulus_edges, annulus_of
from dmrhbe.summation.shard import Shard, norms_of

MAX_ANNULI = 8  # A shard is split into at most this many annuli.
MIN_NORM_RATIO = 1e-6  # If one norm is under this share of another, rounding leaves too little of their angle.
CHUNK_ROWS = 512  # Only this many rows are held in float64 at once.


class Annulus(NamedTuple):
    members: np.ndarray  # These are ascending int32 positions in the shard.
    inner: float  # This and `outer` are radii about the centre, after scaling.
    outer: float
    collision_rates: np.ndarray  # Two of its points collide with this chance in each resolution.


class Geometry(NamedTuple):
    centre: np.ndarray  # It is float64, but the points' precision holds it exactly.
    scale: np.ndarray
    annuli: tuple[Annulus, ...]

    @classmethod
    def of(cls, shard: Shard, scale: np.ndarray) -> Geometry:
        # Caps tell only directions apart, and about their median the points spread over the most directions.
        some = np.sort(shard.points[:: -(-len(shard) // 2048)], axis=0)
        centre = some[len(some) // 2].astype(np.float64)
        pieces = (shard.points[start : start + CHUNK_ROWS] for start in range(0, len(shard), CHUNK_ROWS))
        radii = np.concatenate([norms_of((piece - centre) * scale) for piece in pieces])
        number = annulus_of(radii, annulus_edges(radii, MAX_ANNULI))
        annuli = []
        for i in range(number.max() + 1):
            members = np.flatnonzero(number == i).astype(np.int32)
            picks = members[np.random.default_rng(i).permutation(len(members))[:1024]]
            units = (shard.points[picks] - centre) * scale / np.maximum(radii[picks], 1e-300)[:, None]
            collision_rates = probabilities(np.einsum("ij,ij->i", units, np.roll(units, 1, axis=0))).mean(axis=1)
            annuli.append(Annulus(members, float(radii[members].min()), float(radii[members].max()), collision_rates))
        return cls(centre, scale, tuple(annuli))

    def has_angles(self, annulus: Annulus) -> bool:
        """Tell whether the annulus's points can be hashed in float32."""
        stretch = self.scale / max(annulus.outer, 1e-300)
        return bool(annulus.inner > MIN_NORM_RATIO * annulus.outer and 1e-30 < stretch.min() <= stretch.max() < 1e30)


class View:
    """Some queries, seen from a shard's centre under one summand."""

    def __init__(self, shard: Shard, geometry: Geometry, summand: Summand, points: np.ndarray) -> None:
        self.shard, self.geometry, self.summand, self.points = shard, geometry, summand, points
        # Tables outlive a change of bandwidth, which changes no angle.
        self.zoom = float(summand.scale[0] / geometry.scale[0])
        assert np.allclose(summand.scale / self.zoom, geometry.scale, rtol=1e-9, atol=0)
        # ⟨x, y⟩ = ⟨x − c, y⟩ + ⟨c, y⟩, and ‖x − y‖² = ‖x − c‖² + ‖y − c‖² − 2⟨x − c, y − c⟩.
        self.queries = (points - geometry.centre) * summand.scale if summand.radial else points.astype(np.float64)
        self.norms = norms_of(self.queries)
        self.offsets = self.norms**2 if summand.radial else np.einsum("ij,j->i", self.queries, geometry.centre)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def directions(self) -> np.ndarray:
        return (self.queries / np.where(self.norms > 0, self.norms, 1)[:, None]).astype(np.float32)

    def has_angles(self, annulus: Annulus) -> np.ndarray:
        """Tell for each query whether its angles with the annulus can be hashed and computed."""
        inner, outer = annulus.inner * self.zoom, annulus.outer * self.zoom
        comparable = (self.norms > MIN_NORM_RATIO * outer) & (inner > MIN_NORM_RATIO * self.norms)
        alike = comparable if self.summand.radial else True
        return alike & (self.norms > 1e-150) & (inner > 1e-150) & self.geometry.has_angles(annulus)

    def arguments(self, annulus: Annulus, cosines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and greatest argument of the kernel over the annulus's radii, as (queries, cosines)."""
        inner, outer = annulus.inner * self.zoom, annulus.outer * self.zoom
        along = self.norms[:, None] * cosines
        if self.summand.radial:
            across = self.offsets[:, None] * (1 - cosines**2)
            nearest, farthest = np.clip(along, inner, outer) - along, np.maximum(outer - along, along - inner)
            return across + nearest**2, across + farthest**2
        # The kernel is only known to have a value where an inner product can fall.
        limit = (self.norms * self.shard.largest_norm)[:, None]
        first, second = (np.clip(radius * along + self.offsets[:, None], -limit, limit) for radius in (inner, outer))
        return np.minimum(first, second), np.maximum(first, second)
