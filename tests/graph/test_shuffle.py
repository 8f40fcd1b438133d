from functools import partial

import dask
import numpy as np
import pyarrow as pa
import pytest
from distributed import Client, get_task_stream, get_worker

from dmrhbe.graph.shuffle import shuffle

LIMIT = 1_500_000_000
NUMBERS = np.arange(6000)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": LIMIT, "set_as_default": False}
    with Client(**options, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        yield client


def settings(dask_worker):
    plugin = dask_worker.plugins["shuffle"]
    return plugin.memory_limiter_comms.limit + plugin.memory_limiter_disk.limit, pa.default_memory_pool().backend_name


def pieces(groups):
    return [dask.delayed(lambda some: (some, some % groups))(some) for some in np.split(NUMBERS, 4)]


@pytest.mark.parametrize("groups", [1, 5])
def test_a_group_is_unpacked_and_consumed_in_one_task_under_lowered_buffers(client, groups):
    def consume(look, number, parcels):
        return sorted(np.frombuffer(b"".join(parcels), NUMBERS.dtype).tolist()), look(get_worker())

    before = client.run(settings)
    with get_task_stream(client) as stream:
        found = shuffle(pieces(groups), groups, partial(consume, settings), client)
    assert [numbers for numbers, _ in found] == [NUMBERS[k::groups].tolist() for k in range(groups)]
    assert all(buffers <= LIMIT / 10 and pool == "system" for _, (buffers, pool) in found)
    names = [
        dask.utils.key_split(task["key"]) for task in sorted(stream.data, key=lambda t: t["startstops"][-1]["start"])
    ]
    assert groups == 1 or set(names[names.index("shuffle-barrier") + 1 :]) <= {"consume", "list"}
    assert client.run(settings) == before


def test_a_failed_shuffle_leaves_the_workers_as_they_were(client):
    before = client.run(settings)
    with pytest.raises(ZeroDivisionError):
        shuffle(pieces(3), 3, lambda number, parcels: 1 // number, client)
    assert client.run(settings) == before
