"""What every pattern of tasks offers.

Blocks, seeds and the order of additions depend on the data alone, so any cluster gives the same bits.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Container, Iterator
from functools import partial
from typing import ClassVar

from dmrhbe.graph.blocks import Block, Finish, Recipe, T
from dmrhbe.graph.queries import Queries
from dmrhbe.graph.tables import Tables
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.request import Request
from dmrhbe.summation.sums import Sums

Results = list[tuple[Handle[list[T]], int]]  # Each task finishes some blocks, and comes with its worker.


class Pattern(ABC):
    """A method's tables on the workers, ready for the queries of one call."""

    trial_blocks: ClassVar[int] = 2  # A trial is cut into so many blocks, to keep more than one thread busy.

    def __init__(self, queries: Queries, tables: Tables) -> None:
        self.queries, self.tables, self.shards = queries, tables, queries.shards

    def recipes(self) -> list[Recipe]:
        """Return the call's blocks. A block's place in this list is its number, on which its seed depends."""
        return self.queries.recipes(self.tables, by_home=False)

    @abstractmethod
    def submit(self, recipes: dict[int, Recipe], request: Request, finish: Finish[T], pinned: bool) -> Results[T]:
        """Submit the tasks that answer these blocks, by number, and hand each block's sums to `finish`."""

    @abstractmethod
    def submit_trial(
        self, number: int, count: int, recipe: Recipe, request: Request, finish: Finish[T]
    ) -> Handle[list[T]]:
        """Submit one of `count` small blocks that run side by side, within a stage that the runner watches."""

    def answers(self, request: Request, finish: Finish[T], skipped: Container[int] = ()) -> Iterator[T]:
        """Yield the result of each block whose number is not `skipped`, once and in any order."""
        finished: set[int] = set()

        # The runner calls this again whenever workers come or go.
        def submit_the_rest() -> list[Handle[list[tuple[int, T]]]]:
            left = {i: recipe for i, recipe in enumerate(self.recipes()) if not (i in finished or i in skipped)}
            return [handle for handle, _ in self.submit(left, request, partial(_numbered, finish), pinned=True)]

        for _, results in self.shards.runner.as_completed(submit_the_rest):
            for number, result in results:
                finished.add(number)
                yield result


def _numbered(finish: Finish[T], number: int, block: Block, sums: Sums) -> tuple[int, T]:
    return number, finish(number, block, sums)
