"""Independent hash tables of row numbers, each over its own subsample of an annulus."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute import tiles
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import padded
from dmrhbe.methods.median_of_means import hash_tiles
from dmrhbe.methods.median_of_means.geometry import Annulus, Geometry
from dmrhbe.methods.median_of_means.hash_tiles import BITS, CAPS, MAX_DEPTH
from dmrhbe.summation.chance import mix
from dmrhbe.summation.shard import Shard, frozen
from dmrhbe.summation.sweeps import frame_of

CACHE_BYTES = 1 << 19  # All tables hash this many bytes of points, which stay in the cache, before the next are read.


class Sorted(NamedTuple):
    """The tables of one annulus. Each is sorted by key, so that every prefix of a key is a bucket too."""

    rows: np.ndarray  # Each table's row holds int32 positions in the shard.
    # Each table's row says where the entries of each of the 8**depth keys begin, and where they end.
    starts: np.ndarray
    depth: int
    thinning: int  # A table keeps each point with probability 1 / thinning.


def normals(seed: int, tables: int, depth: int, d: int) -> np.ndarray:
    """Draw the Gaussian vectors that define the caps, as (tables, depth, CAPS, d)."""
    return np.random.default_rng(seed).standard_normal((tables, depth, CAPS, d), dtype=np.float32)


def build_tables(
    shard: Shard, geometry: Geometry, annulus: Annulus, vectors: np.ndarray, depth: int, thinning: int, seed: int
) -> Sorted:
    """Build one table for each entry of `vectors`."""
    d, stored, width = shard.points.shape[1], shard.points.dtype, hash_tiles.key_width()
    entries = -(-len(annulus.members) // thinning)
    rows, starts = (np.zeros((len(vectors), size), np.int32) for size in (entries, (1 << BITS * depth) + 1))
    stretch = geometry.scale / annulus.outer if depth else geometry.scale * 0
    frame = [frame_of(array, stored, np.dtype(np.float32)) for array in (geometry.centre, stretch)]
    source = (tiles.pack(stored.itemsize, 4, width), shard.points.ctypes.data, *(a.ctypes.data for a in frame))
    panel = aligned((padded(d) + 2, width), np.dtype(np.float32))
    step = max(1, CACHE_BYTES // (shard.points[0].nbytes * thinning * width)) * width
    _hash_points(
        source, hash_tiles.keys(), panel, frozen(vectors), depth, frozen(annulus.members), thinning, seed, step, rows
    )
    _sort(frozen(annulus.members), thinning, seed, rows, starts)
    return Sorted(rows, starts, depth, thinning)


@compiled
def _kept(seed: int, table: int, entry: int, thinning: int) -> int:
    """Return the member that a table keeps from one run of `thinning` members.

    The last run may be short, and then the result may lie past the end.
    """
    return entry * thinning + ((mix(seed, (table << 32) + entry) >> 31) * thinning >> 32)


@compiled
def _hash_points(
    source: tuple[int, ...],
    keys: int,
    panel: np.ndarray,
    vectors: np.ndarray,
    depth: int,
    members: np.ndarray,
    thinning: int,
    seed: int,
    step: int,
    out: np.ndarray,
) -> None:
    (pack, points, origin, scale), (tables, entries), width = source, out.shape, panel.shape[1]
    d, each = vectors.shape[3], vectors.size // tables
    rows, found = np.empty(width, np.int32), np.empty(2 * width, np.int32)
    for begin in range(0, entries if depth else 0, step):
        for table in range(tables):
            for first in range(begin, min(begin + step, entries), width):
                for lane in range(width):
                    rows[lane] = members[min(_kept(seed, table, first + lane, thinning), len(members) - 1)]
                invoke(pack, (points, d, rows, 1, origin, scale, panel))
                invoke(keys, (d, panel, address(vectors, table * each), depth, found))
                for lane in range(min(width, entries - first)):
                    out[table, first + lane] = found[lane] >> BITS * (MAX_DEPTH - depth)


@compiled
def _sort(members: np.ndarray, thinning: int, seed: int, rows: np.ndarray, starts: np.ndarray) -> None:
    """Replace each table's keys by its members in the order of their keys, with a counting sort."""
    for table in range(len(rows)):
        keys, start = rows[table].copy(), starts[table]
        count = len(keys) - (_kept(seed, table, len(keys) - 1, thinning) >= len(members))
        for entry in range(count):
            start[keys[entry]] += 1
        for key in range(1, len(start)):
            start[key] += start[key - 1]
        for entry in range(count - 1, -1, -1):
            start[keys[entry]] -= 1
            rows[table, start[keys[entry]]] = members[_kept(seed, table, entry, thinning)]


def query_keys(directions: np.ndarray, vectors: np.ndarray, tables: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return keys under D₊ and D₋, as (tables, 2, queries), for as many tables and digits as each query needs."""
    (m, d), single = directions.shape, np.dtype(np.float32)
    out = np.zeros((tables.max(), 2, m), np.int16)
    # Queries that need similar numbers of tables and digits share a panel.
    order = np.lexsort((tables, depths))[np.count_nonzero(depths == 0) :].astype(np.int32)
    if len(order):
        frame = [frame_of(np.full(d, fill), single, single) for fill in (0, 1)]
        source = (tiles.pack(4, 4, hash_tiles.key_width()), directions.ctypes.data, *(a.ctypes.data for a in frame))
        panel = aligned((padded(d) + 2, hash_tiles.key_width()), single)
        _hash_queries(source, hash_tiles.keys(), panel, frozen(vectors), order, tables, depths, out)
    return out


@compiled
def _hash_queries(
    source: tuple[int, ...],
    keys: int,
    panel: np.ndarray,
    vectors: np.ndarray,
    order: np.ndarray,
    tables: np.ndarray,
    depths: np.ndarray,
    out: np.ndarray,
) -> None:
    (pack, points, origin, scale), width = source, panel.shape[1]
    d, each = vectors.shape[3], vectors.size // len(vectors)
    rows, found = np.empty(width, np.int32), np.empty(2 * width, np.int32)
    for first in range(0, len(order), width):
        count = depth = 0
        for lane in range(width):
            rows[lane] = order[min(first + lane, len(order) - 1)]
            count, depth = max(count, tables[rows[lane]]), max(depth, depths[rows[lane]])
        invoke(pack, (points, d, rows, 1, origin, scale, panel))
        for table in range(count):
            invoke(keys, (d, panel, address(vectors, table * each), depth, found))
            for lane in range(width):
                out[table, 0, rows[lane]], out[table, 1, rows[lane]] = found[lane], found[width + lane]
