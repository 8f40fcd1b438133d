"""The first stage: beside each shard, build its tables and its digest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dmrhbe.graph.blocks import Recipe
from dmrhbe.graph.mapped import kept_as
from dmrhbe.graph.shards import Built, ShardSet
from dmrhbe.graph.sizes import sized
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family, Site
from dmrhbe.runtime.budget import too_large
from dmrhbe.runtime.runner import Handle, T
from dmrhbe.summation.chance import derive
from dmrhbe.summation.shard import Shard


@sized
@dataclass(frozen=True, eq=False)
class Replica:
    """All shards and their tables, as one worker's own result. Dask would drop mere copies when they lie idle."""

    shards: list[Shard]
    tables: list[Any]


@dataclass(frozen=True, eq=False)
class Tables:
    """All that a family needs on the workers to answer queries."""

    shards: ShardSet
    family: Family
    handles: Sequence[Handle[Any] | None]  # one a shard; None where the family has no tables
    digest: Handle[Any] | tuple[int, ...]  # with no tables, just the sizes of the shards
    digests: dict[str, Handle[Any]] | None = field(default=None, kw_only=True)  # by worker, if it is a large one

    @classmethod
    def of(cls, shards: ShardSet, family: Family, queries: int = 0, seed: int = 0) -> Tables:
        """Tables are built when first needed, and kept. A digest with a sample serves one call of so many queries."""
        if isinstance(family, Exact):
            return cls(shards, family, [None] * len(shards.handles), shards.sizes)
        kept = built(shards, family)
        every = family.sample_step(shards.sizes, shards.d * shards.dtype.itemsize, queries)
        if every or kept.digest is None:
            seeds = [derive(seed, number) for number in range(len(kept.handles))]
            parts = shards.across(family.digest, kept.handles, [every] * len(seeds), seeds)
            digest = shards.runner.submit(_together, family.join, parts, home=shards.homes[0])
            if every:
                return cls(shards, family, kept.handles, digest, digests={})
            kept.digest = digest
        return cls(shards, family, kept.handles, kept.digest)

    def narrowed(self, recipes: list[Recipe]) -> list[Recipe]:
        """Without the queries that need no shard. `Block.completed` puts them back."""
        return recipes

    def beside(self, number: int | None) -> list[Any]:
        """What a `Recipe` with this shard takes first."""
        return [] if number is None else [self.shards.handles[number], self.handles[number]]

    def digest_on(self, worker: int) -> Handle[Any] | tuple[int, ...]:
        """A large digest becomes the worker's own result, or Dask would drop and fetch it between any two stages."""
        if self.digests is None:
            return self.digest
        if (name := self.shards.runner.names()[worker]) not in self.digests:
            self.digests[name] = self.shards.runner.submit(_itself, self.digest, home=worker)
        return self.digests[name]

    def replica(self, worker: int) -> Handle[Replica]:
        shards, name = self.shards, self.shards.runner.names()[worker]
        handles = [handle for handle in self.handles if handle is not None]
        replicas = shards.built.setdefault(self.family.name, Built(self.family, handles)).replicas
        if name not in replicas:
            # Through one copy of the shards, which every family's replica then shares.
            if name not in shards.copies:
                shards.copies[name] = shards.runner.submit(list, shards.handles, home=worker)
            replicas[name] = shards.runner.submit(Replica, shards.copies[name], self.handles, home=worker)
        return replicas[name]


def built(shards: ShardSet, family: Family) -> Built:
    if family.name not in shards.built or shards.built[family.name].family != family:
        if not shards.fits(family):
            remedy = "raise rtol, add workers or memory, or use method='cells'"
            raise too_large(f"{family.name} tables", shards.table_bytes(family), shards.room(), remedy)
        sizes = shards.sizes
        sites = [Site(i, sizes, shards.radial, shards.scale, derive(shards.seed, i)) for i in range(len(sizes))]
        samples = shards.across(family.sample, sites)
        fitted = shards.runner.submit(_together, partial(family.fit, site=sites[0]), samples, home=shards.homes[0])
        shards.built[family.name] = Built(
            family, shards.each(_build, [family] * len(sites), sites, [fitted] * len(sites))
        )
    return shards.built[family.name]


def _build(shard: Shard, family: Family, site: Site, fitted: object) -> Any:
    return kept_as(shard, family.build(shard, site, fitted))


def _itself(value: T) -> T:
    return value


def _together(function: Callable[[list[Any]], T], parts: list[dict[int, Any]]) -> T:
    """Of the results of `ShardSet.across`, in the order of the shards."""
    found = {number: value for part in parts for number, value in part.items()}
    return function([found[number] for number in sorted(found)])
