"""Hash vectors for all of a design's tables. It is one matrix product, and each vector needs it once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrhbe.compute.collisions import cap_keys
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.methods.caps.hashing import Hashing
from dmrhbe.methods.caps.panels import Source, in_turn, pack, panels, radii_of, reach_of
from dmrhbe.summation.annuli import annulus_of
from dmrhbe.summation.chance import derive, seeds_from

CACHED = 128 << 10  # bytes of panels that all tables hash before the next ones are packed


@dataclass(frozen=True, eq=False)
class Keys:
    """Of some vectors, as (vectors, padded(tables)). A key of 0 collides with nothing."""

    held: np.ndarray  # as points
    opposed: np.ndarray | None  # as queries, where that differs
    reach: tuple[float, float]  # their least and greatest squared norm

    @property
    def asked(self) -> np.ndarray:
        return self.held if self.opposed is None else self.opposed

    @classmethod
    def join(cls, parts: list[Keys]) -> Keys:
        if len(parts) == 1:
            return parts[0]
        opposed = None if parts[0].opposed is None else np.concatenate([part.asked for part in parts])
        reach = min(part.reach[0] for part in parts), max(part.reach[1] for part in parts)
        return cls(np.concatenate([part.held for part in parts]), opposed, reach)


def keys_of(hashing: Hashing, scale: np.ndarray, vectors: np.ndarray, names: np.ndarray) -> Keys:
    """Vectors of different int64 `names` fall into a uniform table's buckets independently."""
    (n, d), design, narrow = vectors.shape, hashing.design, np.dtype(np.float32)
    keys = aligned((1 + design.two_sided, n, padded(design.tables)), design.key_type)
    centre, vectors, first = np.array(hashing.centre), np.ascontiguousarray(vectors), design.annuli
    radii = radii_of(vectors, centre, scale)
    for annulus, buckets in enumerate(design.buckets):
        keys[:, :, annulus] = 1 + seeds_from(derive(hashing.seed, 5, annulus), names) % np.uint64(buckets)
        keys[0, annulus_of(radii, np.array(design.edges)) != annulus, annulus] = 0
    source, room = Source.of(vectors, centre, scale, narrow), panels(max(1, CACHED // (4 * BLOCK * d)), d, narrow)
    for number, each in enumerate(design.resolutions):
        rng = np.random.default_rng(derive(hashing.seed, 6, number))
        normals = rng.standard_normal((each.tables, each.depth, each.caps, d), np.float32)
        threshold = np.array([each.threshold], np.float32)
        _hash(cap_keys(), source, in_turn(n), room, normals, threshold, int(each.sign < 0), first, keys)
        first += each.tables
    return Keys(keys[0], keys[1] if design.two_sided else None, reach_of(radii))


@compiled
def _hash(
    tile: int,
    source: Source,
    positions: np.ndarray,
    room: np.ndarray,
    normals: np.ndarray,
    threshold: np.ndarray,
    side: int,
    first: int,
    keys: np.ndarray,
) -> None:
    (tables, depth, caps, d), n = normals.shape, keys.shape[1]
    out = np.empty((2, BLOCK), np.int32)
    for start in range(0, n, len(room) * BLOCK):
        count = min(len(room), (len(positions) - start) // BLOCK)
        pack(source, address(positions, start), count, address(room, 0))
        for table in range(tables):
            these = address(normals, table * depth * caps * d)
            for panel in range(count):
                invoke(tile, (d, address(room, panel * room.shape[1] * BLOCK), these, depth, caps, threshold, out))
                at = start + panel * BLOCK
                for copy in range(len(keys)):
                    for lane in range(min(BLOCK, n - at)):
                        keys[copy, at + lane, first + table] = out[copy * side, lane]
