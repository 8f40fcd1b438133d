"""A shard's points sorted into the cells, and what every worker knows of the cells of all shards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.ivf.centres import Centres
from dmrhbe.summation.shard import Shard, norms_of

LAYOUT = 2  # Raise it when stored tables would mean something else.
MIN_WIDE_CELL = 48  # In cells of so many points on average, a double panel saves more draws than it wastes lanes.

# `IvfTables.totals` has these rows, over the points that have weight. The shards' sums add, and their maxima combine.
COUNT, LOG_WEIGHTS, SQUARES, NORMS, MASS, HEAVIEST, LONGEST, MINUS_SHORTEST = range(TOTALS := 8)
# `Digest.facts` has these rows. The last three are norms, and serve an inner product.
SPREAD, LOG_SURE_MASS, LOG_MEAN_WEIGHT, LOG_HEAVIEST, MEAN_NORM, INNER_RIM, OUTER_RIM = range(FACTS := 7)


class IvfTables(NamedTuple):
    order: np.ndarray  # (n,) int32: the points by cell, and within a cell at random
    edges: np.ndarray  # (panels + 1,) int32: where each panel starts in `order`
    firsts: np.ndarray  # (cells + 1,) int32: each cell's first panel
    totals: np.ndarray  # (TOTALS, cells that have points here)
    span: np.ndarray  # (1,): a panel has at most so many points
    origin: np.ndarray  # These six are the `Centres`. Only the first shard keeps their means.
    scale: np.ndarray
    rims: np.ndarray
    means: np.ndarray
    stretch: np.ndarray
    coded: np.ndarray

    @property
    def centres(self) -> Centres:
        return Centres(*self[-len(Centres._fields) :])

    def cells_at(self, places: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[self.firsts], places, side="right") - 1

    def rows_of(self, panels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points of these panels, with the last repeated to fill each, and their sizes."""
        starts, stops = self.edges[panels], self.edges[panels + 1]
        places = np.minimum(starts[:, None] + np.arange(self.span[0], dtype=np.int32), stops[:, None] - 1)
        return self.order[places], stops - starts


def build_tables(shard: Shard, centres: Centres, seed: int, keep_means: bool) -> IvfTables:
    cells, squares = centres.nearest(shard.points)
    shuffled = np.random.default_rng(seed).permutation(len(shard)).astype(np.int32)
    order = shuffled[np.argsort(cells[shuffled].astype(np.int16), kind="stable")]
    sizes = np.bincount(cells, minlength=centres.cells)
    span = 2 * BLOCK if len(shard) >= MIN_WIDE_CELL * np.count_nonzero(sizes) else BLOCK
    counts, starts = -(-sizes // span), np.cumsum(sizes) - sizes
    firsts = np.append(0, np.cumsum(counts))
    # A cell's panels are of equal size, as far as they can be.
    cell = np.repeat(np.arange(len(sizes)), counts)
    edges = np.append(starts[cell] + sizes[cell] * (np.arange(len(cell)) - firsts[cell]) // counts[cell], len(shard))
    norms = np.zeros(len(shard)) if len(centres.origin) else norms_of(shard.points)[order]
    weights = np.ones(len(shard)) if shard.weights is None else shard.weights[order]
    totals = _totals(starts[sizes > 0], weights, squares[order], norms)
    kept = centres if keep_means else centres._replace(means=centres.means[:0])
    return IvfTables(order, edges.astype(np.int32), firsts.astype(np.int32), totals, np.array([span]), *kept)


def _totals(starts: np.ndarray, weights: np.ndarray, squares: np.ndarray, norms: np.ndarray) -> np.ndarray:
    counted = weights > 0
    added = counted, np.log2(np.where(counted, weights, 1)), squares * counted, norms * counted, weights
    largest = weights, norms * counted, np.where(counted, -norms, -np.inf)
    sums = [np.add.reduceat(each, starts, dtype=np.float64) for each in added]
    return np.array([*sums, *(np.maximum.reduceat(each, starts) for each in largest)])


class Summary(NamedTuple):
    """What the digest takes from one shard."""

    cells: np.ndarray
    totals: np.ndarray
    sizes: np.ndarray
    centres: Centres

    @classmethod
    def of(cls, tables: IvfTables) -> Summary:
        sizes = np.diff(tables.edges[tables.firsts])
        return cls(np.flatnonzero(sizes), tables.totals, sizes, tables.centres)


@dataclass(frozen=True, eq=False)
class Digest:
    centres: Centres
    facts: np.ndarray  # (FACTS, cells) float32
    homes: np.ndarray  # (cells,): the shard that holds the most of each cell
    sizes: np.ndarray  # (cells,): the points in each, over all shards
    shards: int

    @classmethod
    def join(cls, summaries: list[Summary]) -> Digest:
        centres = summaries[0].centres
        totals, homes, most = (
            np.zeros((TOTALS, centres.cells)),
            np.zeros(centres.cells, np.int32),
            np.zeros(centres.cells),
        )
        totals[MINUS_SHORTEST], sizes = -np.inf, np.sum([each.sizes for each in summaries], axis=0)
        for number, (cells, own, *_) in enumerate(summaries):
            totals[:HEAVIEST, cells] += own[:HEAVIEST]
            totals[HEAVIEST:, cells] = np.maximum(totals[HEAVIEST:, cells], own[HEAVIEST:])
            homes[cells[own[COUNT] > most[cells]]] = number
            most[cells] = np.maximum(most[cells], own[COUNT])
        facts, count = np.empty((FACTS, centres.cells), np.float32), np.maximum(totals[COUNT], 1)
        with np.errstate(divide="ignore", over="ignore"):
            facts[SPREAD], facts[MEAN_NORM] = totals[SQUARES] / count, totals[NORMS] / count
            # A few heavy points need not lie near their centre, so this mass rests on the weights' geometric mean.
            facts[LOG_SURE_MASS] = np.log2(totals[COUNT]) + totals[LOG_WEIGHTS] / count
            facts[LOG_MEAN_WEIGHT], facts[LOG_HEAVIEST] = np.log2(totals[MASS] / count), np.log2(totals[HEAVIEST])
            facts[INNER_RIM], facts[OUTER_RIM] = np.minimum(-totals[MINUS_SHORTEST], totals[LONGEST]), totals[LONGEST]
        return cls(centres, facts, homes, sizes, len(summaries))
