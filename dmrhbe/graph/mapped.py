"""Shards that do not fit in memory: their points and cell tables lie in files on the worker's own disk.

Dask's spilling would read and write a whole shard for every block that visits it. A mapping is written once, and a
visit reads only the pages that it draws from.
"""

from __future__ import annotations

import mmap
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import IO, Any, cast

import dask
import numpy as np
from dask.sizeof import sizeof

from dmrhbe.compute.memory import LINE
from dmrhbe.graph.runner import Runner, T, this_worker
from dmrhbe.methods.cells.tree import CellTables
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
        self._file, self._dtype = _written([points])[0], points.dtype
        weakref.finalize(self, self._file.close)
        self._tables: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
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
                latest._let_go()
            _thread.latest = weakref.ref(self)
        mapping = self._mapping
        if mapping is None:
            mapping = self._mapping = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.frombuffer(mapping, self._dtype).reshape(len(self), -1)

    def beside(self, tables: CellTables) -> CellTables:
        """The same tables, from a file. Their pages leave memory along with the points'."""
        file, starts = _written(tables)
        with file:
            self._tables.add(mapping := mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        return CellTables(*(np.ndarray(a.shape, a.dtype, mapping, at) for a, at in zip(tables, starts, strict=True)))

    def _let_go(self) -> None:
        self._mapping = None  # it lasts while any array still refers to it
        for mapping in list(self._tables) if hasattr(mmap, "MADV_DONTNEED") else ():
            mapping.madvise(mmap.MADV_DONTNEED)

    def __len__(self) -> int:
        return len(self.rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return MappedShard, (self.points, self.rows, self.weights)


@sizeof.register(MappedShard)
def _resident_bytes(shard: MappedShard) -> int:
    return sizeof(shard.rows) + 2 * sizeof(shard.weights)


@sizeof.register(CellTables)
def _resident_table_bytes(tables: CellTables) -> int:
    return sum(array.nbytes for array in tables if not isinstance(array.base, mmap.mmap))


def kept_as(shard: Shard, tables: T) -> T:
    """A task that visits a worker's shards needs all their tables at once, so Dask could not spill those."""
    if isinstance(shard, MappedShard) and isinstance(tables, CellTables):
        return cast(T, shard.beside(tables))
    return tables


def _written(arrays: Iterable[np.ndarray]) -> tuple[IO[bytes], list[int]]:
    """A file with no name, and where each array starts in it."""
    folder, starts = _scratch(), []
    with Location(folder).trying("keep a shard in"):
        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        for array in arrays:
            file.write(bytes(-file.tell() % LINE))
            starts.append(file.tell())
            file.write(np.ascontiguousarray(array).ravel().data)
        file.flush()
    return file, starts


def _scratch() -> str:
    if worker := this_worker():
        return str(worker.local_directory)
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
