"""Measured chances that neighbours escape, against cases with a formula."""

import numpy as np
import pytest
from near_copies import unit

from dmrhbe.methods.caps.collision import collision_probability
from dmrhbe.methods.caps.design import Design, Resolution
from dmrhbe.methods.caps.escapes import escape_chances
from dmrhbe.methods.caps.hashing import Hashing

D, QUERIES, COSINE = 64, 32, 0.9
FAMILY = Hashing(0, Design((8,), (Resolution(1.0, 15, 2, 1, 10),)), (0.0,) * D)
ESCAPING = 1 - collision_probability(COSINE, 1.0, 15) ** 2


def tables_needed(distinct, chance):
    """Until over half of a query's 16 slots escape only with this chance, where they hold `distinct` points."""
    rng = np.random.default_rng(0)
    queries = unit(rng.standard_normal((QUERIES, D)))
    centres, noise = np.repeat(queries, distinct, axis=0), rng.standard_normal((QUERIES * distinct, D))
    noise = unit(noise - centres * np.einsum("ij,ij->i", noise, centres)[:, None])
    points = COSINE * centres + np.sqrt(1 - COSINE**2) * noise
    slots = np.arange(QUERIES)[:, None] * distinct + np.arange(16) % distinct
    (chances,) = escape_chances(FAMILY, np.ones(D), queries, points, slots, np.full((1, QUERIES), 8.0))
    return 1 + np.argmax(chances <= chance)


@pytest.mark.parametrize("chance", [1e-3, 1e-8])
def test_a_stack_of_duplicates_escapes_as_one_point(chance):
    assert 0.95 < tables_needed(1, chance) / (np.log(chance) / np.log(ESCAPING)) < 1.15


def test_distinct_neighbours_lie_between_a_stack_and_independent_points():
    independent = np.log(1e-8 / 11440) / np.log(ESCAPING**9)  # 9 of 16 escape, in so many ways
    assert 1.3 * independent < tables_needed(16, 1e-8) < 0.6 * tables_needed(1, 1e-8)
