"""The grid without Dask and without the tree: what it answers is within rtol, and it answers what it should."""

import numpy as np
import oracle
import pytest

from dmrhbe.kernels import Gaussian
from dmrhbe.methods.grid import bricks, layout
from dmrhbe.methods.grid.bricks import Census
from dmrhbe.methods.grid.field import Field, Spread
from dmrhbe.methods.grid.layout import Layout
from dmrhbe.methods.grid.splines import BRICK_BANDWIDTHS, splines_for

MANY = 10**12  # queries that a layout is told of, so that it serves every brick that it has room for


def field_of(points, widths, rtol, weights=None, room=1 << 30):
    """From two shards."""
    sides, halves = BRICK_BANDWIDTHS * np.broadcast_to(widths, points.shape[1]), (slice(0, None, 2), slice(1, None, 2))
    census = Census.join([Census.of(points[half], sides) for half in halves], len(sides))
    near = points + np.random.default_rng(0).uniform(-1, 1, (max(1, 2000 // len(points)), *points.shape)) * sides
    asked = Census.of(np.concatenate([points, *near]), sides)
    chosen = Layout.of(census, asked, MANY, splines_for(rtol, len(sides)), sides, room)
    shares = np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum()
    return Field.of(
        Spread.join([Spread.of(points[half], shares[half], chosen) for half in halves]), chosen, len(points)
    )


def answered(field, points, queries, widths, rtol, weights=None):
    """Which queries the grid answers, having checked those."""
    sums = field.sums(queries)
    truth = oracle.density(Gaussian(widths), points, queries[sums > 0], weights)
    assert np.abs(sums[sums > 0] / truth - 1).max(initial=0) <= rtol
    return sums > 0


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("rtol", [0.5, 1e-3, 1e-6])
def test_the_bound_holds_around_one_point_where_no_errors_cancel(d, rtol):
    rng, widths = np.random.default_rng(d), np.array([0.3, 2.0, 50.0])[:d]
    for point in rng.uniform(-8, 8, (2, 1, d)) * widths:
        directions, distances = rng.normal(size=(1500, d)), rng.uniform(0, 10, 1500)
        queries = point + directions * (distances / np.linalg.norm(directions, axis=1))[:, None] * widths
        served = answered(field_of(point, widths, rtol), point, queries, widths, rtol)
        assert served[distances < 5].all() and not served[distances > 8].any()


def test_a_heavy_point_leaves_its_light_neighbours_to_the_tree():
    points = np.random.default_rng(0).uniform(0, 40, (300, 2))
    weights = np.append(1e18, np.arange(299) % 3)
    served = answered(field_of(points, 1.0, 1e-3, weights), points, points, 1.0, 1e-3, weights)
    assert served[0] and not served[np.linalg.norm(points - points[0], axis=1) > 8].any()


def test_a_row_that_is_alone_is_not_answered_by_what_is_left_of_its_own_term():
    points = np.cumsum(np.linspace(0, 9, 200))[:, None]
    sums = 200 * field_of(points, 1.0, 1e-3).sums(points, np.full(200, 1 / 200))
    truth = 199 * oracle.density(Gaussian(1.0), points, points, own=np.arange(200))
    assert sums[sums > 0] == pytest.approx(truth[sums > 0], rel=1e-3, abs=0)
    assert sums[truth > 1e-2].all() and not sums[truth < 1e-6].any()


def test_far_clusters_get_their_own_bricks_and_lose_no_digits():
    centres = np.array([[0, 0], [3e11, -7e10], [1e15, 0], [-1e300, 1e150]]).repeat(100, axis=0)
    points = centres + np.random.default_rng(0).normal(size=centres.shape)
    field = field_of(points, 0.37, 1e-6)
    with np.errstate(over="ignore"):
        assert answered(field, points, points, 0.37, 1e-6).tolist() == [True] * 200 + [False] * 200
    assert len(field.nodes) < 50


@pytest.mark.parametrize("counted", [1 << 16, 500])
def test_scattered_points_stay_within_the_room_and_the_densest_are_served(counted, monkeypatch):
    monkeypatch.setattr(bricks, "MAX_CENSUS_BRICKS", {2: counted})
    monkeypatch.setattr(bricks, "RUN_ROWS", 700)
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.normal(size=(500, 2)), rng.uniform(-1000, 1000, (5000, 2))]).astype(np.float32)
    field = field_of(points, 1.0, 1e-3, room=1 << 20)
    assert max(step.size for step in field.layout.steps) * field.nodes[0].nbytes <= 1 << 20
    served = answered(field, points, points, 1.0, 1e-3)
    assert served[:500].all() and served[500:].mean() < 0.1


def test_with_no_room_everything_goes_to_the_tree(monkeypatch):
    monkeypatch.setattr(layout, "MAX_STEP_BYTES", 0)
    points = np.random.default_rng(0).normal(size=(50, 3))
    assert not field_of(points, 1.0, 1e-3).sums(points).any()
