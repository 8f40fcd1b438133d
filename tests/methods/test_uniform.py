"""The uniform method, with the exact one as its limit."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dmrhbe import kernels
from dmrhbe.graph.blocks import Held
from dmrhbe.graph.patterns.local import answer
from dmrhbe.graph.steps import Site
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.exact.stages import ExactSteps
from dmrhbe.methods.uniform import stages
from dmrhbe.methods.uniform.stages import UniformSteps
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Batch, Shard
from dmrhbe.summation.sums import VARIANCE

KERNEL, SIZES = kernels.Gaussian(1.0), (9001, 3, 2500)
rng = np.random.default_rng(0)
POINTS = np.sort(rng.normal(size=(sum(SIZES), 3)), axis=0)  # so that the shards differ
WEIGHTS = rng.gamma(2, size=len(POINTS))
OWN = SIZES[0] + 1
WEIGHTS[OWN] = 500
TRUTH = oracle.density(KERNEL, POINTS, POINTS[[OWN]], WEIGHTS, [OWN])[0] * (WEIGHTS.sum() - WEIGHTS[OWN])


def repeated(steps, count, effort, log_floor=-np.inf):
    """One query, which leaves out a heavy point, `count` times in one batch."""
    scale, rows = column_scale(KERNEL, 3), np.split(np.arange(len(POINTS)), np.cumsum(SIZES)[:-1])
    shards = [Shard(POINTS[some], some, WEIGHTS[some]) for some in rows]
    tables = [steps.build(shard, Site(i, SIZES, True, scale, i)) for i, shard in enumerate(shards)]
    digest = steps.join([steps.digest(*pair) for pair in zip(shards, tables, strict=True)])
    batch = Batch(POINTS[[OWN] * count], np.ones(count, np.int32), np.ones(count, np.int32))
    request = Request(summand_of(KERNEL, scale, 0), 0.1, log_floor, 1e-3, effort, 0)
    return answer(steps, list(map(Held, range(3), shards, tables)), digest, batch, request)


def test_it_is_unbiased_and_reports_its_variance():
    sums = repeated(UniformSteps(), 4000, 1.0)
    found = np.exp2(sums.log2())
    assert abs(found.mean() - TRUTH) < 4 * found.std() / np.sqrt(len(found)) < 0.01 * TRUTH
    assert np.exp2(sums.log2(VARIANCE)).mean() == pytest.approx(found.var(), rel=0.35)


def test_the_variance_falls_as_the_effort_grows():
    low, high = (np.exp2(repeated(UniformSteps(), 1000, effort).log2()).var() for effort in (1.0, 8.0))
    assert high < low / 4


def test_a_query_far_under_the_floor_draws_less():
    plain, floored = (repeated(UniformSteps(), 100, 8.0, floor) for floor in (-np.inf, np.log2(100 * TRUTH)))
    assert floored.evaluations.mean() < 0.8 * plain.evaluations.mean()


@pytest.mark.parametrize("steps", [UniformSteps(), ExactSteps()], ids=["uniform", "exact"])
def test_unbounded_effort_is_exact(steps):
    sums = repeated(steps, 3, 1e30)
    assert_allclose(np.exp2(sums.log2()), TRUTH, rtol=1e-5)
    assert_array_equal(sums.relative_variance(), 0)


def test_a_batch_too_large_for_one_pass_draws_the_same(monkeypatch):
    whole = repeated(UniformSteps(), 50, 4.0)
    monkeypatch.setattr(stages, "ROOM", 7)
    pieces = repeated(UniformSteps(), 50, 4.0)
    assert_allclose(pieces.log2(), whole.log2(), atol=1e-5)
    assert_array_equal(pieces.evaluations, whole.evaluations)
