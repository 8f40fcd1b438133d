"""Choose the bricks in which a grid is cheaper than the tree, within a limit of memory, and say whether a grid wins.

Costs are nanoseconds, as measured on two cores with AVX2. Only their ratios matter, and none bears on the error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrhbe.methods.grid.bricks import EDGE, Bricks, Census
from dmrhbe.methods.grid.splines import Splines

MOST_BYTES = 256 << 20  # of the bricks of one step of the convolution
STAGES = 5e6  # of a grid's tasks, or of a tree's, however small they are
PLACING = 20.0  # of a point or a query, apart from its nodes
TOUCHING = 0.2  # of one of those nodes
STORING = 6.0  # of a node in one step of the convolution, apart from its multiply-adds
FILTERING = 0.15  # of one of those
SORTING = 300.0  # of a point into the tree
WALKING = 1200.0  # of a point through the tree, apart from its terms
FINDING = 3000.0  # more, for a query that is no point
TERM = 0.5  # in the tree or in the exact sum
CALIBRATING = 7e7  # of the plan and the audit that sampling needs
DRAWS = 10.0  # that a sampled query takes, times rtol²
IN_REACH = 0.8  # of the three bricks around a query, along one column: the share that its query group sums in the tree


@dataclass(frozen=True, eq=False)
class Layout:
    """Points are spread in `steps[0]`. Filtering along axis k fills `steps[k + 1]`, and queries read the last."""

    splines: Splines
    sides: np.ndarray  # (d,) of a brick, in the caller's units
    steps: list[Bricks]
    cost: float  # of the whole job, with the queries that are expected to go to the tree
    unsampled: float  # what sampling would cost, apart from its draws
    demand: tuple[np.ndarray, np.ndarray]  # for some bricks: their queries, and the terms that the tree sums for one

    @classmethod
    def of(cls, census: Census, asked: Census | None, m: int, splines: Splines, sides: np.ndarray, room: int) -> Layout:
        """For m queries, of which `asked` counts a fair sample, or with None for all points. `room` is in bytes."""
        d, n, occupied = len(sides), census.points, Bricks.of(census.keys)
        each, walking = splines.nodes**d * (STORING + FILTERING * 3 * splines.nodes), WALKING + FINDING * bool(asked)
        most = min(room, MOST_BYTES) // (8 * splines.nodes**d)
        affordable = int(m * n * TERM / (d * each))  # more would cost more than the exact sum
        keys, queries, terms = _demand(census, occupied, asked, m, d, min(most, affordable))
        savings = queries * (walking + TERM * terms)
        order = np.argsort(-savings, kind="stable")
        keys, savings, queries, terms = keys[order], savings[order], queries[order], terms[order]
        elsewhere = max(m - queries.sum(), 0.0)

        def of_tree(count: int) -> float:
            """With only so many bricks served. Few queries are summed exactly instead."""
            left = queries[count:].sum() + elsewhere
            return float(min(left * n * TERM, STAGES + n * SORTING + savings[count:].sum() + elsewhere * walking))

        count = int(np.count_nonzero(savings > 2 * d * each))  # a brick at the rim needs its neighbours too
        if (len(keys) - count) * d * each + of_tree(len(keys)) <= of_tree(count):
            count = len(keys)
        while True:
            steps = _steps(Bricks.of(keys[:count]), occupied if census.complete else None, d)
            if (largest := max(step.size for step in steps)) <= most:
                break
            count = min(count * most // largest, count * 7 // 8)

        cost = _least_cost(n, m, splines.order, d) + sum(step.size for step in steps[:d]) * each + of_tree(count)
        return cls(splines, sides, steps, cost, CALIBRATING + n * SORTING + m * walking, (queries, terms))

    def wins(self, pairs: int, rtol: float) -> bool:
        """Over both the exact sum of so many pairs, and sampling to this error."""
        queries, terms = self.demand
        sampling = self.unsampled + TERM * queries @ np.minimum(terms, DRAWS / max(rtol**2, 1e-30))
        return bool(self.steps[-1].size and self.cost < min(sampling, pairs * TERM))


def may_win(n: int, m: int, splines: Splines, d: int) -> bool:
    """Whether the job is large enough that a census, even one in vain, costs little beside the exact sum."""
    return 2 * _least_cost(n, m, splines.order, d) < n * m * TERM


def tree_pays(n: int, sparse: float) -> bool:
    """For so many sparse queries, against summing them exactly."""
    return sparse * n * TERM > STAGES + n * SORTING + sparse * WALKING


def _least_cost(n: int, m: int, order: int, d: int) -> float:
    return STAGES + (n + m) * (PLACING + TOUCHING * order**d)


def _demand(
    census: Census, occupied: Bricks, asked: Census | None, m: int, d: int, most: int
) -> tuple[np.ndarray, ...]:
    """The bricks that may be worth serving, the queries to expect in each, and the terms that the tree sums for one."""
    keys = census.keys[:most]
    if asked is None:
        queries = census.counts[:most].astype(float)
    else:
        sampled, near = Bricks.of(asked.keys), Bricks.of(keys).widened(*range(d)).keys
        counts, held = (np.append(c.counts, 0)[b.find(near)] for c, b in ((asked, sampled), (census, occupied)))
        # Where the sample has none there may be some, most likely among the points.
        queries = m * (counts + (held > 0) * min(1, asked.points / max(len(keys), 1)) / 8) / asked.points
        kept = np.argsort(-queries, kind="stable")[:most]
        keys, queries = near[kept], queries[kept]
    inside = np.abs(keys).max(axis=1, initial=0) < EDGE - 2
    terms = IN_REACH**d * occupied.around(keys, census.counts, d)
    return keys[inside & (terms > 0)], queries[inside & (terms > 0)], terms[inside & (terms > 0)]


def _steps(served: Bricks, occupied: Bricks | None, d: int) -> list[Bricks]:
    """At each step, the bricks that both lead to a served one and can hold anything."""
    needed = [served]
    for axis in reversed(range(d)):
        needed.insert(0, needed[0].widened(axis))
    if occupied is None:
        return needed
    steps = [occupied.within(needed[0])]
    for axis in range(d):
        steps.append(needed[axis + 1].within(steps[-1].widened(axis)))
    return steps
