from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dmrhbe.compute.memory import KEPT, LINE, workspace


def test_a_workspace_is_reused_by_its_own_thread_and_name_only():
    first = workspace("a", (5, 7), np.float64)
    assert first.ctypes.data % LINE == 0
    assert np.shares_memory(first, workspace("a", (9,), np.int32))
    assert not np.shares_memory(first, workspace("b", (5, 7), np.float64))
    with ThreadPoolExecutor(1) as pool:
        assert not np.shares_memory(first, pool.submit(workspace, "a", (5, 7), np.float64).result())


def test_a_huge_workspace_is_not_kept():
    assert not np.shares_memory(*(workspace("huge", (KEPT + 1,), np.uint8) for _ in range(2)))
