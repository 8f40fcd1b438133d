import numpy as np
from scipy import stats

from dmrhbe.summation.chance import derive, mix, uniform


def test_numbers_are_uniform_and_unrelated_between_counters_and_seeds():
    first, second = (np.array([uniform(derive(seed), i) for i in range(20_000)]) for seed in (0, 1))
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef([first[1:], first[:-1], second[1:]]) - np.eye(3)).max() < 4 / np.sqrt(20_000)


def test_mix_is_splitmix64():
    assert mix(0, 0) == 0xE220A8397B1DCDAF >> 1


def test_seeds_differ_with_the_order_and_count_of_numbers():
    assert len({derive(1), derive(1, 0), derive(0, 1), derive(1, 0, 0), derive(2**70)}) == 5
