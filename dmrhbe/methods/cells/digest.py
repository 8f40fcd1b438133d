"""One small tree over all shards: their top cells, and a stratified sample of their points.

A query takes its far draws from the sample, and travels only to a shard with a cell whose rate is over the sample's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.methods.cells.bounds import NOTHING, STATE
from dmrhbe.methods.cells.traversal import Bounder, Groups
from dmrhbe.methods.cells.tree import FACTS, LEAF, LOG_HEAVIEST, LOG_MASS, LOG_MEAN_WEIGHT, LONGEST, SPREAD, CellTables
from dmrhbe.summation.shard import Shard, frozen, rows_at
from dmrhbe.summation.tree import CHILD, CHILDREN, GROUP, SIZE, START, WAYS, leaves_of

TOP = 64  # A digest without a sample opens the cells that hold over 1 / TOP of their shard.


@dataclass(frozen=True, eq=False)
class Digest:
    """Boxes are those of all the cells' points. Starts and sizes count strata, each with one sampled point."""

    tables: CellTables
    sample: Shard  # Its weights include the sizes of the strata.
    every: int  # A stratum has at most so many points. It is 0 if there is no sample.
    spans: np.ndarray  # (cells, 2): the shards of each cell, from and to
    roots: np.ndarray  # (shards,) cells

    @classmethod
    def of(cls, shard: Shard, tables: CellTables, every: int, seed: int) -> Digest:
        opened = (tables.links[:, CHILDREN] > 0) & (tables.links[:, SIZE] > (every * LEAF // 2 or len(shard) // TOP))
        parents = np.flatnonzero(opened)
        cells = np.sort(np.concatenate([[0], _runs(tables.links[parents, CHILD], tables.links[parents, CHILDREN])]))
        links = tables.links[cells]
        links[:, CHILD], links[:, CHILDREN] = (
            np.searchsorted(cells, links[:, CHILD]),
            links[:, CHILDREN] * opened[cells],
        )
        edges = np.unique(
            np.concatenate([links[:, START], np.arange(0, len(shard), every or len(shard)), [len(shard)]])
        )
        starts, stops = (np.searchsorted(edges, a) for a in (links[:, START], links[:, START] + links[:, SIZE]))
        links[:, START], links[:, SIZE] = starts, stops - starts

        sizes = np.diff(edges) if every else edges[:0]
        places = edges[: len(sizes)] + np.random.default_rng(seed).integers(sizes)
        rows = tables.order[places]
        weights = sizes * (1.0 if shard.weights is None else shard.weights[rows])
        vectors = None if shard.vectors is None else shard.vectors[rows]
        sketches, codes = (each[places if len(each) else places[:0]] for each in (tables.sketches, tables.codes))
        top = CellTables(
            np.arange(len(rows), dtype=np.int32), links, tables.boxes[cells], sketches, codes, *tables.axes
        )
        sample = Shard(rows_at(shard.points, rows), shard.rows[rows], weights, vectors)
        return cls(top, sample, every, np.tile(np.array([0, 1], np.int32), (len(links), 1)), np.zeros(1, np.int32))

    @classmethod
    def join(cls, digests: list[Digest]) -> Digest:
        """Neighbouring shards lie close together, so runs of them make the upper cells."""
        cells = [(each.tables.links, each.tables.boxes, each.spans) for each in digests]
        while len(cells) > 1:
            runs = np.array_split(np.arange(len(cells)), -(-len(cells) // WAYS))
            cells = [_under_one_root([cells[i] for i in run]) for run in runs]
        links, boxes, spans = cells[0]
        lone = np.flatnonzero(spans[:, 1] == spans[:, 0] + 1)
        roots = lone[np.unique(spans[lone, 0], return_index=True)[1]]  # A parent comes before its children.
        sample, tables = Shard.join([each.sample for each in digests]), [each.tables for each in digests]
        kept = np.concatenate([each.sketches for each in tables]), np.concatenate([each.codes for each in tables])
        top = CellTables(np.arange(len(sample), dtype=np.int32), links, boxes, *kept, *tables[0].axes)
        return cls(top, sample, digests[0].every, spans, roots)

    def homes(self, sketches: np.ndarray) -> np.ndarray:
        """Return for each query the shard of the top cell whose mean is nearest."""
        links, children = self.tables.links, self.tables.links[self.roots, CHILDREN]
        cells = np.concatenate([self.roots[children == 0], _runs(links[self.roots, CHILD], children)])
        # One cell above them all, so that the choice is a step down a tree.
        flat = np.zeros((len(cells) + 1, 4), np.int32)
        flat[0, CHILD], flat[0, CHILDREN], flat[1:, START] = 1, len(cells), self.spans[cells, 0]
        return places_of(flat, self.tables.boxes[[0, *cells]], sketches)

    def needed(self, bounder: Bounder, groups: Groups, home: int, log_rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Tell where each group's rate passes `log_rate`, as (groups, shards), and count the boxes that it met."""
        needed, met = np.zeros((len(groups.states), len(self.roots)), bool), np.zeros(len(groups.states), np.int64)
        tree = frozen(self.tables.links), frozen(self.tables.boxes), frozen(self.spans)
        needed[:, home] = True
        _needed(bounder, *tree, groups.sketches, groups.states, max(log_rate, 1.5 * NOTHING), needed, met)
        needed[:, home] = False
        return needed, met


def _runs(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each range(start, start + count), one after another."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


Tree = tuple[np.ndarray, np.ndarray, np.ndarray]  # These are links, boxes and spans.


def _under_one_root(trees: list[Tree]) -> Tree:
    links, spans, first, strata, shards = [], [], len(trees), 0, 0
    for own_links, _, own_spans in trees:
        links.append(own_links + np.array([strata, 0, first, 0], np.int32))
        spans.append(own_spans + np.int32(shards))
        first, strata, shards = first + len(own_links) - 1, strata + own_links[0, SIZE], shards + own_spans[0, 1]
    boxes = [tree[1] for tree in trees]
    top = (
        np.array([0, strata, 1, len(trees)], np.int32),
        _around(np.array([each[0] for each in boxes])),
        np.array([0, shards], np.int32),
    )
    links_, boxes_, spans_ = (
        np.concatenate([[root], *(each[:1] for each in arrays), *(each[1:] for each in arrays)])
        for root, arrays in zip(top, (links, boxes, spans), strict=True)
    )
    return links_, boxes_, spans_


def _around(boxes: np.ndarray) -> np.ndarray:
    """Return the box of some cells together."""
    low, high, means = np.split(boxes[:, :-FACTS], 3, axis=1)
    facts, merged = boxes[:, -FACTS:].astype(np.float64), np.empty(FACTS)
    with np.errstate(all="ignore"):  # Cells may have no weight, or lie beyond float32.
        merged[LOG_MASS] = np.logaddexp2.reduce(facts[:, LOG_MASS])
        shares = np.nan_to_num(np.exp2(facts[:, LOG_MASS] - merged[LOG_MASS]))
        mean = shares @ means
        merged[SPREAD] = shares @ (facts[:, SPREAD] + np.square(means - mean).sum(axis=1))
        merged[[LOG_HEAVIEST, LOG_MEAN_WEIGHT, LONGEST]] = facts[:, [LOG_HEAVIEST, LOG_MEAN_WEIGHT, LONGEST]].max(
            axis=0
        )
        return np.concatenate([low.min(axis=0), high.max(axis=0), mean, merged], dtype=np.float32)


def places_of(links: np.ndarray, boxes: np.ndarray, sketches: np.ndarray) -> np.ndarray:
    """Return the START of the leaf that each query reaches by going to the nearest mean at every step."""
    return links[leaves_of(links, boxes, sketches, 2 * sketches.shape[1]), START]


@compiled
def _needed(
    bounder: Bounder,
    links: np.ndarray,
    boxes: np.ndarray,
    spans: np.ndarray,
    sketches: np.ndarray,
    states: np.ndarray,
    log_rate: float,
    needed: np.ndarray,
    met: np.ndarray,
) -> None:
    claims, needs, homes = np.zeros((WAYS, GROUP), np.float32), np.empty(2 * WAYS, np.float32), np.empty(WAYS, np.int32)
    width, waiting = sketches.shape[1], np.zeros(len(links), np.int32)
    for group in range(len(states)):
        members = (address(sketches, group * width * GROUP), address(states, group * STATE * GROUP))
        waiting[0], top = 0, 1
        while top:
            top -= 1
            cell = waiting[top]
            shard, first, count = spans[cell, 0], links[cell, CHILD], links[cell, CHILDREN]
            if spans[cell, 1] == shard + 1 and (needed[group, shard] or not count or log_rate < NOTHING):
                needed[group, shard] = True
                continue
            cells = (width, address(boxes, first * boxes.shape[1]), address(links, first * 4), count)
            invoke(bounder.measure, cells + members + (bounder.constants, bounder.peaks, claims, needs, homes))
            met[group] += count
            for i in range(count):
                waiting[top] = first + i
                top += needs[i] > log_rate
