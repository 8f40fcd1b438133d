"""Have the workers read a source into shards, and regroup the rows by coarse cell."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmrhbe.errors import StoreError
from dmrhbe.formats.sources import Source, checked_rows, checked_weights
from dmrhbe.formats.unchanged import PieceChecksums, check_piece, piece_checksums
from dmrhbe.graph.exchange import exchange
from dmrhbe.graph.mapped import Keep, keeper, resident
from dmrhbe.graph.sizes import sized
from dmrhbe.runtime.budget import ROW_BYTES, SHARD_COPIES, check_room, thread_bytes
from dmrhbe.runtime.runner import Handle, Runner, this_worker
from dmrhbe.summation.chance import derive
from dmrhbe.summation.coarse import Coarse, sample_by_piece
from dmrhbe.summation.shard import Shard, rows_at

SHARD_BYTES = 256 << 20
MIN_SHARD_ROWS = 4096  # Fewer rows are not worth a shard of their own.

Remember = Callable[[PieceChecksums], PieceChecksums] | None


@sized
@dataclass(frozen=True, eq=False)
class _Parcel:
    """Some rows on their way to their shards."""

    piece: Shard
    shard: np.ndarray
    keep: Keep

    def only(self, wanted: np.ndarray) -> _Parcel:
        piece, which = self.piece, np.flatnonzero(wanted[self.shard])
        weights = None if piece.weights is None else piece.weights[which]
        share = Shard(rows_at(piece.points, which), piece.rows[which], weights)
        return _Parcel(self.keep(share), self.shard[which], self.keep)

    @classmethod
    def join(cls, parcels: list[_Parcel]) -> _Parcel:
        keep = parcels[0].keep
        return cls(_unpacked(parcels, keep), np.concatenate([parcel.shard for parcel in parcels]), keep)


def shard_count(runner: Runner, source: Source, shard_rows: int | None) -> int:
    """By default a shard for every thread, and more where a thread could not work on one in its memory."""
    n, d = source.shape
    if shard_rows is not None:
        return math.ceil(n / shard_rows)
    if n < 2 * MIN_SHARD_ROWS and n * d < SHARD_BYTES // 8:
        return 1
    nbytes = n * (d * source.dtype.itemsize + ROW_BYTES)
    needed = math.ceil(nbytes / min(SHARD_BYTES, runner.memory / 14, thread_bytes(runner) / (2 * SHARD_COPIES)))
    return min(n, max(needed, min(n // MIN_SHARD_ROWS, math.ceil(needed / runner.threads) * runner.threads)))


def load_shards(
    runner: Runner, source: Source, weights: Source | None, scale: np.ndarray, shard_rows: int | None, seed: int
) -> list[Handle[Shard]]:
    n, d = source.shape
    point_bytes = d * source.dtype.itemsize
    keep = keeper(runner, n * point_bytes)
    if source.shard_bounds is not None:  # partitioned already
        bounds = source.bounds(shard_rows or n)
        check_room(runner, np.diff(bounds).tolist(), point_bytes, "cut them with a lower shard_rows")
        return _pieces(runner, source, weights, bounds, keep)
    count = shard_count(runner, source, shard_rows)
    check_room(runner, [math.ceil(n / count)] * count, point_bytes, "lower shard_rows")
    if count == 1:
        return _pieces(runner, source, weights, [0, n], _own_copy)
    bounds = source.bounds(math.ceil(n / count))
    # A cluster spills the pieces that are under way, and threads do not.
    meanwhile = resident if runner.client else keep
    pieces, wanted = _pieces(runner, source, weights, bounds, meanwhile), sample_by_piece(bounds, count, derive(seed))
    homes = runner.spread(len(pieces))
    samples = [runner.submit(_sample, *args, home=home) for home, *args in zip(homes, pieces, wanted, strict=True)]
    coarse = runner.submit(_fit, samples, scale, count, home=0)
    # Each piece is held by the shard at its own place in the row of shards, which lies on about the same worker.
    parcels = [
        (runner.submit(_addressed, piece, coarse, meanwhile, home=home), number * count // len(pieces))
        for number, (piece, home) in enumerate(zip(pieces, homes, strict=True))
    ]
    inboxes = exchange(runner.submit, parcels, range(count), runner.spread(count))
    shards = [runner.submit(_unpacked, inboxes[i], keep, home=home) for i, home in enumerate(runner.spread(count))]
    # Only shards of a few rows can come out empty.
    held = runner.gather([runner.submit(len, shard) for shard in shards]) if n < 64 * count else [1] * count
    return [shard for shard, size in zip(shards, held, strict=True) if size]


def _pieces(
    runner: Runner, source: Source, weights: Source | None, bounds: list[int], keep: Keep
) -> list[Handle[Shard]]:
    # Dask reads a lost piece again from the input as it is then. Our own stores check their chunks themselves.
    pieces, remember = [], runner.first_value if source.shard_bounds is None else None
    for (start, stop), home in zip(itertools.pairwise(bounds), runner.spread(len(bounds) - 1), strict=True):
        parts = [s and deferred(runner, s, start, stop, home) for s in (source, source.row_numbers, weights)]
        pieces.append(runner.submit(_piece, *parts, start, source.name, source.dtype, keep, remember, home=home))
    return pieces


def deferred(runner: Runner, source: Source, start: int, stop: int, home: int | None) -> object:
    """An argument for `realised`. A reader is called inside the task that wants it, which saves a task and a copy."""
    part = source.part(start, stop)
    return part if callable(part) and not hasattr(part, "dask") else runner.part(part, home)


def realised(part: object) -> np.ndarray:
    try:
        return part() if callable(part) else part  # type: ignore[return-value]
    except (StoreError, FileNotFoundError, PermissionError) as error:
        if (worker := this_worker()) is None:
            raise
        raise StoreError(
            f"the worker {worker.address} cannot read its rows, as every worker must: {error}. "
            "If the input has been replaced, build again"
        ) from error


def row_numbers(part: object, start: int, count: int) -> np.ndarray:
    return np.arange(start, start + count) if part is None else realised(part)[:, 0].astype(np.int64)


def _piece(
    points: object,
    rows: object,
    weights: object,
    start: int,
    name: str,
    dtype: np.dtype,
    keep: Keep,
    remember: Remember,
) -> Shard:
    block = checked_rows(realised(points), start, name, dtype)
    numbers = row_numbers(rows, start, len(block))
    shard = Shard(block, numbers, None if weights is None else checked_weights(realised(weights), start, numbers))
    if remember:
        found = piece_checksums({name: shard.points, "weights": shard.weights})
        check_piece(found, remember(found), start, start + len(block))
    return keep(shard)


def _own_copy(shard: Shard) -> Shard:
    """So that the index does not change when the caller's array does."""
    return Shard(shard.points.copy(), shard.rows, shard.weights)


def _sample(piece: Shard, positions: np.ndarray) -> np.ndarray:
    return piece.points[positions]


def _fit(samples: list[np.ndarray], scale: np.ndarray, count: int) -> Coarse:
    return Coarse.fit(np.concatenate(samples), scale, count)


def _addressed(piece: Shard, coarse: Coarse, keep: Keep) -> _Parcel:
    return _Parcel(piece, coarse.assign(piece.points, piece.rows), keep)


def _unpacked(inbox: list[_Parcel], keep: Keep) -> Shard:
    return keep(Shard.join([parcel.piece for parcel in inbox]))
