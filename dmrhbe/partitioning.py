"""Rewrite a data set by coarse cell, so that a query needs only a few of its shards."""

from __future__ import annotations

import itertools
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from dmrhbe.formats.sources import Source, checked_rows, checked_weights, open_source, open_weights
from dmrhbe.graph.loading import shard_count
from dmrhbe.graph.runner import Runner
from dmrhbe.graph.shuffle import compute, lazy, shuffle
from dmrhbe.methods.coarse import Coarse, sample_by_piece
from dmrhbe.options import whole_number
from dmrhbe.stores.location import PathLike
from dmrhbe.stores.shards import ShardWriter

if TYPE_CHECKING:
    from distributed import Client

PIECE_BYTES = 16 << 20  # of input a task; the shuffle copies a piece several times


def partition(
    points: Any,
    out: PathLike,
    *,
    shard_rows: int | None = None,
    weights: Any = None,
    client: Client | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> None:
    """Write the points to `out` as shards of neighbouring rows. `build` accepts the result.

    The data need not fit in memory. Row numbers, weights and column names are kept, so results still come in the order
    of `points`. The same points, `shard_rows` and seed give the same shards on any number of workers.

    Parameters
    ----------
    points : array, data frame, path or URL
        One point a row.
    out : path or URL
        A new Zarr group, which every worker must be able to write.
    shard_rows : int, optional
        Mean rows a shard. By default as in `build`: enough shards for this cluster's threads and memory.
    weights : array, path or URL, optional
        One non-negative number a row.
    client : distributed.Client, optional
        By default the current client, or else Dask's threads.
    seed : int
    overwrite : bool
        Replace a partitioned data set at `out`. It stays whole until the new one is.

    Examples
    --------
    >>> dmrhbe.partition("points.zarr", "by-cell.zarr", shard_rows=1_000_000)  # doctest: +SKIP
    """
    source = open_source(points)
    weighing = open_weights(weights, source)
    seed = whole_number(seed, "seed", 0)
    shard_rows = None if shard_rows is None else whole_number(shard_rows, "shard_rows", 1)
    runner, d = Runner.of(client), source.shape[1]
    shards, client = shard_count(runner, source, shard_rows), runner.client
    record = np.dtype([("rows", np.int64), ("points", source.dtype, (d,)), *([("weights", float)] if weighing else [])])
    bounds = source.bounds(PIECE_BYTES // record.itemsize)

    with ShardWriter.begin(out, "partition", overwrite) as writer:
        coarse = _fit(source, bounds, shards, seed, client)
        pieces = []
        for start, stop in itertools.pairwise(bounds):
            parts = [
                None if each is None else each.part(start, stop) for each in (source, source.row_numbers, weighing)
            ]
            pieces.append(lazy(_label, parts, start, record, coarse, client=client))
        entries = shuffle(pieces, shards, partial(_write_shard, writer, record), client)
        writer.commit(entries, columns=source.columns)


def _fit(source: Source, bounds: list[int], shards: int, seed: int, client: Client | None) -> Any:
    """The coarse cells, as one value in the graph."""
    samples = [
        lazy(_pick, [source.part(start, stop)], start, source.dtype, pick, client=client)
        for (start, stop), pick in zip(itertools.pairwise(bounds), sample_by_piece(bounds, shards, seed), strict=True)
    ]
    coarse = dask.delayed(Coarse.fit)(dask.delayed(np.concatenate)(samples), None, shards, seed)
    return dask.delayed(compute(coarse, client), traverse=False)


def _pick(blocks: list[np.ndarray], start: int, dtype: np.dtype, which: np.ndarray) -> np.ndarray:
    return checked_rows(blocks[0], start, "points", dtype)[which]


def _label(blocks: list[Any], start: int, record: np.dtype, coarse: Coarse) -> tuple[np.ndarray, np.ndarray]:
    """A piece of the input as records, and the shard of each."""
    block, numbers, weights = blocks
    points = checked_rows(block, start, "points", record["points"].base)
    rows = np.arange(start, start + len(points)) if numbers is None else numbers[:, 0]
    records = np.empty(len(points), record)
    records["points"], records["rows"] = points, rows
    if weights is not None:
        records["weights"] = checked_weights(weights, start, rows)
    return records, coarse.assign(points, rows)


def _write_shard(writer: ShardWriter, record: np.dtype, number: int, parcels: list[Any]) -> dict[str, Any]:
    # Parcels arrive in any order; sorted by row, a shard is the same in every run.
    pieces = sorted((np.frombuffer(parcel, record) for parcel in parcels), key=lambda piece: piece["rows"][0])
    fields = {name: np.concatenate([p[name] for p in pieces or [np.empty(0, record)]]) for name in record.names or ()}
    if (np.diff(fields["rows"]) < 0).any():  # the input was partitioned already
        order = np.argsort(fields["rows"])
        fields = {name: values[order] for name, values in fields.items()}
    return writer.write(number, fields)
