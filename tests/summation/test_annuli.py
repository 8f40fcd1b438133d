import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmrhbe.summation.annuli import annulus_edges, annulus_of


@settings(derandomize=True, deadline=None)
@given(st.lists(st.one_of(st.just(0.0), st.floats(1e-30, 1e30)), min_size=1, max_size=60), st.integers(1, 12))
def test_annuli_are_few_ordered_and_never_empty(norms, most):
    edges = annulus_edges(norms, most)
    annulus = annulus_of(norms, edges)
    assert len(edges) < most
    assert set(annulus) == set(range(len(edges) + 1))
    assert np.all(np.diff(annulus[np.argsort(norms)]) >= 0)


@pytest.mark.parametrize("norms", [[], [0.0, 0.0], [3.0], 1 + 1e-7 * np.arange(9)])
def test_equal_norms_share_one_annulus(norms):
    assert len(annulus_edges(norms, 8)) == 0


def test_six_orders_of_magnitude_are_split_evenly_and_zeros_stand_apart():
    norms = np.r_[np.zeros(5), np.geomspace(1e-3, 1e3, 5000)]
    annulus = annulus_of(norms, annulus_edges(norms, 13))
    assert np.array_equal(annulus == 0, norms == 0)
    assert max(norms[annulus == a].max() / norms[annulus == a].min() for a in range(1, 13)) < 1.01 * 10**0.5


def test_a_gap_takes_no_annulus():
    norms = np.r_[np.linspace(1, 2, 100), 1e5]
    assert np.bincount(annulus_of(norms, annulus_edges(norms, 4))).max() < 50
