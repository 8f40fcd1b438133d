"""Sum over points that have their own bandwidths: each block of points keeps its leaves, and the queries visit all."""

from __future__ import annotations

import itertools
import math

import numpy as np

from dmrhbe.formats.sources import checked_rows
from dmrhbe.graph.survey import Survey
from dmrhbe.kernels import RadialKernel
from dmrhbe.methods.scaled.leaves import Leaf, leaves_of, log_sums
from dmrhbe.runtime.clients import runner_for
from dmrhbe.runtime.runner import Handle

BLOCK_VALUES = 1 << 20  # of points; with QUERIES, a task's bounds take under 70 MB
QUERIES = 2048  # a task


class DirectSum:
    """Rows are in the order in which they are stored."""

    def __init__(self, survey: Survey, kernel: RadialKernel, scales: np.ndarray | None) -> None:
        self.runner, self.kernel = runner_for(survey.client), kernel
        points, d = survey.points, survey.points.shape[1]
        scales = np.ones(points.shape[0]) if scales is None else scales
        self.blocks: list[Handle] = []
        for start, stop in itertools.pairwise(points.bounds(BLOCK_VALUES // d)):
            if survey.weights[start:stop].any():
                home, beside = len(self.blocks), np.column_stack([survey.weights[start:stop], scales[start:stop]])
                parts = [self.runner.part(part, home) for part in (points.part(start, stop), beside)]
                self.blocks.append(self.runner.submit(_leaves, *parts, start, kernel.bandwidths(d), home=home))
        self.runner.gather([self.runner.submit(len, block) for block in self.blocks])  # bad points fail here

    def log_sums(self, queries: np.ndarray, own: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """As `methods.direct.log_sums`, over all blocks."""
        runner, totals = self.runner, []
        runner.refresh()
        runner.retry(self.blocks)
        pieces = max(math.ceil(len(queries) / QUERIES), min(runner.threads, len(queries)))
        for number, which in enumerate(np.array_split(np.arange(len(queries)), pieces)):
            asked = (self.kernel, queries[which], own[which], tolerance)
            # A lone block is small, and is copied so that every worker has work.
            homes = range(len(self.blocks)) if len(self.blocks) > 1 else [number]
            parts = [runner.submit(log_sums, b, *asked, home=home) for b, home in zip(self.blocks, homes, strict=True)]
            totals.append(runner.submit(_total, parts))
        logs, evaluations = map(np.concatenate, zip(*runner.gather(totals), strict=True))
        return logs, evaluations


def _leaves(block: np.ndarray, beside: np.ndarray, start: int, widths: np.ndarray) -> list[Leaf]:
    points = checked_rows(block, start, "points", np.float64)
    return leaves_of(points, np.arange(start, start + len(points)), beside[:, 0], beside[:, 1], widths)


def _total(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    logs, evaluations = zip(*parts, strict=True)
    return np.logaddexp.reduce(logs), np.sum(evaluations, axis=0)
