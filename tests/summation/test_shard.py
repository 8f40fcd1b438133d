import tracemalloc

import numpy as np
import pytest

from dmrhbe.summation.shard import rows_at


@pytest.mark.parametrize("offset", [0, 2])
def test_rows_are_taken_without_a_copy_of_the_matrix_at_any_address(offset):
    matrix = np.zeros(4_000_008, np.uint8)[offset:][:4_000_000].view(np.float32).reshape(-1, 100)
    matrix[:] = np.random.default_rng(0).random(matrix.shape)
    assert matrix.flags.aligned == (offset == 0)
    tracemalloc.start()
    rows = rows_at(matrix, np.array([7, 3, 9999]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(rows, matrix[[7, 3, 9999]])
    assert peak < matrix.nbytes / 10
