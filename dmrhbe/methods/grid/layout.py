"""Choose the bricks in which a grid is cheaper than the tree, within a limit of memory, and say whether a grid wins.

Costs are nanoseconds, as measured on two cores with AVX2. Only their ratios matter, and none bears on the error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmrhbe.methods.grid.bricks import MAX_KEY, Bricks, Census
from dmrhbe.methods.grid.splines import Splines

MAX_STEP_BYTES = 256 << 20  # The bricks of one step of the convolution may take this much memory.
MAX_KEPT_SHARE = 7 / 8  # A layout that is too large keeps at most this share of its bricks, so the search ends soon.
UNSEEN_QUERIES = 1 / 8  # An occupied brick counts as holding up to this many more of the sampled queries than it does.

TASKS_NS = 5e6  # The tasks of a grid, or of a tree, take this long however small they are.
PLACE_NS = 20.0  # This finds the brick and the spline weights of one point or query.
MULTIPLY_ADD_NS = 0.15  # This is one multiply-add on a node, in spreading, filtering or reading.
NODE_NS = 6.0  # This moves one node through one step of the convolution.
TREE_BUILD_NS = 300.0  # This sorts one point into the tree.
TREE_WALK_NS = 1200.0  # This takes one query through the tree, apart from its terms.
TREE_SEARCH_NS = 3000.0  # A query that is not one of the points takes this much longer, to find its place in the tree.
TERM_NS = 0.5  # This is one term, in the tree or in the exact sum.
CALIBRATION_NS = 7e7  # Sampling needs this long for its plan and its audit.
DRAWS_AT_UNIT_RTOL = 10.0  # A sampled query takes this many draws, divided by rtol².
TREE_REACH_SHARE = 0.8  # Along each column, the tree sums this share of the three bricks around a query.


@dataclass(frozen=True, eq=False)
class Layout:
    """The bricks in use at each step of the convolution.

    Points are spread in `steps[0]`. Filtering along axis k fills `steps[k + 1]`, and queries read the last step.
    """

    splines: Splines
    sides: np.ndarray  # These are a brick's d sides, in the caller's units.
    steps: list[Bricks]
    cost: float  # This is for the whole job, including the queries that are expected to go to the tree.
    unsampled: float  # Sampling would cost this much, apart from its draws.
    # These are the queries of some bricks, and the terms that the tree would sum for each.
    demand: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, census: Census, asked: Census | None, m: int, splines: Splines, sides: np.ndarray, room: int) -> Layout:
        """Lay out a grid for m queries, within `room` bytes.

        `asked` is the census of a fair sample of the queries, or None if the points are the queries.
        """
        d, n, occupied = len(sides), census.points, Bricks.of(census.keys)
        each = splines.nodes**d * (NODE_NS + MULTIPLY_ADD_NS * 3 * splines.nodes)
        walking = TREE_WALK_NS + TREE_SEARCH_NS * bool(asked)
        most = min(room, MAX_STEP_BYTES) // (np.dtype(np.float64).itemsize * splines.nodes**d)
        affordable = int(m * n * TERM_NS / (d * each))  # More bricks would cost more than the exact sum.
        keys, queries, terms = _demand(census, occupied, asked, m, d, min(most, affordable))
        savings = queries * (walking + TERM_NS * terms)
        order = np.argsort(-savings, kind="stable")
        keys, savings, queries, terms = keys[order], savings[order], queries[order], terms[order]
        elsewhere = max(m - queries.sum(), 0.0)

        def of_tree(count: int) -> float:
            """Return the cost of the queries beyond the first `count` bricks, by the tree or by the exact sum."""
            left = queries[count:].sum() + elsewhere
            by_tree = TASKS_NS + n * TREE_BUILD_NS + savings[count:].sum() + elsewhere * walking
            return float(min(left * n * TERM_NS, by_tree))

        # The factor of 2 allows for the neighbours that a brick at the rim needs.
        count = int(np.count_nonzero(savings > 2 * d * each))
        if (len(keys) - count) * d * each + of_tree(len(keys)) <= of_tree(count):
            count = len(keys)
        while True:
            steps = _steps(Bricks.of(keys[:count]), occupied if census.complete else None, d)
            if (largest := max(step.size for step in steps)) <= most:
                break
            count = min(count * most // largest, int(count * MAX_KEPT_SHARE))

        cost = _least_cost(n, m, splines.order, d) + sum(step.size for step in steps[:d]) * each + of_tree(count)
        return cls(splines, sides, steps, cost, CALIBRATION_NS + n * TREE_BUILD_NS + m * walking, (queries, terms))

    def wins(self, pairs: int, rtol: float) -> bool:
        """Tell whether the grid is cheaper than both the exact sum of so many pairs, and sampling to this error."""
        queries, terms = self.demand
        sampling = self.unsampled + TERM_NS * queries @ np.minimum(terms, DRAWS_AT_UNIT_RTOL / max(rtol**2, 1e-30))
        return bool(self.steps[-1].size and self.cost < min(sampling, pairs * TERM_NS))


def may_win(n: int, m: int, splines: Splines, d: int) -> bool:
    """Tell whether the job is so large that a census costs little beside the exact sum, even if no grid follows."""
    return 2 * _least_cost(n, m, splines.order, d) < n * m * TERM_NS


def tree_pays(n: int, sparse: float) -> bool:
    """Tell whether building a tree for this many sparse queries is cheaper than summing them exactly."""
    return sparse * n * TERM_NS > TASKS_NS + n * TREE_BUILD_NS + sparse * TREE_WALK_NS


def _least_cost(n: int, m: int, order: int, d: int) -> float:
    return TASKS_NS + (n + m) * (PLACE_NS + MULTIPLY_ADD_NS * order**d)


def _demand(
    census: Census, occupied: Bricks, asked: Census | None, m: int, d: int, most: int
) -> tuple[np.ndarray, ...]:
    """Return the bricks that may be worth serving, the queries expected in each, and the tree's terms for one query."""
    keys = census.keys[:most]
    if asked is None:
        queries = census.counts[:most].astype(float)
    else:
        sampled, near = Bricks.of(asked.keys), Bricks.of(keys).widened(*range(d)).keys
        counts, held = (np.append(c.counts, 0)[b.find(near)] for c, b in ((asked, sampled), (census, occupied)))
        # A brick without sampled queries may still have some, most likely if it holds points.
        queries = m * (counts + (held > 0) * min(1, asked.points / max(len(keys), 1)) * UNSEEN_QUERIES) / asked.points
        kept = np.argsort(-queries, kind="stable")[:most]
        keys, queries = near[kept], queries[kept]
    inside = np.abs(keys).max(axis=1, initial=0) < MAX_KEY - 2
    terms = TREE_REACH_SHARE**d * occupied.around(keys, census.counts, d)
    return keys[inside & (terms > 0)], queries[inside & (terms > 0)], terms[inside & (terms > 0)]


def _steps(served: Bricks, occupied: Bricks | None, d: int) -> list[Bricks]:
    """Return, for each step, the bricks that can hold any weight and that a served brick depends on."""
    needed = [served]
    for axis in reversed(range(d)):
        needed.insert(0, needed[0].widened(axis))
    if occupied is None:
        return needed
    steps = [occupied.within(needed[0])]
    for axis in range(d):
        steps.append(needed[axis + 1].within(steps[-1].widened(axis)))
    return steps
