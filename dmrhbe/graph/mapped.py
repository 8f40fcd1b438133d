"""Shards that do not fit in memory: their points lie in a file on the worker's own disk, mapped while in use.

Dask's spilling would read and write a whole shard for every block that visits it. A mapping is written once, and a
visit reads only the pages that it draws from.
"""

from __future__ import annotations

import mmap
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
from dask.sizeof import sizeof

from dmrhbe.graph.runner import Runner, this_worker
from dmrhbe.methods.shard import Shard
from dmrhbe.stores.location import Location

RESIDENT_SHARE = 0.35  # of the workers' memory, up to which the points stay in it

Keep = Callable[[Shard], Shard]

_thread = threading.local()


def keeper(runner: Runner, nbytes: int) -> Keep:
    """What to make of each shard of an index with this many bytes of points."""
    return MappedShard.of if nbytes > RESIDENT_SHARE * runner.memory * runner.threads else resident


def resident(shard: Shard) -> Shard:
    return shard


class MappedShard(Shard):
    """Each thread keeps only its latest shard mapped, because mapped pages count against a worker's limit."""

    def __init__(self, points: np.ndarray, rows: np.ndarray, weights: np.ndarray | None) -> None:
        folder = _scratch()
        with Location(folder).trying("keep a shard in"):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115  (it goes with the shard)
            weakref.finalize(self, self._file.close)
            self._file.write(points.data)
            self._file.flush()
        self._dtype = points.dtype
        self._mapping: mmap.mmap | None = None
        vars(self).update(rows=rows, weights=weights)

    @classmethod
    def of(cls, shard: Shard) -> Shard:
        return cls(shard.points, shard.rows, shard.weights)

    @property
    def points(self) -> np.ndarray:  # type: ignore[override]
        latest = getattr(_thread, "latest", lambda: None)()
        if latest is not self:
            if latest is not None:
                latest._mapping = None  # it lasts while any array still refers to it
            _thread.latest = weakref.ref(self)
        mapping = self._mapping
        if mapping is None:
            mapping = self._mapping = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapping, self._dtype).reshape(len(self), -1)

    def __len__(self) -> int:
        return len(self.rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return MappedShard, (self.points, self.rows, self.weights)


@sizeof.register(MappedShard)
def _resident_bytes(shard: MappedShard) -> int:
    return sizeof(shard.rows) + 2 * sizeof(shard.weights)


def _scratch() -> str:
    if worker := this_worker():
        return str(worker.local_directory)
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
