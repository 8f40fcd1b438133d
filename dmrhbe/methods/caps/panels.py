"""Pack vectors for the tiles. A panel holds sixteen vectors, centred, scaled and transposed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute import tiles
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.memory import aligned
from dmrhbe.compute.tiles import BLOCK, DIFFERENCES, INNER, padded
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.caps import bucket_tiles
from dmrhbe.summation.precision import frame_of, narrow_form
from dmrhbe.summation.shard import Shard, frozen, norms_of

CHUNK_ROWS = 1024  # Only this many rows are held in float64 at once.


class Source(NamedTuple):
    """Rows that are given by their address, so that a loop compiles once for both precisions.

    The caller must keep the array alive.
    """

    pack: int
    rows: int
    columns: int
    row_bytes: int
    frame: np.ndarray  # Its two rows are the bytes of the origin and of the scale.

    @classmethod
    def of(cls, rows: np.ndarray, origin: np.ndarray | float, scale: np.ndarray | float, dtype: np.dtype) -> Source:
        assert rows.flags.c_contiguous
        d, pack = rows.shape[1], tiles.pack(rows.itemsize, dtype.itemsize, BLOCK)
        with np.errstate(over="ignore"):
            frame = frame_of(np.array([np.broadcast_to(each, d) for each in (origin, scale)]), rows.dtype, dtype)
        return cls(pack, rows.ctypes.data, d, d * rows.itemsize, frame.view(np.uint8))


@compiled
def pack(source: Source, positions: int, count: int, out: int) -> None:
    """Pack `count` panels at the address `out`. The rows' int32 positions lie at the address `positions`."""
    origin, scale = address(source.frame, 0), address(source.frame, source.frame.shape[1])
    invoke(source.pack, (source.rows, source.columns, positions, count, origin, scale, out))


def panels(count: int, d: int, dtype: np.dtype) -> np.ndarray:
    return aligned((count, padded(d) + 2, BLOCK), dtype)


def in_turn(count: int) -> np.ndarray:
    """Return the positions 0 to count − 1, with the last one repeated to fill whole panels."""
    return np.minimum(np.arange(padded(count), dtype=np.int32), np.int32(count - 1))


class Arithmetic(NamedTuple):
    """The tiles for one summand in one precision."""

    meet: int
    flip: int
    accumulate: int
    constants: np.ndarray
    turning: np.ndarray

    @classmethod
    def of(cls, summand: Summand, form: int, dtype: np.dtype, vector: bool) -> Arithmetic:
        size, turn = dtype.itemsize, summand.turn if vector else None
        return cls(
            bucket_tiles.meet(size, form, summand.term.steps, turn and turn.steps, summand.stretched),
            bucket_tiles.flip(size),
            bucket_tiles.accumulate(size, vector, vector and summand.from_query),
            *map(frozen, summand.constants(dtype)),
        )


def precisions(
    shard: Shard, summand: Summand, tolerance: float, reach: tuple[float, float]
) -> list[tuple[int, np.dtype]]:
    """Return the forms and types of arithmetic to try, the fastest first.

    `reach` is the least and the greatest squared norm of the queries.
    """
    careful = DIFFERENCES if summand.radial else INNER, np.dtype(np.float64)
    form, (least, most) = narrow_form(shard, summand, tolerance)
    return [(form, np.dtype(np.float32)), careful] if least <= reach[0] <= reach[1] < most else [careful]


def radii_of(vectors: np.ndarray, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.concatenate(
            [norms_of((vectors[at : at + CHUNK_ROWS] - centre) * scale) for at in range(0, len(vectors), CHUNK_ROWS)]
        )


def reach_of(radii: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest squared radius."""
    with np.errstate(over="ignore"):
        return float(radii.min() ** 2), float(radii.max() ** 2)
