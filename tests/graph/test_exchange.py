from dataclasses import dataclass

import numpy as np
import pytest

from dmrhbe.graph.exchange import exchange


@dataclass
class Letters:
    to: np.ndarray
    number: np.ndarray

    def only(self, wanted):
        return Letters(self.to[wanted[self.to]], self.number[wanted[self.to]])

    @classmethod
    def join(cls, parcels):
        return cls(np.concatenate([p.to for p in parcels]), np.concatenate([p.number for p in parcels]))


@pytest.mark.parametrize("workers", [1, 2, 7, 13, 100, 200])
def test_every_row_arrives_once_in_few_tasks(workers):
    rng, tasks = np.random.default_rng(workers), []
    homes, to = rng.integers(workers, size=3 * workers), rng.integers(3 * workers, size=(workers, 50))
    numbers = np.arange(to.size).reshape(to.shape)

    def submit(function, *args, home):
        tasks.append(home)
        return function(*args)

    inboxes = exchange(submit, [(Letters(to[i], numbers[i]), i) for i in range(workers)], homes.tolist())
    for worker in set(homes.tolist()):
        arrived = Letters.join(inboxes[worker]).only(homes == worker)
        assert sorted(arrived.number) == numbers[homes[to] == worker].tolist()
    assert len(tasks) <= 22 * workers


@pytest.mark.parametrize(("pieces", "shards"), [(1, 5), (30, 30), (170, 150), (7, 40)])
def test_shards_get_only_their_own_rows_and_in_order(pieces, shards):
    to = np.random.default_rng(shards).integers(shards, size=(pieces, 50))
    numbers = np.arange(to.size).reshape(to.shape)
    parcels = [(Letters(to[i], numbers[i]), i * shards // pieces) for i in range(pieces)]
    inboxes = exchange(lambda function, *args, home: function(*args), parcels, range(shards), [0] * shards)
    for shard in range(shards):
        assert Letters.join(inboxes[shard]).number.tolist() == numbers[to == shard].tolist()
