"""The roots of every shard's tree, by which a query chooses its shards."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dmrhbe.compute import routing, scores
from dmrhbe.compute.jit import address, compiled, invoke
from dmrhbe.compute.routing import PAIRS
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.cells.tables import CellTables, roots_per_shard
from dmrhbe.methods.cells.walk import Scorer, rough_exp2
from dmrhbe.methods.family import Request
from dmrhbe.methods.kmeans import FARTHEST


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
    log_weight: float  # log2 of about the mean weight

    @classmethod
    def of(cls, outlines: list[Outline]) -> Atlas:
        width, (_, origin, scale) = roots_per_shard(len(outlines)), outlines[0]
        d = len(origin)
        lanes = np.zeros((d + scores.FAN_ROWS, -(-len(outlines) * width // BLOCK) * BLOCK))
        lanes[d + scores.LOG_MASS] = -np.inf
        for number, outline in enumerate(outlines):
            own = lanes[:, number * width :][:, :width]
            own[:] = outline.roots[:, :width]
            # A shard's centres were rounded about its own origin.
            own[d + scores.REACH] += 1e-6 * np.linalg.norm(own[:d], axis=0)
            own[:d] = np.clip(own[:d] + ((outline.origin - origin) * scale)[:, None], -FARTHEST, FARTHEST)
        blocks = lanes[d + scores.BLOCKS, : len(outlines) * width].reshape(-1, width)
        fans = np.ascontiguousarray(lanes.reshape(len(lanes), -1, BLOCK).transpose(1, 0, 2), np.float32)
        log_weight = max(np.logaddexp2.reduce(lanes[d + scores.LOG_MASS]), -1e4) - np.log2(BLOCK * blocks.sum())
        return cls(fans, origin, width, blocks.sum(axis=1), int(np.count_nonzero(blocks)), log_weight)

    def survey(self, queries: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """As (shards, queries), in log2: each shard's need, and a lower bound on its sum.

        The need is −inf only where a compact kernel cannot reach the shard.
        """
        scorer = Scorer.of(partial(routing.needs, True), self.fans, self.origin, queries, request)
        needs, lower = (np.empty((len(self.blocks), len(queries)), np.float32) for _ in range(2))
        _survey(scorer, self.width, needs, lower)
        return needs, lower


def outline_of(tables: CellTables) -> Outline:
    return Outline(tables.fans[0].copy(), tables.origin, tables.scale)


@compiled
def _survey(scorer: Scorer, width: int, needs: np.ndarray, lower: np.ndarray) -> None:
    tile, fans, queries, states, constants = scorer
    fan_ids, query_ids = np.arange(len(fans)).astype(np.int32), np.arange(len(queries)).astype(np.int32)
    found = np.empty((2, PAIRS, BLOCK), np.float32)
    for begin in range(0, len(queries), PAIRS):
        n = min(PAIRS, len(queries) - begin)
        for shard in range(len(needs)):
            first = shard * width % BLOCK
            if first == 0:
                pairs = (address(fan_ids, shard * width // BLOCK), address(query_ids, begin))
                invoke(tile, (queries.shape[1], n) + pairs + (fans, queries, states, constants, found))
            for i in range(n):
                top, bound, total = found[0, i, first], found[1, i, first], np.float32(0)
                for lane in range(first, first + width):
                    top, bound = max(top, found[0, i, lane]), max(bound, found[1, i, lane])
                for lane in range(first, first + width):
                    total += rough_exp2(found[0, i, lane] - top)
                needs[shard, begin + i], lower[shard, begin + i] = top + np.log2(total), bound
