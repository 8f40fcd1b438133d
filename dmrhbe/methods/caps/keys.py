"""Hash vectors for all of a design's tables. It is one matrix product, and each vector needs it once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import BLOCK, padded
from dmrhbe.methods.caps.bucket_tiles import cap_keys
from dmrhbe.methods.caps.hashing import CAPS_STREAM, UNIFORM_STREAM, Hashing
from dmrhbe.methods.caps.panels import Source, in_turn, pack, panels, radii_of, reach_of
from dmrhbe.summation.annuli import annulus_of
from dmrhbe.summation.chance import derive, seeds_from

CACHE_BYTES = 128 << 10  # All tables hash this many bytes of vectors while they are in the cache.


@dataclass(frozen=True, eq=False)
class Keys:
    """The keys of some vectors, with the shape (vectors, padded(tables)). A key of 0 collides with nothing."""

    held: np.ndarray  # The vectors have these keys as points.
    opposed: np.ndarray | None  # They have these keys as queries. None means that they are the same.
    reach: tuple[float, float]  # These are the vectors' least and greatest squared norms.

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
    """Hash the vectors. Those with different int64 `names` fall into a uniform table's buckets independently."""
    (n, d), design, narrow = vectors.shape, hashing.design, np.dtype(np.float32)
    keys = aligned((1 + design.two_sided, n, padded(design.tables)), design.key_type)
    centre, vectors, first = np.array(hashing.centre), np.ascontiguousarray(vectors), design.annuli
    radii = radii_of(vectors, centre, scale)
    for annulus, buckets in enumerate(design.buckets):
        keys[:, :, annulus] = 1 + seeds_from(derive(hashing.seed, UNIFORM_STREAM, annulus), names) % np.uint64(buckets)
        keys[0, annulus_of(radii, np.array(design.edges)) != annulus, annulus] = 0
    source = Source.of(vectors, centre, scale, narrow)
    room = panels(max(1, CACHE_BYTES // (narrow.itemsize * BLOCK * d)), d, narrow)
    for number, each in enumerate(design.resolutions):
        rng = np.random.default_rng(derive(hashing.seed, CAPS_STREAM, number))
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
