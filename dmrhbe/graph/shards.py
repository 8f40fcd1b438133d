"""An index's shards, as results that stay on the workers."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.graph.mapped import keeper, resident
from dmrhbe.graph.steps import Steps
from dmrhbe.runtime.budget import resident_bytes, too_large, usable_bytes
from dmrhbe.runtime.runner import Handle, Runner, T
from dmrhbe.stores.arrays import digest
from dmrhbe.summation.annuli import annulus_edges
from dmrhbe.summation.shard import Shard, norms_of

REPLICA_BYTES = 512 << 20  # of points, up to which every worker keeps all shards if it has the room


class Facts(NamedTuple):
    """The little that the client knows of a shard."""

    size: int
    nbytes: int
    heaviest: float  # weight
    others: float  # the sum of the other weights

    @classmethod
    def of(cls, shard: Shard) -> Facts:
        nbytes = sum(array.nbytes for array in (shard.points, shard.rows, shard.weights) if array is not None)
        if shard.weights is None:
            return cls(len(shard), nbytes, 1.0, len(shard) - 1.0)
        top = int(shard.weights.argmax())
        with np.errstate(over="ignore"):
            others = shard.weights[:top].sum() + shard.weights[top + 1 :].sum()
        return cls(len(shard), nbytes, float(shard.weights[top]), float(others))


class Mass(NamedTuple):
    """Σa, in two parts, so that leaving out the heaviest point does not cancel."""

    heaviest: float
    others: float

    @property
    def log_total(self) -> float:
        return math.log(self.heaviest + self.others)

    def log_without(self, weights: np.ndarray | float) -> np.ndarray:
        return np.log(self.others + (self.heaviest - weights))


@dataclass(eq=False)
class Built:
    """One method's tables."""

    steps: Steps
    handles: list[Handle[Any]]  # one a shard
    digest: Handle[Any] | None = None  # without a sample, so that it serves any call
    replicas: dict[str, Handle[Any]] = field(default_factory=dict)  # by worker


