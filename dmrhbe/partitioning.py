"""Rewrite a data set by coarse cell, so that a query needs only a few of its shards."""

from __future__ import annotations

import itertools
import math
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.graph.runner import Runner
from dmrhbe.graph.shuffle import compute, lazy, shuffle
from dmrhbe.hashing.coarse import Coarse, sample_size
from dmrhbe.storage.location import PathLike
from dmrhbe.storage.shards import ShardWriter
from dmrhbe.storage.sources import Source, checked_rows, open_source, open_vector

if TYPE_CHECKING:
    from distributed import Client

SHARD_BYTES = 64 << 20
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
    of `points`. The same points and seed give the same shards on any number of workers.

    Parameters
    ----------
    points : array, data frame, path or URL
        One point a row.
    out : path or URL
        A new Zarr group, which every worker must be able to write.
    shard_rows : int, optional
        Mean rows a shard. By default a shard holds about 64 MB.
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
    weighing = _weights(source, weights)
    count, d = source.shape
    row_bytes = d * source.dtype.itemsize + 16
    if shard_rows is None:
        shard_rows = max(1, SHARD_BYTES // row_bytes)
    _require_integer(shard_rows, "shard_rows", 1)
    _require_integer(seed, "seed", 0)
    shards = math.ceil(count / shard_rows)
    client = Runner.of(client).client
    spans = list(itertools.pairwise(source.bounds(PIECE_BYTES // row_bytes)))
    record = np.dtype([("rows", np.int64), ("points", source.dtype, (d,)), *([("weights", float)] if weighing else [])])

    with ShardWriter.begin(out, "partition", overwrite) as writer:
        coarse = _fit(source, spans, shards, seed, client)
        columns = (source, source.row_numbers, weighing)
        pieces = [
            lazy(_label, [column and column.part(*span) for column in columns], span[0], record, coarse, client=client)
            for span in spans
        ]
        entries = shuffle(pieces, shards, partial(_write_shard, writer, record), client)
        writer.commit(entries, columns=source.columns)


def _weights(source: Source, weights: Any) -> Source | None:
    if weights is None:
        return source.weights
    if source.row_numbers is not None:
        raise InputError("these points are partitioned already: to give them weights, partition the original rows")
    weighing = open_vector(weights, name="weights", rows=source.shape[0])
    if weighing.shape[1] != 1:
        raise InputError(f"weights must be one number a row, not {weighing.shape[1]}")
    return weighing


def _require_integer(value: Any, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def _fit(source: Source, spans: list[tuple[int, int]], shards: int, seed: int, client: Client | None) -> Any:
    """The coarse cells, from a sample that does not depend on how the input is chunked."""
    count = source.shape[0]
    chosen = np.sort(np.random.default_rng(seed).choice(count, min(count, sample_size(shards)), replace=False))
    picks = np.split(chosen, np.searchsorted(chosen, [start for start, _ in spans[1:]]))
    samples = [
        lazy(_pick, [source.part(start, stop)], start, source.dtype, pick - start, client=client)
        for (start, stop), pick in zip(spans, picks, strict=True)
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
        records["weights"] = checked_rows(weights, start, "weights", np.float64)[:, 0]
        if (negative := records["weights"] < 0).any():
            raise InputError(f"weights have a negative value in row {rows[negative.argmax()]} (counting from 0)")
    return records, coarse.assign(points, rows)


def _write_shard(writer: ShardWriter, record: np.dtype, number: int, parcels: list[Any]) -> dict[str, Any]:
    # Parcels arrive in any order; sorted by row, a shard is the same in every run.
    pieces = sorted((np.frombuffer(parcel, record) for parcel in parcels), key=lambda piece: piece["rows"][0])
    fields = {name: np.concatenate([p[name] for p in pieces or [np.empty(0, record)]]) for name in record.names or ()}
    if (np.diff(fields["rows"]) < 0).any():  # the input was partitioned already
        order = np.argsort(fields["rows"])
        fields = {name: values[order] for name, values in fields.items()}
    return writer.write(number, fields)
