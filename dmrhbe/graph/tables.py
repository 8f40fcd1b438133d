"""The stage "tables": beside each shard, build its tables and its digest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

from dmrhbe.graph.blocks import BlockTask, Held, Recipe
from dmrhbe.graph.mapped import kept_as
from dmrhbe.graph.shards import Built, ShardSet
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.steps import Site, Steps
from dmrhbe.runtime.runner import Handle, T, itself
from dmrhbe.summation.chance import derive
from dmrhbe.summation.shard import Shard


@sized
@dataclass(frozen=True, eq=False)
class Replica:
    """All shards and their tables, as one worker's own result. Dask would drop mere copies when they lie idle."""

    shards: list[Shard]
    tables: list[Any]

    def held(self) -> list[Held]:
        return list(map(Held, range(len(self.shards)), self.shards, self.tables))


@dataclass(frozen=True, eq=False)
class Tables:
    """All that a method needs on the workers to answer queries."""

    shards: ShardSet
    steps: Steps
    handles: Sequence[Handle[Any] | None]  # one a shard; None where the method has no tables
    digest: Handle[Any] | tuple[int, ...]  # with no tables, just the sizes of the shards
    digests: dict[str, Handle[Any]] | None = None  # by worker, if it is a large one

    @classmethod
    def of(cls, shards: ShardSet, steps: Steps, queries: int = 0, seed: int = 0) -> Tables:
        """Tables are built when first needed, and kept. A digest with a sample serves one call of so many queries."""
        if not steps.has_tables:
            return cls(shards, steps, [None] * len(shards.handles), shards.sizes)
        kept = built(shards, steps)
        every = steps.sample_step(shards.sizes, shards.d * shards.dtype.itemsize, queries)
        if every or kept.digest is None:
            seeds = [derive(seed, number) for number in range(len(kept.handles))]
            parts = shards.across(steps.digest, kept.handles, [every] * len(seeds), seeds)
            digest = shards.runner.submit(_together, steps.join, parts, home=shards.homes[0])
            if every:
                return cls(shards, steps, kept.handles, digest, digests={})
            kept.digest = digest
        return cls(shards, steps, kept.handles, kept.digest)

    def held(self, number: int) -> Held:
        """Return the handles of a shard and its tables, which arrive in a task as values."""
        return Held(number, cast(Shard, self.shards.handles[number]), self.handles[number])

    def task(self, recipe: Recipe, worker: int) -> BlockTask:
        """Return what a task on this worker needs to make the recipe's block."""
        return BlockTask(recipe.make, recipe.args(worker), None if recipe.shard is None else self.held(recipe.shard))

    def digest_on(self, worker: int) -> Handle[Any] | tuple[int, ...]:
        """A large digest becomes the worker's own result, or Dask would drop and fetch it between any two stages."""
        if self.digests is None:
            return self.digest
        if (name := self.shards.runner.names()[worker]) not in self.digests:
            self.digests[name] = self.shards.runner.submit(itself, self.digest, home=worker)
        return self.digests[name]

    def replica(self, worker: int) -> Handle[Replica]:
        shards, name = self.shards, self.shards.runner.names()[worker]
        handles = [handle for handle in self.handles if handle is not None]
        replicas = shards.built.setdefault(self.steps.name, Built(self.steps, handles)).replicas
        if name not in replicas:
            # Through one copy of the shards, which every method's replica then shares.
            if name not in shards.copies:
                shards.copies[name] = shards.runner.submit(list, shards.handles, home=worker)
            replicas[name] = shards.runner.submit(Replica, shards.copies[name], self.handles, home=worker)
        return replicas[name]


def built(shards: ShardSet, steps: Steps) -> Built:
    if steps.name not in shards.built or shards.built[steps.name].steps != steps:
        sizes = shards.sizes
        sites = [Site(i, sizes, shards.radial, shards.scale, derive(shards.seed, i)) for i in range(len(sizes))]
        samples = shards.across(steps.sample, sites)
        fitted = shards.runner.submit(_together, partial(steps.fit, site=sites[0]), samples, home=shards.homes[0])
        shards.built[steps.name] = Built(steps, shards.each(_build, [steps] * len(sites), sites, [fitted] * len(sites)))
    return shards.built[steps.name]


def _build(shard: Shard, steps: Steps, site: Site, fitted: object) -> Any:
    tables = steps.build(shard, site, fitted)
    return kept_as(shard, tables) if steps.maps_tables else tables


def _together(function: Callable[[list[Any]], T], parts: list[dict[int, Any]]) -> T:
    """Of the results of `ShardSet.across`, in the order of the shards."""
    found = {number: value for part in parts for number, value in part.items()}
    return function([found[number] for number in sorted(found)])
