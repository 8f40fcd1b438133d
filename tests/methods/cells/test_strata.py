import numpy as np
import pytest
from numpy.testing import assert_allclose

from dmrhbe.compute.jit import compiled, invoke
from dmrhbe.methods.cells import strata
from dmrhbe.methods.cells.strata import LANES, QUEUE, QUEUE_DRAWS, WEIGHT


@compiled
def repeated(tile, size, draws, generators, times):
    places, queues = np.zeros((times, QUEUE_DRAWS), np.int32), np.zeros((times, QUEUE, QUEUE_DRAWS), np.float32)
    for i in range(times):
        invoke(tile, (7, size, draws, generators, np.ones(2, np.float32), places[i], queues[i]))
    return places[:, :draws] - 7, queues[:, WEIGHT, :draws]


@pytest.mark.parametrize("size, draws", [(1, 1), (64, 64), (64, 45), (50, 3), (100_003, 17), (2_000_000_011, 5)])
def test_every_point_is_drawn_with_the_chance_that_its_weight_claims(size, draws):
    generators = np.random.default_rng(0).integers(1, 2**32, LANES, np.uint32)
    places, weights = repeated(strata.draw(), size, draws, generators, 4000)
    assert (np.diff(places) > 0).all() and places.min() >= 0 and places.max() < size
    assert_allclose(weights.sum(axis=1), size, rtol=1e-6)
    bins = size if size < 100 else 20
    met = np.histogram(places, bins, (0, size), weights=weights.astype(float))[0]
    assert_allclose(met / 4000, size / bins, rtol=0.25)
