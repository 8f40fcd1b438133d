"""What a hash family must offer for the graph to run it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums


class Site(NamedTuple):
    """What is known of a shard when its tables are built."""

    number: int
    sizes: tuple[int, ...]  # of every shard of the index
    radial: bool
    scale: np.ndarray  # `Summand.scale`
    seed: int


class Visit(NamedTuple):
    """Some of a batch's queries, sent to one shard."""

    shard: int
    which: np.ndarray  # int, in the batch, without repeats
    budget: np.ndarray  # (len(which), ...) in the family's own terms
    shared: bool = False  # the budget is the same for all the batch's visits, and has a row for each of its queries


@dataclass(frozen=True)
class Family(ABC):
    """A way to draw points with known probabilities. Equal values build equal tables, which are kept and reused.

    Tables come from `sample` in each shard → `fit` → `build` and `digest` in each shard → `join`.
    A batch goes `first_visits` → `first_sums` in each shard named → `later_visits` → `later_sums` in each shard named.
    """

    name: ClassVar[str]
    fewest: ClassVar[int] = 512  # queries that a batch needs to share its fixed costs
    group: ClassVar[int] = (
        1  # queries that go as one. If over 1, a query has a home, and its later visits are `shared`.
    )

    has_first_visits: ClassVar[bool] = True

    @classmethod
    def for_call(cls, seed: int, summand: Summand, rtol: float) -> Family:
        """The member of the family that serves one call."""
        return cls()

    def sample(self, shard: Shard, site: Site) -> Any:
        """What `fit` needs of the shard."""
        return None

    def fit(self, samples: list[Any], site: Site) -> Any:
        """What the tables of all shards have in common."""
        return None

    def build(self, shard: Shard, site: Site, fitted: Any = None) -> Any:
        """The shard's tables: a named tuple of flat arrays."""
        return None

    def sample_step(self, sizes: tuple[int, ...], row_bytes: int, queries: int) -> int:
        """For so many queries, a digest should hold one point in this many; 0 for none."""
        return 0

    def digest(self, shard: Shard, tables: Any, every: int = 0, seed: int = 0) -> Any:
        """The little that other workers need to know of the shard."""
        return len(shard)

    def join(self, digests: list[Any]) -> Any:
        """All shards' digests as one. Every worker holds a copy."""
        return digests

    def query_order(self, tables: Any) -> np.ndarray | None:
        """The shard's positions in an order that suits them as queries."""
        return None

    def homes(self, digest: Any, batch: Batch) -> np.ndarray:
        """For a family with groups: the one shard to which each query goes first."""
        raise NotImplementedError

    def places(self, tables: Any, batch: Batch) -> np.ndarray:
        """For a family with groups: where in its home's `query_order` each query belongs."""
        raise NotImplementedError

    def first_visits(self, digest: Any, batch: Batch, request: Request) -> list[Visit]:
        """Where queries go before anything is known of their sums."""
        return []

    def first_sums(
        self, shard: Shard, tables: Any, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Any:
        """What `later_visits` wants to know from shard `number`, about the queries sent there."""
        raise NotImplementedError

    def later_visits(
        self, digest: Any, batch: Batch, first: list[Visit], found: list[Any], request: Request
    ) -> tuple[list[Visit], Sums]:
        """The other visits, at most one a shard, and the sums that theirs are added to. A pilot adds only its work."""
        raise NotImplementedError

    def later_sums(
        self, shard: Shard, tables: Any, number: int, batch: Batch, budget: np.ndarray, request: Request
    ) -> Sums:
        """An unbiased estimate of the shard's sum for each query sent there.

        A family with groups may be given the visits of several batches at once, and answers each as it would alone.
        """
        raise NotImplementedError

    @abstractmethod
    def unit_cost(self, d: int) -> float:
        """The cost of one evaluation, in multiply-adds of the dense tile. Plans rest on this, not on the clock."""

    def build_cost(self, n: int, d: int) -> float:
        """Of tables for n points, in the same unit."""
        return 0.0

    def table_bytes(self, n: int, d: int) -> int:
        """Of those tables, where they may outweigh the points."""
        return 0
