"""Rewrite a data set by coarse cell, so that a query needs only a few of its shards.

It takes three rounds of tasks: sample the pieces, sort each into a parcel, and collect each shard from the parcels.
Rows pass through files, so a worker holds one piece or one shard a thread, and its death loses only that task.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from dask.delayed import Delayed

from dmrhbe.formats.inputs import Choice, open_input
from dmrhbe.formats.ordering import in_fixed_order
from dmrhbe.formats.sources import Source, checked_rows, checked_weights, open_weights
from dmrhbe.formats.unchanged import PieceChecksums, check_piece, piece_checksums
from dmrhbe.graph.loading import shard_count
from dmrhbe.options import whole_number
from dmrhbe.runtime.clients import reading_on, runner_for
from dmrhbe.runtime.runner import Handle, Runner, T
from dmrhbe.stores.location import PathLike
from dmrhbe.stores.records import check_shared
from dmrhbe.stores.shards import ShardWriter
from dmrhbe.summation.coarse import Coarse, sample_by_piece

if TYPE_CHECKING:
    from distributed import Client

PIECE_BYTES = 16 << 20  # of input a task, at least
PIECES = 1024  # beyond so many they grow, as memory allows, since every shard reads from each
PIECE_COPIES = 16  # that a thread's memory must have room for: a task makes about four
WAVE = 8  # The client sends only this many pieces a thread at once from its memory, as the scheduler keeps a copy.

Sources = tuple[Source, Source | None, Source | None]  # points, row numbers and weights
Sampled = tuple[np.ndarray, PieceChecksums]


def partition(
    points: Any,
    out: PathLike,
    *,
    shard_rows: int | None = None,
    weights: Any = None,
    client: Client | None = None,
    seed: int = 0,
    overwrite: bool = False,
    missing: Any = None,
    columns: Sequence[str] | None = None,
) -> None:
    """Write the points to `out` as shards of neighbouring rows. `build` accepts the result.

    The data need not fit in memory. Row numbers, weights and column names are kept, so results still come in the order
    of `points`. The same points, `shard_rows` and seed give the same shards on any number of workers.

    Parameters
    ----------
    points : array, data frame, path or URL, or a list of paths
        One point a row.
    out : path or URL
        A new Zarr group, which every worker must be able to write. While the call runs it takes twice the points' room.
    shard_rows : int, optional
        Mean rows a shard. By default as in `build`: enough shards for this cluster's threads and memory.
    weights : array, path or URL, optional
        One non-negative number a row.
    client : distributed.Client, optional
        By default the current client, or else Dask's threads.
    seed : int
        Of the coarse cells.
    overwrite : bool
        Replace a partitioned data set at `out`. It stays whole until the new one is.
    missing : number, text or list of them, optional
        Markers of missing values, such as -99.99 or "MM". A cell that holds one is refused with its row.
    columns : list of str, optional
        The coordinates, as in `build`.

    Examples
    --------
    >>> dmrhbe.partition(np.random.default_rng(0).normal(size=(1000, 3)), "by-cell.zarr", shard_rows=500)
    >>> dmrhbe.build("by-cell.zarr", dmrhbe.kernels.Gaussian(0.3)).shape
    (1000, 3)
    """
    runner = runner_for(client)
    with reading_on(runner):
        rows, weights = in_fixed_order({"the points": points, "the weights": weights})
        source = open_input(points, rows, Choice("points", columns, missing=missing)).source
        d, weighing = source.shape[1], open_weights(weights, source, missing)
    seed = whole_number(seed, "seed", 0)
    shard_rows = None if shard_rows is None else whole_number(shard_rows, "shard_rows", 1)
    shards = shard_count(runner, source, shard_rows)
    record = np.dtype([("rows", np.int64), ("points", source.dtype, (d,)), *([("weights", float)] if weighing else [])])
    piece_bytes = max(PIECE_BYTES, min(source.shape[0] * record.itemsize // PIECES, runner.memory // PIECE_COPIES))
    sources, bounds = (source, source.row_numbers, weighing), source.bounds(piece_bytes // record.itemsize)

    with ShardWriter.begin(out, "partition", overwrite) as writer:
        coarse, checksums = _fit(runner, sources, bounds, record, shards, seed)
        shares = _send(runner, sources, bounds, checksums, record, coarse, writer)
        tasks = [runner.submit(_collect, writer, record, number, shares[:, number].copy()) for number in range(shards)]
        in_callers_order = rows is points and source.in_callers_order
        writer.commit(runner.gather(tasks), columns=source.columns, in_callers_order=in_callers_order)


def _fit(
    runner: Runner, sources: Sources, bounds: list[int], record: np.dtype, shards: int, seed: int
) -> tuple[Handle[Coarse], list[PieceChecksums]]:
    """The handle of the coarse cells, and each piece's checksums. All rows are checked here, before any is written."""
    samples = []
    for (start, stop), picks in zip(itertools.pairwise(bounds), sample_by_piece(bounds, shards, seed), strict=True):
        parts = _parts(sources, start, stop)
        if _in_memory(parts[0]) and not any(isinstance(part, Delayed) for part in parts):
            samples.append(runner.submit(_both, *_sample(parts, start, record, picks)))
        else:
            samples.append(_submit(runner, _sample, parts, start, record, picks))
    coarse = runner.submit(_coarse_cells, samples, shards)
    return coarse, runner.gather([runner.submit(_first_checksums, samples, coarse)])[0]


