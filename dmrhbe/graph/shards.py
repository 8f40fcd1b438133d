"""An index's shards and their tables, as results that stay on the workers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import Source, checked_rows
from dmrhbe.graph.mapped import RESIDENT_SHARE
from dmrhbe.graph.runner import Handle, Runner
from dmrhbe.graph.sizes import sized
from dmrhbe.methods.annuli import annulus_edges
from dmrhbe.methods.chance import derive
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family, Site
from dmrhbe.methods.shard import Shard, norms_of
from dmrhbe.stores.arrays import digest

REPLICA_BYTES = 512 << 20  # of points, up to which every worker keeps all shards if it has the room
USABLE_SHARE = 0.7  # of a worker's memory limit; Dask pauses it at 0.8
VALUES_BYTES = 32 << 20  # a piece of `values`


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


@sized
@dataclass(frozen=True, eq=False)
class VectorShard(Shard):
    """A shard for a vector sum, which remembers the caller's weights."""

    plain_weights: np.ndarray | None = None


@sized
@dataclass(frozen=True, eq=False)
class Replica:
    """All shards and their tables, as one worker's own result. Dask would drop mere copies when they lie idle."""

    shards: list[Shard]
    tables: list[Any]
    atlas: Any


@dataclass(eq=False)
class Tables:
    family: Family
    handles: list[Handle]  # one a shard
    atlas: Handle
    replicas: dict[str, Handle] = field(default_factory=dict)  # by worker


