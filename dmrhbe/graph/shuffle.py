"""Regroup rows that need not fit in memory, with the shuffle of Dask's data frames, which goes through disk.

A frame has one row for all the records that one piece sends to one group, so Dask moves few, large values.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed
from dask.task_spec import Task

from dmrhbe.formats.sources import Part
from dmrhbe.graph.thrift import release, thrift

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
    """Each piece gives (records, their groups). `consume` gets one group's bytes, in any order."""
    frames = [dask.delayed(_parcels)(piece) for piece in pieces]
    frame = dd.from_delayed(frames, meta=_frame([], []), verify_meta=False, prefix=f"parcels-{uuid.uuid4().hex}")
    # Divisions, not a hash, so that each group is a partition to itself.
    grouped = frame.set_index("group", divisions=list(range(groups + 1)), shuffle_method="p2p" if client else "disk")
    results = [dask.delayed(_consume)(group, consume, number) for number, group in enumerate(grouped.to_delayed())]
    with thrift(client):
        return list(compute(_fused(results) if client else results, client))


def _fused(results: list[Delayed]) -> Delayed:
    """Each result's steps after the shuffle as one task, or whole groups would wait in memory and move between workers.

    Dask's own fusion of delayed calls loses tasks that read a future.
    """
    together = dask.delayed(results)
    graph = dict(together.dask)
    for result in results:
        chain = [graph[result.key]]
        while len(needed := list(chain[0].dependencies)) == 1 and needed[0] in graph:
            if graph[needed[0]].block_fusion:  # the shuffle's barrier
                break
            chain.insert(0, graph[needed[0]])
        graph[result.key] = Task.fuse(*chain, key=result.key)
    return Delayed(together.key, graph)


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


def _consume(frame: pd.DataFrame, consume: Callable[..., Any], number: int) -> Any:
    release()
    return consume(number, [parcel.as_buffer() for parcel in pa.array(frame["parcel"])])
