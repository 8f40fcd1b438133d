"""The rate of each resolution, for each query and annulus."""

from __future__ import annotations

import numpy as np

from dmrhbe.compute.jit import compiled
from dmrhbe.methods.median_of_means.geometry import View
from dmrhbe.methods.median_of_means.resolutions import PROBABILITIES, candidates, cover


def root_target(profile: np.ndarray, log_sum: np.ndarray) -> np.ndarray:
    """Return the chance P ∝ √w with which a point should be drawn, at each cosine.

    It is scaled to equal term / sum at the largest term, so it is at least that at every term. No term counts as larger
    than the sum.
    """
    with np.errstate(invalid="ignore"):
        relative = np.nan_to_num(np.minimum(profile - log_sum[:, None], 0), nan=-np.inf, neginf=-np.inf)
    return np.exp2((relative + relative.max(axis=1, keepdims=True)) / 2)


def usable(view: View, profile: np.ndarray) -> np.ndarray:
    """Tell which resolutions the paper's interpolation asks for, at the shortest, the median or the longest query."""
    some = np.argsort(view.norms, kind="stable")[[0, len(view) // 2, -1]]
    return np.any([candidates(profile[query] * np.log(2)) for query in some], axis=0)


def covering(target: np.ndarray, price: np.ndarray, opening: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Apply `cover` to each query's row of `target`, `opening` and `most`."""
    used, rates = np.flatnonzero(most.any(axis=0)), np.zeros(most.shape)
    rates[:, used] = _covering(target, PROBABILITIES[used], price[used], opening.take(used, 1), most.take(used, 1))
    return rates


@compiled
def _covering(
    target: np.ndarray, exact: np.ndarray, price: np.ndarray, opening: np.ndarray, most: np.ndarray
) -> np.ndarray:
    rates = np.empty(most.shape)
    for query in range(len(target)):
        cover(target[query], exact, price, opening[query], most[query], rates[query])
    return rates
