"""The roots of every shard's tree, by which a query chooses its shards."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute import routing
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.routing import LOWER, NEED, OWED
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.hashing.cells.tables import CellTables, roots_per_shard
from dmrhbe.hashing.cells.walk import NEVER, Scorer, rough_exp2
from dmrhbe.hashing.family import Request
from dmrhbe.hashing.kmeans import FARTHEST, framed
from dmrhbe.hashing.shard import frozen


class Outline(NamedTuple):
    roots: np.ndarray  # the first fan
    origin: np.ndarray
    scale: np.ndarray


class Atlas(NamedTuple):
    fans: np.ndarray  # each shard's roots in turn, `width` lanes a shard
    origin: np.ndarray
    width: int
    blocks: np.ndarray  # a shard
    roots: int  # in all

    @classmethod
    def of(cls, outlines: list[Outline]) -> Atlas:
        width, (_, origin, scale) = roots_per_shard(len(outlines)), outlines[0]
        d = len(origin)
        lanes = np.zeros((d + routing.FAN_ROWS, -(-len(outlines) * width // BLOCK) * BLOCK))
        lanes[d + routing.LOG_MASS] = -np.inf
        for number, outline in enumerate(outlines):
            own = lanes[:, number * width :][:, :width]
            own[:] = outline.roots[:, :width]
            # A shard's centres were rounded about its own origin.
            own[d + routing.REACH] += 1e-6 * np.linalg.norm(own[:d], axis=0)
            own[:d] = np.clip(own[:d] + ((outline.origin - origin) * scale)[:, None], -FARTHEST, FARTHEST)
        blocks = lanes[d + routing.BLOCKS, : len(outlines) * width].reshape(-1, width)
        fans = np.ascontiguousarray(lanes.reshape(len(lanes), -1, BLOCK).transpose(1, 0, 2), np.float32)
        return cls(fans, origin, width, blocks.sum(axis=1), int(np.count_nonzero(blocks)))

    def survey(self, queries: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """As (shards, queries), in log2: each shard's need, and a lower bound on its sum.

        The need is −inf only where a compact kernel cannot reach the shard.
        """
        scorer = Scorer.of(frozen(self.fans), request, *framed(queries, self.origin, request.summand.scale))
        needs, lower = (np.empty((len(self.blocks), len(queries)), np.float32) for _ in range(2))
        _survey(scorer, self.width, needs, lower)
        return needs, lower


def outline_of(tables: CellTables) -> Outline:
    return Outline(tables.fans[0].copy(), tables.origin, tables.scale)


@compiled
def _survey(scorer: Scorer, width: int, needs: np.ndarray, lower: np.ndarray) -> None:
    tile, fans, constants, settings, queries, norms = scorer
    d, ids = queries.shape[1], np.arange(len(fans)).astype(np.int32)
    scores = np.empty((len(fans), 3, BLOCK), np.float32)
    for query in range(len(queries)):
        settings[3] = norms[query]
        invoke(tile, (d, fans, ids, len(fans), address(queries, query * d), settings, constants, scores))
        for shard in range(len(needs)):
            fan, first = shard * width // BLOCK, shard * width % BLOCK
            top, bound, total, reached = np.float32(NEVER), np.float32(-np.inf), np.float32(0), np.float32(0)
            for lane in range(first, first + width):
                top, bound = max(top, scores[fan, NEED, lane]), max(bound, scores[fan, LOWER, lane])
                reached += scores[fan, OWED, lane]
            for lane in range(first, first + width):
                total += rough_exp2(scores[fan, NEED, lane] - top)
            needs[shard, query], lower[shard, query] = top + np.log2(total) if reached else -np.inf, bound
