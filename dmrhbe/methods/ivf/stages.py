"""The tasks of `ivf`: sort each shard into the cells, sum a query's own cell at home, and draw from all others."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from dask.sizeof import sizeof

from dmrhbe.graph.exchange import places_by_key
from dmrhbe.graph.mapped import resident_table_bytes
from dmrhbe.graph.patterns.home_first import HomeFirst
from dmrhbe.graph.queries import Queries
from dmrhbe.graph.sizes import sized
from dmrhbe.graph.steps import Site, Steps, Visit
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.ivf.centres import Centres, cell_count, sample_size
from dmrhbe.methods.ivf.draws import other_cells, own_cells
from dmrhbe.methods.ivf.rates import write_choice, write_levels
from dmrhbe.methods.ivf.tables import Digest, IvfTables, Summary, build_tables
from dmrhbe.summation.chance import derive
from dmrhbe.summation.evaluate import sum_grouped
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import Sums

# A query's note for its visits is a byte for each cell, its level, and then this.
TAIL = np.dtype([("seed", np.int64), ("cell", np.int32), ("shard", np.int32)])


class AtHome(NamedTuple):
    cells: np.ndarray
    sums: Sums


@dataclass(frozen=True)
class IvfSteps(Steps):
    name = "ivf"
    has_tables = maps_tables = has_walks = True
    min_block_rows = 16384  # A panel is read and packed once for a block, so a block must draw it many times.

    def note_bytes(self, n: int) -> int:
        return cell_count(n)

    def sample(self, shard: Shard, site: Site) -> np.ndarray:
        return site.share_of(shard, sample_size(sum(site.sizes)))

    def fit(self, samples: list[np.ndarray], site: Site) -> Centres:
        return Centres.fit(np.concatenate(samples), sum(site.sizes), site.scale, site.radial, derive(site.seed, 0))

    def build(self, shard: Shard, site: Site, fitted: Centres | None = None) -> IvfTables:
        assert fitted is not None
        return build_tables(shard, fitted, derive(site.seed, 1), keep_means=site.number == 0)

    def digest(self, shard: Shard, tables: IvfTables, every: int = 0, seed: int = 0) -> Summary:
        return Summary.of(tables)

    def join(self, digests: list[Summary]) -> Digest:
        return Digest.join(digests)

    def query_order(self, tables: IvfTables) -> np.ndarray:
        return tables.order

    def homes(self, digest: Digest, batch: Batch) -> np.ndarray:
        if digest.shards == 1:
            return np.zeros(len(batch), np.int32)
        return digest.homes[digest.centres.nearest(batch.points)[0]]

    def plan_walks(self, digest: Digest, batch: Batch, request: Request) -> list[Visit]:
        """Each query's note is its cell. A point of the index has a place in its shard, which tells that."""
        cells = digest.centres.nearest(batch.points)[0] if batch.place is None else batch.place
        homes = batch.shard if batch.shard.min() >= 0 else digest.homes[cells]
        return [Visit(number, which, cells[which]) for number, which in places_by_key(homes).items()]

    def walk(
        self, shard: Shard, tables: IvfTables, number: int, batch: Batch, notes: np.ndarray, request: Request
    ) -> AtHome:
        cells = notes if batch.place is None else tables.cells_at(batch.place)
        asked = request.summand, batch.points, batch.own(number), request.tolerance
        return AtHome(
            cells, sum_grouped(shard, *asked, lambda _, some: [own_cells(tables, cells[some])], request.coding)
        )

    def plan_visits(
        self, digest: Digest, batch: Batch, walks: list[Visit], found: list[AtHome], request: Request
    ) -> tuple[list[Visit], Sums]:
        sums, notes = (
            Sums.zeros(len(batch), request.width),
            np.empty((len(batch), digest.centres.cells + TAIL.itemsize), np.uint8),
        )
        tails = _tails(notes)
        for visit, home in zip(walks, found, strict=True):
            sums.put(visit.which, home.sums)
            tails["cell"][visit.which], tails["shard"][visit.which] = home.cells, visit.shard
        tails["seed"] = request.seed
        write = write_choice if request.guarantee == "certain" else write_levels
        write(digest, request, batch.points, tails["cell"], sums.log2(), notes)
        sums.evaluations[:] += len(digest.centres.means)
        everyone = np.arange(len(batch), dtype=np.int32)
        return [Visit(number, everyone, notes, shared=True) for number in range(digest.shards)], sums

    def visit(
        self, shard: Shard, tables: IvfTables, number: int, batch: Batch, notes: np.ndarray, request: Request
    ) -> Sums:
        """Each block has a seed of its own, and is swept by itself, since its rounding depends on all its queries."""
        starts = np.flatnonzero(np.diff(_tails(notes)["seed"], prepend=-1))
        spans = (slice(*span) for span in itertools.pairwise([*starts, len(batch)]))
        return Sums.join([_drawn(shard, tables, number, batch[span], notes[span], request) for span in spans])


sized(Digest)
sizeof.register(IvfTables)(resident_table_bytes)


def stages(plan: object, queries: Queries, request: Request, seed: int) -> HomeFirst:
    return HomeFirst(queries, Tables.of(queries.shards, IvfSteps()))


def _tails(notes: np.ndarray) -> np.ndarray:
    return notes[:, -TAIL.itemsize :].view(TAIL)[:, 0]


def _drawn(shard: Shard, tables: IvfTables, number: int, batch: Batch, notes: np.ndarray, request: Request) -> Sums:
    tails = _tails(notes)
    request, skipped = (
        replace(request, seed=int(tails["seed"][0])),
        np.where(tails["shard"] == number, tails["cell"], -1),
    )
    seed, asked = derive(request.seed, number), (request.summand, batch.points, batch.own(number), request.tolerance)
    return sum_grouped(shard, *asked, lambda _, some: other_cells(tables, notes, some, skipped, seed), request.coding)
