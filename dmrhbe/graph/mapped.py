"""Shards that do not fit in memory: their points, vectors and cell tables lie in files on the worker's own disk.

Dask's spilling would read and write a whole shard for every block that visits it. A mapping is written once, and a
visit reads only the pages that it draws from.
"""

from __future__ import annotations

import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
from dask.sizeof import sizeof

from dmrhbe.compute.memory import LINE
from dmrhbe.graph.sizes import sized
from dmrhbe.runtime.budget import resident_bytes
from dmrhbe.runtime.mapping import Mapping, is_mapped
from dmrhbe.runtime.runner import Runner, this_worker
from dmrhbe.stores.location import Location
from dmrhbe.summation.shard import Shard

Keep = Callable[[Shard], Shard]

_thread = threading.local()


def keeper(runner: Runner, nbytes: int) -> Keep:
    """What to make of each shard of an index with this many bytes of points and vectors."""
    return MappedShard.of if nbytes > resident_bytes(runner) * runner.workers else resident


def resident(shard: Shard) -> Shard:
    return shard


@sized
@dataclass(frozen=True, eq=False)
class VectorShard(Shard):
    """A shard for a vector sum, which remembers the caller's weights."""

    plain_weights: np.ndarray | None = None


def callers_weights(shard: Shard) -> np.ndarray | None:
    return getattr(shard, "plain_weights", shard.weights)


class MappedShard(Shard):
    """Each thread keeps only its latest shard's pages, because mapped pages count against a worker's limit."""

    def __init__(self, shard: Shard) -> None:
        mapping, self._arrays = _mapped([array for array in (shard.points, shard.vectors) if array is not None])
        self._mappings = weakref.WeakSet([mapping])
        vars(self).update(rows=shard.rows, weights=shard.weights, plain_weights=callers_weights(shard))

    @classmethod
    def of(cls, shard: Shard) -> Shard:
        return shard if isinstance(shard, cls) or not len(shard) else cls(shard)

    @property
    def points(self) -> np.ndarray:  # type: ignore[override]
        latest = getattr(_thread, "latest", lambda: None)()
        if latest is not self:
            for mapping in list(latest._mappings) if latest is not None else ():
                mapping.release_pages()
            _thread.latest = weakref.ref(self)
        return self._arrays[0]

    @property
    def vectors(self) -> np.ndarray | None:  # type: ignore[override]
        return self._arrays[1] if len(self._arrays) > 1 else None

    def beside(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the same arrays, from a file. Their pages leave memory along with the points'."""
        mapping, mapped = _mapped(arrays)
        self._mappings.add(mapping)
        return mapped

    def __len__(self) -> int:
        return len(self.rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return MappedShard, (VectorShard(self.points, self.rows, self.weights, self.vectors, callers_weights(self)),)


@sizeof.register(MappedShard)
def _resident_bytes(shard: MappedShard) -> int:
    return sizeof(shard.rows) + 2 * sizeof(shard.weights)


def resident_table_bytes(tables: Sequence[np.ndarray]) -> int:
    """A method whose tables may be mapped registers this as their `sizeof`."""
    return sum(array.nbytes for array in tables if not is_mapped(array))


def kept_as(shard: Shard, tables: Any) -> Any:
    """Map a named tuple of arrays if its shard is mapped.

    A task that visits a worker's shards needs all their tables at once, so Dask could not spill those.
    """
    return tables._make(shard.beside(tables)) if isinstance(shard, MappedShard) else tables


def _mapped(arrays: Sequence[np.ndarray]) -> tuple[Mapping, list[np.ndarray]]:
    """The same arrays, in a file with no name, so that a killed worker leaves nothing behind."""
    folder, starts = _scratch(), []
    with Location(folder).trying("keep a shard in"), tempfile.TemporaryFile(dir=folder) as file:
        for array in arrays:
            file.write(bytes(-file.tell() % LINE))
            starts.append(file.tell())
            file.write(np.ascontiguousarray(array).ravel().data)
        file.flush()
        mapping = Mapping(file, file.tell())
    return mapping, list(map(mapping.array, arrays, starts))


def _scratch() -> str:
    if worker := this_worker() or _worker_of_this_process():
        return str(worker.local_directory)
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def _worker_of_this_process() -> Any:
    """A shard that moves is unpickled outside any task, where Dask has no public way to the worker."""
    workers = getattr(getattr(sys.modules.get("distributed"), "Worker", None), "_instances", ())
    return next((worker for worker in list(workers) if worker.status.name in ("running", "paused")), None)
