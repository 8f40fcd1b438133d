"""Regroup rows that need not fit in memory, with the shuffle of Dask's data frames, which goes through disk.

A frame has one row for all the records that one piece sends to one group, so Dask moves few, large values.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed

from dmrhbe.storage.sources import Part

if TYPE_CHECKING:
    from distributed import Client


def lazy(function: Callable[..., Any], parts: Sequence[Part | None], *arguments: Any, client: Client | None) -> Delayed:
    """`function(blocks, *arguments)`, where the worker that runs it reads the parts."""
    if client is not None:
        parts = [client.scatter(part, hash=False) if isinstance(part, np.ndarray) else part for part in parts]
    return dask.delayed(_read_and_call)(function, list(parts), *arguments)


def compute(tasks: Any, client: Client | None) -> Any:
    return dask.compute(tasks, scheduler=client or "threads")[0]


def shuffle(
    pieces: Sequence[Delayed], groups: int, consume: Callable[[int, list[pa.Buffer]], Any], client: Client | None
) -> list[Any]:
    """Each piece gives (records, their groups). `consume` gets one group's bytes, in any order, and returns JSON."""
    frames = [dask.delayed(_parcels)(piece) for piece in pieces]
    frame = dd.from_delayed(frames, meta=_frame([], []), verify_meta=False, prefix=f"parcels-{uuid.uuid4().hex}")
    # Divisions, not a hash, so that each group is a partition to itself.
    grouped = frame.set_index("group", divisions=list(range(groups + 1)), shuffle_method="p2p" if client else "disk")
    results = grouped.map_partitions(_consume, consume, meta=pd.Series([], dtype=object), clear_divisions=True)
    texts = compute(results, client)
    if client is not None:
        client.run(_release_arrow_memory, on_error="ignore")
    return [json.loads(text) for text in texts]


def _release_arrow_memory() -> None:
    """Arrow keeps what it has freed, which Dask would count against the worker's limit."""
    pa.default_memory_pool().release_unused()


def _read_and_call(function: Callable[..., Any], parts: list[Any], *arguments: Any) -> Any:
    return function([part() if callable(part) else part for part in parts], *arguments)


def _parcels(piece: tuple[np.ndarray, np.ndarray]) -> pd.DataFrame:
    records, groups = piece
    order = np.argsort(groups, kind="stable")
    found, starts = np.unique(groups[order], return_index=True)
    return _frame(found, [records[which].tobytes() for which in np.split(order, starts[1:])])


def _frame(groups: Any, parcels: list[bytes]) -> pd.DataFrame:
    column = pd.arrays.ArrowExtensionArray(pa.array(parcels, pa.large_binary()))
    return pd.DataFrame({"group": np.asarray(groups, np.int64), "parcel": column})


def _consume(frame: pd.DataFrame, consume: Callable[..., Any], partition_info: Any = None) -> pd.Series:
    _release_arrow_memory()
    parcels = [parcel.as_buffer() for parcel in pa.array(frame["parcel"])]
    return pd.Series([json.dumps(consume(partition_info["number"], parcels))], dtype=object)
