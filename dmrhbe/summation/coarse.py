"""Deal points out to balanced shards by coarse cell, so that the shard is the coarsest resolution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrhbe.summation.framing import framed
from dmrhbe.summation.precision import middle_of
from dmrhbe.summation.tree import grow, leaves_of

CELLS_PER_SHARD = 4  # A shard has at least so many coarse cells, so that most of its cuts can fall between two.
MAX_SHIFT = 0.08  # A cut may move by this share of a shard's size, to avoid splitting a cell.


def sample_size(shards: int) -> int:
    """Return how many random points `Coarse.fit` needs to balance so many shards."""
    return max(4096, 512 * shards)


def sample_by_piece(bounds: list[int], shards: int, seed: int) -> list[np.ndarray]:
    """Return such a sample, as positions in each piece of the rows. It does not depend on where they are cut."""
    count = bounds[-1]
    rows = np.sort(np.random.default_rng(seed).choice(count, min(count, sample_size(shards)), replace=False))
    pieces = np.split(rows, np.searchsorted(rows, bounds[1:-1]))
    return [piece - start for piece, start in zip(pieces, bounds[:-1], strict=True)]


@dataclass(frozen=True, eq=False)
class Coarse:
    """A tree whose leaves lie in a row on [0, 1), near ones together. Shards are intervals of it."""

    origin: np.ndarray
    scale: np.ndarray
    links: np.ndarray
    centres: np.ndarray
    begin: np.ndarray  # Each leaf has an interval, which begins here.
    length: np.ndarray
    cuts: np.ndarray  # (shards − 1,)

    @classmethod
    def fit(cls, sample: np.ndarray, scale: np.ndarray | None, shards: int) -> Coarse:
        """`scale` multiplies the columns before distances are taken."""
        origin, count = middle_of(sample), len(sample)
        if scale is None:
            scale = np.full(sample.shape[1], 1 / (np.median(np.abs(sample - origin).max(axis=1)) or 1.0))
        points = framed(sample, origin, scale)[0]
        tree = grow(points, count // (CELLS_PER_SHARD * shards))
        centres = np.array([points[tree.members(cell)].mean(axis=0) for cell in range(len(tree.links))])
        length = np.bincount(leaves_of(tree.links, centres, points), minlength=len(centres)) / count
        row = _bisected(tree.leaves, centres, length, shards)
        edges = np.concatenate([[0], np.cumsum(length[row])])
        begin = np.zeros(len(centres))
        begin[row] = edges[:-1]
        even = np.arange(1, shards) / shards
        snapped = edges[np.searchsorted((edges[1:] + edges[:-1]) / 2, even)]
        cuts = np.where(np.abs(snapped - even) * shards <= MAX_SHIFT, snapped, even)
        return cls(origin, scale, tree.links, centres, begin, length, cuts)

    def assign(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each point's shard. A cell that straddles a cut is shared out by row number."""
        shards, step = np.empty(len(points), np.int32), max(256, (1 << 19) // points.shape[1])
        for first in range(0, len(points), step):
            some = slice(first, first + step)
            leaf = leaves_of(self.links, self.centres, framed(points[some], self.origin, self.scale, reuse=True)[0])
            within = rows[some].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) * 2.0**-64
            shards[some] = np.searchsorted(self.cuts, self.begin[leaf] + within * self.length[leaf], side="right")
        return shards


def _bisected(cells: np.ndarray, centres: np.ndarray, length: np.ndarray, shards: int) -> np.ndarray:
    """Order the cells by halving them again and again across their widest direction."""
    if shards < 2 or len(cells) < 2:
        return cells
    spread = centres[cells] - centres[cells].mean(axis=0, dtype=np.float64)
    along = np.linalg.svd(spread, full_matrices=False)[0][:, 0]
    cells = cells[np.argsort(along, kind="stable")]
    passed = np.cumsum(length[cells])
    middle = int(np.abs(passed[:-1] - passed[-1] * (shards // 2) / shards).argmin()) + 1
    halves = (cells[:middle], shards // 2), (cells[middle:], shards - shards // 2)
    return np.concatenate([_bisected(half, centres, length, count) for half, count in halves])