@dataclass(eq=False)
class ShardSet:
    runner: Runner
    handles: list[Handle[Shard]]
    d: int
    dtype: np.dtype
    radial: bool
    scale: np.ndarray  # `Summand.scale`
    seed: int
    facts: list[Facts] = field(default_factory=list)
    replicated: bool = False
    vector_bytes: int = 0  # In a vector sum, each row has this much beside its point.
    in_callers_order: bool = True  # False if the points had no fixed order, so that nothing can be paired with them
    placed: tuple[list[str], list[int]] = ([], [])  # the workers, and the one of each shard
    built: dict[str, Built] = field(default_factory=dict)  # the latest of each method
    copies: dict[str, Handle[list[Shard]]] = field(default_factory=dict)  # of all shards, by worker
    known: dict[str, Any] = field(default_factory=dict)  # answers that took a pass over the shards

    @classmethod
    def of(cls, runner: Runner, handles: list[Handle[Shard]], *, replicate: bool | None, **geometry: Any) -> ShardSet:
        """Wait for the shards, which should lie as `Runner.spread` says."""
        shards = cls(runner, handles, placed=(runner.names(), runner.spread(len(handles))), **geometry)
        shards.facts = shards.ask(Facts.of)
        shards.replicated = bool(shards.is_small() if replicate is None else replicate) or runner.client is None
        # The copies of mapped shards are mapped too.
        in_memory = keeper(runner, sum(shards.sizes) * shards.d * shards.dtype.itemsize) is resident
        if replicate and in_memory and (need := sum(shards._bytes())) > usable_bytes(runner):
            raise too_large("copies of all shards", need, usable_bytes(runner), "leave out replicate=True")
        if not 0 < sum(shards.mass) < math.inf:
            raise InputError(f"weights must have a positive, finite sum, not {sum(shards.mass):g}")
        return shards

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(each.size for each in self.facts)

    @cached_property
    def mass(self) -> Mass:
        *lighter, heaviest = sorted(each.heaviest for each in self.facts)
        return Mass(heaviest, sum(lighter) + sum(each.others for each in self.facts))

    @property
    def homes(self) -> list[int]:
        """The worker of each shard."""
        if self.runner.names() != self.placed[0]:
            self.placed = self.runner.names(), self.runner.homes(self.handles)
            # Dask would keep the copies of a worker that has gone on another one.
            for copies in (self.copies, *(each.replicas for each in self.built.values())):
                for name in copies.keys() - set(self.placed[0]):
                    del copies[name]
        return self.placed[1]

    def retry(self) -> None:
        """Give all that the workers keep for these shards another chance, where it failed in an earlier call."""
        kept: list[Handle[Any] | None] = [*self.handles, *self.copies.values()]
        for each in list(self.built.values()):
            kept += [*each.handles, each.digest, *each.replicas.values()]
        self.runner.retry(handle for handle in kept if handle is not None)

    def bundles(self, numbers: Iterable[int] | None = None) -> list[tuple[int, list[int]]]:
        """These shards, or all, shared out among the threads of their workers: each thread's worker and shards."""
        homes, held = self.homes, defaultdict(list)
        for number in range(len(homes)) if numbers is None else numbers:
            held[homes[number]].append(number)
        threads = {home: min(len(some), self.runner.slots.count(home)) for home, some in held.items()}
        return [(home, some[turn :: threads[home]]) for home, some in held.items() for turn in range(threads[home])]

    def each(self, function: Callable[..., T], *columns: list[Any]) -> list[Handle[T]]:
        """function(shard, column entries...) as a task beside every shard."""
        rows = zip(self.homes, self.handles, *columns, strict=True)
        return [self.runner.submit(function, *args, home=home) for home, *args in rows]

    def across(
        self, function: Callable[..., T], *columns: list[Any], pinned: bool = False
    ) -> list[Handle[dict[int, T]]]:
        """As `each`, for little work: one task a thread, whose result goes by shard."""
        rows = [_Arguments(number, list(row)) for number, row in enumerate(zip(self.handles, *columns, strict=True))]
        return [
            self.runner.submit(_for_each, function, [rows[number] for number in numbers], home=home, pinned=pinned)
            for home, numbers in self.bundles()
        ]

    def ask(self, function: Callable[..., T], *columns: list[Any]) -> list[T]:
        """The values of `across`."""
        parts = self.runner.collect(lambda: self.across(function, *columns, pinned=True))
        found = {number: value for part in parts for number, value in part.items()}
        return [found[number] for number in range(len(found))]

    def largest_norm(self) -> float:
        return float(max(self._remembered(_largest_norm)))

    def checksums(self) -> list[str]:
        return self._remembered(_checksum)

    def annuli(self) -> list[int]:
        return self._remembered(_annuli)

    def room(self) -> float:
        """The bytes that a worker has beside its shards. Those beyond the resident share are mapped from disk."""
        return usable_bytes(self.runner) - min(resident_bytes(self.runner), self.on_a_worker(self._bytes()))

    def on_a_worker(self, sizes: list[int]) -> float:
        """Given a size for each shard, return the largest total on one worker."""
        return float(sum(sizes) if self.replicated else np.bincount(self.homes, sizes).max())

    def is_small(self) -> bool:
        """Whether every worker may keep all shards."""
        return sum(self._bytes()) <= min(REPLICA_BYTES, self.runner.memory / 6, resident_bytes(self.runner))

    def suited(self, radial: bool, scale: np.ndarray) -> ShardSet:
        """For another kernel. Tables serve any that weighs the columns alike, if float32 spans both its scales."""
        ratio = scale / self.scale
        if radial == self.radial and np.allclose(ratio, ratio[0], rtol=1e-14, atol=0) and 1e-6 < ratio[0] < 1e6:
            return self
        return replace(self, radial=radial, scale=scale, built={})

    def with_vectors(self, handles: list[Handle[Shard]], vector_bytes: int) -> ShardSet:
        """Other shards of the same points, for a vector sum."""
        shards = replace(self, handles=handles, vector_bytes=vector_bytes, built={}, copies={}, known={})
        shards.replicated = self.runner.client is None or (self.replicated and shards.is_small())
        return shards

    def split(self, most_rows: int) -> ShardSet:
        """The same points, with each shard of more rows cut into equal runs that stay on its worker."""
        if max(self.sizes) <= most_rows:
            return self
        handles, homes = [], []
        for handle, size, home in zip(self.handles, self.sizes, self.homes, strict=True):
            for span in itertools.pairwise(np.linspace(0, size, math.ceil(size / most_rows) + 1, dtype=int).tolist()):
                handles.append(self.runner.submit(Shard.run, handle, *span, home=home))
                homes.append(home)
        shards = replace(self, handles=handles, placed=(self.placed[0], homes), built={}, copies={}, known={})
        shards.facts = shards.ask(Facts.of)
        return shards

    def _bytes(self) -> list[int]:
        return [each.nbytes + each.size * self.vector_bytes for each in self.facts]

    def _remembered(self, function: Callable[[Shard], Any]) -> list[Any]:
        if function.__name__ not in self.known:
            self.known[function.__name__] = self.ask(function)
        return self.known[function.__name__]


class _Arguments(NamedTuple):
    shard: int
    values: list[Any]


def _for_each(function: Callable[..., T], rows: list[_Arguments]) -> dict[int, T]:
    return {row.shard: function(*row.values) for row in rows}


def _largest_norm(shard: Shard) -> float:
    return shard.largest_norm


def _checksum(shard: Shard) -> str:
    return digest(shard.points, shard.rows, shard.weights, shard.vectors)


def _annuli(shard: Shard) -> int:
    return len(annulus_edges(norms_of(shard.points), 8)) + 1
