import numpy as np
import pytest

import dmrhbe

POINTS = np.random.default_rng(0).normal(size=(4000, 8))


def test_tables_that_exceed_a_workers_limit_are_refused_before_they_are_built():
    index = dmrhbe.build(POINTS, dmrhbe.kernels.Gaussian(1.0))
    shards = index._shards
    shards.runner.refresh = lambda: None
    shards.runner.slots, shards.runner.memory, shards.runner.own_memory = [0], 2 * POINTS.nbytes, 0
    with pytest.raises(dmrhbe.InputError, match=r"caps tables need \S+ GB a worker, but \S+ GB are free: raise rtol"):
        index.query(POINTS[:50], method="caps")
    assert "caps" not in shards.built
    assert index.query(POINTS[:50], method="cells").report["method"] == "cells"
