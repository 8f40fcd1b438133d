"""What a hash family must offer for the graph to run it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.shard import Batch, Shard
from dmrhbe.methods.sums import Sums


class Site(NamedTuple):
    """What is known of a shard when its tables are built."""

    number: int
    sizes: tuple[int, ...]  # of every shard of the index
    radial: bool
    scale: np.ndarray  # `Summand.scale`
    seed: int


@dataclass(frozen=True, eq=False)
class Request:
    """What one batch of queries asks for."""

    summand: Summand
    rtol: float
    log_floor: float  # log2 of floor × Σa, to set beside `Sums.log2()`
    tolerance: float  # the relative error allowed to rounding
    effort: float  # the planner's one knob: work grows with it, and the variance falls about as its inverse
    seed: int  # of this batch's draws; a family derives one for each shard
    sharing: int = 1  # neighbouring queries that may draw alike, which saves memory traffic
    wary: bool = False  # no exact sums check the plan, so trust the tables less
    grades: np.ndarray | None = None  # (2, k): at these log2 sums, log2 of a factor on the effort
    width: int = 0  # of a vector sum


class Visit(NamedTuple):
    """Some of a batch's queries, sent to one shard."""

    shard: int
    which: np.ndarray  # int, in the batch, without repeats
    budget: np.ndarray  # (len(which), ...) in the family's own terms
    chance: np.ndarray | None = None  # the probability with which each was sent; None for all surely


@dataclass(frozen=True)
class Family(ABC):
    """A way to draw points with known probabilities. Equal values build equal tables, which are kept and reused.

    A batch goes: `scouts` → `pilot` in each shard named → `allot` → `draw` in each shard named. The pilot only sets
    budgets, and its draws are independent of the final ones.
    """

    name: ClassVar[str]
    graded: ClassVar[bool] = False  # whether it heeds `Request.grades`
    fewest: ClassVar[int] = 512  # queries that a batch needs to share its fixed costs
    crew: ClassVar[int] = 1  # of the index's own points that go as one, in `query_order`

    @classmethod
    def for_call(cls, seed: int, summand: Summand, rtol: float) -> Family:
        """The member of the family that serves one call."""
        return cls()

    def alone(self) -> Family:
        """The family that uses the same tables for one query at a time."""
        return self

    def build(self, shard: Shard, site: Site) -> Any:
        """The shard's tables: a named tuple of flat arrays."""
        return None

    def outline(self, shard: Shard, tables: Any) -> Any:
        """The little that other workers need to know of the shard."""
        return len(shard)

    def atlas(self, outlines: list[Any]) -> Any:
        """All shards' outlines, joined. Every worker holds a copy."""
        return outlines

    def query_order(self, tables: Any) -> np.ndarray | None:
        """The shard's positions in an order that suits them as queries."""
        return None

    def scouts(self, atlas: Any, batch: Batch, request: Request) -> list[Visit]:
        """Where the pilot goes."""
        return []

    def pilot(self, shard: Shard, tables: Any, number: int, batch: Batch, budget: np.ndarray, request: Request) -> Any:
        """What `allot` wants to know from shard `number`, about the queries sent there."""
        raise NotImplementedError

    @abstractmethod
    def allot(
        self, atlas: Any, batch: Batch, scouts: list[Visit], pilots: list[Any], request: Request
    ) -> tuple[list[Visit], np.ndarray]:
        """The final visits, at most one a shard, and each query's evaluations so far."""

    @abstractmethod
    def draw(self, shard: Shard, tables: Any, number: int, batch: Batch, budget: np.ndarray, request: Request) -> Sums:
        """An unbiased estimate of the shard's sum for each query sent there."""

    @abstractmethod
    def unit_cost(self, d: int) -> float:
        """The cost of one evaluation, in multiply-adds of the dense tile. Plans rest on this, not on the clock."""

    def build_cost(self, n: int, d: int) -> float:
        """Of tables for n points, in the same unit."""
        return 0.0

    def table_bytes(self, n: int, d: int) -> int:
        """Of those tables, where they may outweigh the points."""
        return 0