def _send(
    runner: Runner,
    sources: Sources,
    bounds: list[int],
    checksums: list[PieceChecksums],
    record: np.dtype,
    coarse: Handle[Coarse],
    writer: ShardWriter,
) -> np.ndarray:
    """Write the parcels, and return their shares: (pieces, shards)."""
    shares, tasks = [], []
    for number, (start, stop) in enumerate(itertools.pairwise(bounds)):
        parts = _parts(sources, start, stop)
        tasks.append(_submit(runner, _write_parcel, parts, start, checksums[number], record, coarse, writer, number))
        if stop == bounds[-1] or (_in_memory(parts[0]) and len(tasks) >= WAVE * runner.threads):
            shares += runner.gather(tasks)
            tasks = []
    return np.stack(shares)


def _parts(sources: Sources, start: int, stop: int) -> list[Any]:
    return [each and each.part(start, stop) for each in sources]


def _in_memory(part: Any) -> bool:
    return isinstance(part, np.ndarray)


def _submit(runner: Runner, function: Callable[..., T], parts: list[Any], *arguments: Any) -> Handle[T]:
    """A reader is called inside the task, which saves a task and a copy."""
    held = [runner.part(part) if isinstance(part, np.ndarray | Delayed) else part for part in parts]
    return runner.submit(function, held, *arguments)


def _fields(parts: list[Any], start: int, record: np.dtype) -> dict[str, np.ndarray]:
    """A piece of the input, read and checked."""
    block, numbers, weights = (part() if callable(part) else part for part in parts)
    points = checked_rows(block, start, "points", record["points"].base)
    fields = {"rows": np.arange(start, start + len(points)) if numbers is None else numbers[:, 0], "points": points}
    return fields if weights is None else {**fields, "weights": checked_weights(weights, start, fields["rows"])}


def _sample(parts: list[Any], start: int, record: np.dtype, picks: np.ndarray) -> Sampled:
    fields = _fields(parts, start, record)
    return fields["points"][picks], piece_checksums(fields | {"rows": None})


def _both(points: np.ndarray, checksums: PieceChecksums) -> Sampled:
    return points, checksums


def _coarse_cells(samples: list[Sampled], shards: int) -> Coarse:
    return Coarse.fit(np.concatenate([points for points, _ in samples]), None, shards)


def _first_checksums(samples: list[Sampled], after: Coarse) -> list[PieceChecksums]:
    """It waits for the coarse cells too, so that an error in fitting them comes before any row is written."""
    return [checksums for _, checksums in samples]


def _write_parcel(
    parts: list[Any],
    start: int,
    checksums: PieceChecksums,
    record: np.dtype,
    coarse: Coarse,
    writer: ShardWriter,
    number: int,
) -> np.ndarray:
    check_shared(writer.root)
    fields = _fields(parts, start, record)
    check_piece(piece_checksums(fields | {"rows": None}), checksums, start, start + len(fields["rows"]))
    records = np.empty(len(fields["rows"]), record)
    for name, values in fields.items():
        records[name] = values
    return writer.parcels.write(number, records, coarse.assign(fields["points"], fields["rows"]), len(coarse.cuts) + 1)


def _collect(writer: ShardWriter, record: np.dtype, number: int, shares: np.ndarray) -> dict[str, Any]:
    """Sorted by row, a shard is the same however the input was cut."""
    fields, filled = {name: np.empty(shares["count"].sum(), record[name]) for name in record.names or ()}, 0
    for records in writer.parcels.read(shares, record):
        for name, values in fields.items():
            values[filled : filled + len(records)] = records[name]
        filled += len(records)
    if (np.diff(fields["rows"]) < 0).any():  # the input was partitioned already
        order = np.argsort(fields["rows"])
        fields = {name: values[order] for name, values in fields.items()}
    return writer.write(number, fields)
