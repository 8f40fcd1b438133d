"""Have the workers read a source into shards, and regroup the rows by coarse cell."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable

import numpy as np

from dmrhbe.errors import StoreError
from dmrhbe.formats.sources import Source, checked_rows, checked_weights
from dmrhbe.formats.unchanged import PieceChecksums, check_piece, piece_checksums
from dmrhbe.graph import sizes  # noqa: F401  (a worker that loads a shard must know its size)
from dmrhbe.graph.mapped import Keep, keeper, resident
from dmrhbe.runtime.budget import ROW_BYTES, SHARD_COPIES, check_room, thread_bytes
from dmrhbe.runtime.runner import Handle, Runner, this_worker
from dmrhbe.summation.chance import derive
from dmrhbe.summation.coarse import Coarse, sample_by_piece
from dmrhbe.summation.shard import Shard

SHARD_BYTES = 256 << 20
MIN_SHARD_ROWS = 4096  # Fewer rows are not worth a shard of their own.
WAYS = 16  # One step of the regrouping splits a piece into at most this many.

Remember = Callable[[PieceChecksums], PieceChecksums] | None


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
    shards = _regroup(runner, list(zip(pieces, homes, strict=True)), coarse, 0, count, runner.spread(count), meanwhile)
    if keep is not meanwhile:
        shards = [
            runner.submit(keep, shard, home=home) for shard, home in zip(shards, runner.spread(count), strict=True)
        ]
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


def _regroup(
    runner: Runner,
    pieces: list[tuple[Handle[Shard], int]],
    coarse: Handle[Coarse],
    first: int,
    stop: int,
    homes: list[int],
    keep: Keep,
) -> list[Handle[Shard]]:
    """Shards first:stop of all that have `homes`, from pieces that hold just their rows. Tasks grow as S log S."""
    edges = np.unique(np.linspace(first, stop, WAYS + 1).astype(int)).tolist()
    splits = [(runner.submit(_split, piece, coarse, edges, keep, home=home), home) for piece, home in pieces]
    shards = []
    for way, (low, high) in enumerate(itertools.pairwise(edges)):
        shares = [runner.submit(operator.getitem, split, way, home=home) for split, home in splits]
        joined = []
        for number, run in enumerate(np.array_split(np.arange(len(shares)), min(high - low, len(shares))), low):
            joined.append((runner.submit(_join, [shares[i] for i in run], keep, home=homes[number]), homes[number]))
        shards += [joined[0][0]] if high - low == 1 else _regroup(runner, joined, coarse, low, high, homes, keep)
    return shards


def _join(shares: list[Shard], keep: Keep) -> Shard:
    return keep(Shard.join(shares))


def _split(piece: Shard, coarse: Coarse, edges: list[int], keep: Keep) -> list[Shard]:
    shard = coarse.assign(piece.points, piece.rows)
    shares = (np.flatnonzero((shard >= low) & (shard < high)) for low, high in itertools.pairwise(edges))
    weights = piece.weights
    return [
        keep(Shard(piece.points.take(s, axis=0), piece.rows[s], None if weights is None else weights[s]))
        for s in shares
    ]
