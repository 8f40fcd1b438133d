"""What a method does on the workers, as the patterns of tasks call it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard, rows_at
from dmrhbe.summation.sums import Sums


class Site(NamedTuple):
    """What is known of a shard when its tables are built."""

    number: int
    sizes: tuple[int, ...]  # These are the sizes of all shards of the index.
    radial: bool
    scale: np.ndarray  # This is `Summand.scale`.
    seed: int

    def share_of(self, shard: Shard, count: int) -> np.ndarray:
        """Return the shard's part of a random sample of about so many points of the whole index."""
        count = min(len(shard), -(-count * len(shard) // sum(self.sizes)))
        positions = np.random.default_rng(self.seed).choice(len(shard), count, replace=False)
        return rows_at(shard.points, np.sort(positions))


class Visit(NamedTuple):
    """Some of a batch's queries, sent to one shard."""

    shard: int
    which: np.ndarray  # These are the queries' places in the batch, without repeats.
    notes: np.ndarray  # The method sends one row along with each query, such as its rate.
    shared: bool = False  # If true, `notes` has a row for every query of the batch, and all visits share it.


@dataclass(frozen=True)
class Steps:
    """A method's work on shards and batches. Equal instances build equal tables, which an index keeps and reuses.

    The tables come from `sample` in each shard, `fit`, `build` and `digest` in each shard, and `join`. A batch then
    goes through `plan_walks`, `walk` in each shard named, `plan_visits`, and `visit` in each shard named.

    By default there are no tables and no walks, and every query visits every shard. So only `visit` must be written.
    """

    name: ClassVar[str]
    has_tables: ClassVar[bool] = False
    maps_tables: ClassVar[bool] = False  # If true, the tables are a named tuple of arrays that follows a shard to disk.
    has_walks: ClassVar[bool] = False
    splits_by_shard: ClassVar[bool] = False  # If true, all shards take equal work, so one block can fill all threads.
    min_block_rows: ClassVar[int] = 512  # A block needs so many queries to share its fixed costs.
    group: ClassVar[int] = 1  # So many neighbouring queries draw together, and no block separates them.

    def note_bytes(self, n: int) -> int:
        """Return about how large a query's notes are in an index of n points, if they may be larger than the query."""
        return 0

    def sample(self, shard: Shard, site: Site) -> Any:
        """Return what `fit` needs of the shard."""
        return None

    def fit(self, samples: list[Any], site: Site) -> Any:
        """Return what the tables of all shards have in common."""
        return None

    def build(self, shard: Shard, site: Site, fitted: Any = None) -> Any:
        """Return the shard's tables."""
        return None

    def sample_step(self, sizes: tuple[int, ...], row_bytes: int, queries: int) -> int:
        """Return k, if for so many queries a digest should hold one point in k. 0 means that it holds none."""
        return 0

    def digest(self, shard: Shard, tables: Any, every: int = 0, seed: int = 0) -> Any:
        """Return the little that other workers need to know of the shard."""
        return len(shard)

    def join(self, digests: list[Any]) -> Any:
        """Make one digest of those of all shards. Every worker holds a copy."""
        return digests

    def query_order(self, tables: Any) -> np.ndarray | None:
        """Return the shard's positions in an order that suits them as queries, if the order matters."""
        return None

    def places(self, tables: Any, batch: Batch) -> np.ndarray | None:
        """Return where in that order each of some queries belongs."""
        return None

    def homes(self, digest: Any, batch: Batch) -> np.ndarray:
        """Return the shard that each query walks. Only the pattern `HomeFirst` asks."""
        raise NotImplementedError

    def plan_walks(self, digest: Any, batch: Batch, request: Request) -> list[Visit]:
        """Say where queries go before anything is known of their sums."""
        return []

    def walk(self, shard: Shard, tables: Any, number: int, batch: Batch, notes: np.ndarray, request: Request) -> Any:
        """Return what `plan_visits` wants to know from shard `number` about the queries sent there."""
        raise NotImplementedError

    def plan_visits(
        self, digest: Any, batch: Batch, walks: list[Visit], found: list[Any], request: Request
    ) -> tuple[list[Visit], Sums]:
        """Return the visits, at most one a shard, and the sums to which theirs are added."""
        everyone = np.arange(len(batch))
        visits = [Visit(number, everyone, everyone) for number in range(len(digest))]
        return visits, Sums.zeros(len(batch), request.width)

    def visit(self, shard: Shard, tables: Any, number: int, batch: Batch, notes: np.ndarray, request: Request) -> Sums:
        """Estimate the shard's sum for each query sent there.

        Under `HomeFirst` the visits of several batches may come at once. Each must be answered as it would be alone.
        """
        raise NotImplementedError