@dataclass(eq=False)
class ShardSet:
    runner: Runner
    handles: list[Handle]  # of `Shard`
    facts: list[Facts]
    d: int
    dtype: np.dtype
    radial: bool
    scale: np.ndarray  # `Summand.scale`
    seed: int
    replicated: bool = False
    homes: list[int] = field(default_factory=list)
    workers: list[str] = field(default_factory=list)  # that `homes` counts
    built: dict[str, Tables] = field(default_factory=dict)  # the latest of each family
    known: dict[str, Any] = field(default_factory=dict)  # answers that took a pass over the shards

    @classmethod
    def of(
        cls, runner: Runner, handles: list[Handle], *, d: int, dtype: np.dtype, replicate: bool | None, **geometry: Any
    ) -> ShardSet:
        """Wait for the shards. Number i should lie on worker i × workers // shards."""
        homes = [number * runner.workers // len(handles) for number in range(len(handles))]
        facts = runner.gather([runner.submit(Facts.of, h, home=home) for h, home in zip(handles, homes, strict=True)])
        if replicate is None:
            nbytes = sum(each.nbytes for each in facts)
            replicate = runner.client is None or nbytes <= min(REPLICA_BYTES, runner.memory / 6)
        shards = cls(runner, handles, facts, d, dtype, replicated=bool(replicate), **geometry)
        shards.homes, shards.workers = homes, runner.names()
        if not 0 < sum(shards.mass) < math.inf:
            raise InputError(f"weights must have a positive, finite sum, not {sum(shards.mass):g}")
        return shards

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(each.size for each in self.facts)

    @property
    def mass(self) -> Mass:
        *lighter, heaviest = sorted(each.heaviest for each in self.facts)
        return Mass(heaviest, sum(lighter) + sum(each.others for each in self.facts))

    def refresh(self) -> None:
        """Find the shards again if workers came or went."""
        self.runner.refresh()
        if self.runner.names() != self.workers:
            self.homes, self.workers = self.runner.homes(self.handles), self.runner.names()

    def each(self, function: Any, *columns: list[Any]) -> list[Handle]:
        """function(shard, column entries...) beside every shard."""
        rows = zip(self.homes, self.handles, *columns, strict=True)
        return [self.runner.submit(function, *args, home=home) for home, *args in rows]

    def largest_norm(self) -> float:
        return float(max(self._ask(_largest_norm)))

    def digests(self) -> list[str]:
        return self._ask(_digest)

    def annuli(self) -> list[int]:
        return self._ask(_annuli)

    def fits(self, family: Family) -> bool:
        """Whether the workers have room for the family's tables."""
        need = self._table_bytes(family)
        return need == 0 or need <= self._room()

    def tables(self, family: Family) -> Tables:
        """Built when first needed."""
        if isinstance(family, Exact):  # it has none
            return self.built.setdefault(family.name, Tables(family, [None] * len(self.handles), list(self.sizes)))
        if family.name not in self.built or self.built[family.name].family != family.alone():
            if not self.fits(family):
                need, room = self._table_bytes(family) / 1e9, self._room() / 1e9
                raise InputError(
                    f"{family.name} tables need {need:.3g} GB a worker, but {room:.3g} GB are free: "
                    "raise rtol, add workers or memory, or use method='cells'"
                )
            sizes = self.sizes
            sites = [Site(i, sizes, self.radial, self.scale, derive(self.seed, i)) for i in range(len(sizes))]
            self.adopt(family.alone(), self.each(family.build, sites))
        return replace(self.built[family.name], family=family)

    def adopt(self, family: Family, handles: list[Handle]) -> None:
        """Take these as the family's tables."""
        atlas = self.runner.submit(family.atlas, self.each(family.outline, handles), home=self.homes[0])
        self.built[family.name] = Tables(family, handles, atlas)

    def replica(self, tables: Tables, worker: int) -> Handle:
        name = self.runner.names()[worker]
        if name not in tables.replicas:
            # Through one copy of the shards, which every family's replica then shares.
            copies = self.known.setdefault("copies", {})
            if name not in copies:
                copies[name] = self.runner.submit(_copy, self.handles, home=worker)
            tables.replicas[name] = self.runner.submit(Replica, copies[name], tables.handles, tables.atlas, home=worker)
        return tables.replicas[name]

    def suited(self, radial: bool, scale: np.ndarray) -> ShardSet:
        """For another kernel. Tables serve any that weighs the columns alike, if float32 spans both its scales."""
        ratio = scale / self.scale
        if radial == self.radial and np.allclose(ratio, ratio[0], rtol=1e-14, atol=0) and 1e-6 < ratio[0] < 1e6:
            return self
        return replace(self, radial=radial, scale=scale, built={})

    def times(self, values: Source | None) -> ShardSet:
        """The shards for summing these values, or else the points themselves. Tables depend on the terms' norms."""
        if values is None:
            handles = self.each(_times_points)
        else:
            bounds = values.bounds(VALUES_BYTES // (8 * values.shape[1]))
            pieces = [(a, self.runner.part(values.part(a, b))) for a, b in zip(bounds, bounds[1:], strict=False)]
            count = len(self.handles)
            shares = [self.each(_share, [piece] * count, [first] * count) for first, piece in pieces]
            handles = self.each(_times, [list(column) for column in zip(*shares, strict=True)])
        return replace(self, handles=handles, built={}, known={})

    def _table_bytes(self, family: Family) -> float:
        return self._on_a_worker([family.table_bytes(size, self.d) for size in self.sizes])

    def _room(self) -> float:
        """On a worker, beside its shards. Those beyond the resident share are mapped from disk."""
        limit = self.runner.memory * self.runner.threads / self.runner.workers
        return USABLE_SHARE * limit - min(RESIDENT_SHARE * limit, self._on_a_worker([f.nbytes for f in self.facts]))

    def _on_a_worker(self, sizes: list[int]) -> float:
        """Of one size a shard, the most that any worker holds."""
        return float(sum(sizes) if self.replicated else np.bincount(self.homes, sizes).max())

    def _ask(self, function: Any) -> list[Any]:
        if function.__name__ not in self.known:
            self.known[function.__name__] = self.runner.gather(self.each(function))
        return self.known[function.__name__]


def _copy(shards: list[Shard]) -> list[Shard]:
    return list(shards)


def _largest_norm(shard: Shard) -> float:
    return shard.largest_norm


def _digest(shard: Shard) -> str:
    return digest(shard.points, shard.rows, shard.weights, shard.vectors)


def _annuli(shard: Shard) -> int:
    return len(annulus_edges(norms_of(shard.points), 8)) + 1


def _share(shard: Shard, piece: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    piece = checked_rows(piece, first, "values", np.float64)
    positions = np.flatnonzero((shard.rows >= first) & (shard.rows < first + len(piece)))
    return positions, piece[shard.rows[positions] - first]


def _times(shard: Shard, shares: list[tuple[np.ndarray, np.ndarray]]) -> Shard:
    values = np.empty((len(shard), shares[0][1].shape[1]))
    for positions, some in shares:
        values[positions] = some
    return _with_vectors(shard, values)


def _times_points(shard: Shard) -> Shard:
    return _with_vectors(shard, shard.points)


def _with_vectors(shard: Shard, vectors: np.ndarray) -> Shard:
    summed = shard.times(vectors)
    return VectorShard(summed.points, summed.rows, summed.weights, summed.vectors, shard.weights)
