"""The paper's bound on the second moment, computed from a scheme's exact probabilities. It holds for any data.

Resolution t reads whole buckets from lₜ tables of its own, and takes the share Wₜ = Pₜ² / Σ P² of a term f. Two points
meet the query in one table no more often than the rarer does, and 1 / max(p, p′) − 1 ≤ √((1/p − 1)(1/p′ − 1)). So

    Var ≤ Σₓ f² Σₜ Wₜ² / Pₜ + (Σₓ f r)²,    r² = Σₜ Wₜ² (1 / pₜ − 1) / lₜ.

Each factor is bounded over a narrow range of cosines, so nothing is lost between the points of a grid.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.methods.median_of_means.geometry import Annulus, View
from dmrhbe.methods.median_of_means.hash_tiles import MIN_COSINE
from dmrhbe.methods.median_of_means.resolutions import AWAY, BASE, TOWARD, base_probability

EDGES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 65))


def _product(toward: np.ndarray, away: np.ndarray) -> np.ndarray:
    return toward ** TOWARD[:, None] * away ** AWAY[:, None]


# These bound p over each range of cosines, as (resolutions, ranges). p₊ rises with the cosine, and p₋ falls.
LEAST = _product(base_probability(EDGES[:-1]), base_probability(-EDGES[1:]))
MOST = _product(base_probability(EDGES[1:]), base_probability(-EDGES[:-1]))
LEAST_USED = _product(*(BASE.probability(np.maximum(edge, MIN_COSINE)) for edge in (EDGES[:-1], -EDGES[1:])))


class Bound(NamedTuple):
    """One annulus adds at most its share of the sum × `single`, plus `pairs`, to the relative variance."""

    single: np.ndarray
    pairs: np.ndarray


def log_largest_terms(view: View, annulus: Annulus) -> np.ndarray:
    """Return log2 of the largest weighted term within each range of cosines, as (queries, ranges)."""
    low, high = view.arguments(annulus, EDGES)
    largest = view.summand.largest_term(np.minimum(low[:, :-1], low[:, 1:]), np.maximum(high[:, :-1], high[:, 1:]))
    return largest if view.shard.weights is None else largest + view.shard.log_weights[annulus.members].max()


def variance_bound(terms: np.ndarray, size: int, rates: np.ndarray, tables: np.ndarray, vector: bool = False) -> Bound:
    """Bound Var / max(sum, guess)², for `size` points whose terms are at most `terms` × guess.

    `terms` is (queries, ranges); `rates`, which is P / p, and `tables` are (queries, resolutions).
    """
    used = np.flatnonzero(rates.any(axis=0))
    least, most = (rates[:, used, None] * p[used] for p in (LEAST, MOST))
    single = (np.minimum(terms, 1) / least.max(axis=1)).max(axis=1)  # This uses Σ P³ / (Σ P²)² ≤ 1 / sup P.
    shares = most**2 / (most**2 + np.maximum((least**2).sum(axis=1, keepdims=True) - least**2, 0) + 1e-300)
    # Vectors may point apart, and then their mean takes nothing off the second moment.
    odds = 1 / LEAST_USED[used] - (used == 0 if vector else used >= 0)[:, None]
    r = np.sqrt((shares**2 * odds / np.maximum(tables[:, used, None], 1e-300)).sum(axis=1))
    # This is the paper's variational lemma: the terms add up to the sum, and there are only `size` of them.
    return Bound(single, np.minimum(r.max(axis=1), 2 * (np.minimum(size * terms, 1) * r).max(axis=1)) ** 2)
