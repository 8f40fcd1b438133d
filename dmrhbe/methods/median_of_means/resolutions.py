"""Turn the paper's idealised schemes into resolutions that tables can serve, with P close to √w.

Every table concatenates copies of one base hash. D₊ and D₋ hash a point alike, so one table serves each resolution
(a, b): a copies of D₊ and then b of D₋. It stands for the paper's D_γ with t² ∝ a and (γt)² ∝ b.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from dmrhbe.compute.jit import compiled
from dmrhbe.methods.caps.collision import CapHash, FloatArray
from dmrhbe.methods.median_of_means.hash_tiles import CAPS, MAX_DEPTH, MIN_COSINE, ORDERS, THRESHOLD
from dmrhbe.methods.median_of_means.interpolation import interpolation_set, tangents

BASE = CapHash(THRESHOLD, CAPS)
TOWARD, AWAY = np.array(ORDERS).T  # These count the copies of D₊ and of D₋ in each resolution. Resolution 0 is uniform.
DEPTHS = TOWARD + AWAY
COSINES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 17))  # A design is fitted at these cosines.
MAX_LOG_RANGE = 40.0  # A design follows log √w only this far under its maximum.


def base_probability(cosine: FloatArray) -> FloatArray:
    """Return the collision probability of one D₊. It counts as 0 under MIN_COSINE, where no weight is given."""
    return np.where(cosine > MIN_COSINE, BASE.probability(cosine), 0)


def probabilities(cosine: FloatArray) -> FloatArray:
    """Return the collision probability of every resolution, of shape (resolutions, cosines)."""
    return base_probability(cosine) ** TOWARD[:, None] * base_probability(-cosine) ** AWAY[:, None]


PROBABILITIES = probabilities(COSINES)


@cache
def series(degree: int) -> tuple[float, ...]:
    """Return `base_probability` as a polynomial in 2 √((1 − cosine) / (1 − MIN_COSINE)) − 1, for the tile."""
    fit: Any = chebyshev.chebinterpolate(lambda x: BASE.probability(1 - (1 - MIN_COSINE) * ((x + 1) / 2) ** 2), degree)
    return tuple(chebyshev.cheb2poly(fit).tolist())


def candidates(log_kernel: FloatArray) -> NDArray[np.bool_]:
    """Tell which resolutions the paper's formulas call for, given log w at COSINES."""
    if not np.isfinite(log_kernel.max()):
        return DEPTHS == 0
    return _candidates(tuple(np.round(np.maximum((log_kernel - log_kernel.max()) / 2, -MAX_LOG_RANGE), 1)))


@lru_cache(maxsize=4096)
def _candidates(log_root: tuple[float, ...]) -> NDArray[np.bool_]:
    def phi(cosine: FloatArray) -> FloatArray:
        return np.interp(cosine, COSINES, log_root)

    ideal = tangents(phi, interpolation_set(phi, 0.5))
    # An idealised hash has log p(0) = −t² / 2, which gives the number of base hashes that a threshold is worth.
    copies = np.stack([ideal.toward, ideal.away], axis=1) ** 2 / (-2 * np.log(BASE.probability(0.0)))
    copies *= MAX_DEPTH / np.maximum(copies.sum(axis=1, keepdims=True), MAX_DEPTH)
    # The idealised probabilities are only a guide, so both neighbours of each count stay for `cover` to judge.
    orders = np.array(ORDERS)
    near = (np.abs(orders[:, None] - copies) < 1).all(axis=2).any(axis=1)
    # So do their prefixes, which take over where tables are too few or too small for the full length.
    return (orders[:, None] <= orders[near]).all(axis=2).any(axis=1) | (DEPTHS == 0)


@compiled
def cover(
    target: FloatArray, exact: FloatArray, price: FloatArray, opening: FloatArray, most: FloatArray, rates: FloatArray
) -> None:
    """Fill `rates`, each within `most`, so that Σ rate × `exact` probability reaches `target` at every cosine.

    It is greedy: the cosine with the most left to cover goes to the resolution that covers it most cheaply. A
    resolution costs its `price` for each unit of rate, and its `opening` once. Resolution 0 must have no limit.
    """
    rates[:] = 0
    short = target.copy()
    for _ in range(2 * len(price) + len(target)):
        worst, chosen, least = -1, 0, np.inf
        for g in range(len(target)):
            if short[g] > 0.1 * target[g] and (worst < 0 or short[g] > short[worst]):
                worst = g
        if worst < 0:
            break
        for t in range(len(price)):
            if rates[t] < most[t] and exact[t, worst] > 0:
                cost = short[worst] / exact[t, worst] * price[t] + (opening[t] if rates[t] == 0 else 0)
                if cost < least:
                    least, chosen = cost, t
        more = short[worst] / exact[chosen, worst]
        if more >= most[chosen] - rates[chosen]:
            more, rates[chosen] = most[chosen] - rates[chosen], most[chosen]
        else:
            rates[chosen] += more
        for g in range(len(target)):
            short[g] -= more * exact[chosen, g]


def scale_free_rates(log_kernel: FloatArray) -> FloatArray:
    """Return a rate for each resolution, such that the largest rate × p is close to √(w / max w) at COSINES.

    This is the paper's design for a kernel alone, which the notebook that explains the method draws.
    """
    target = np.exp(np.maximum((log_kernel - log_kernel.max()) / 2, -MAX_LOG_RANGE))
    # A resolution's price is its greatest overshoot, so each cosine goes to the one closest to √w there.
    price, rates = (PROBABILITIES / target).max(axis=1), np.zeros(len(ORDERS))
    cover(target, PROBABILITIES, price, np.zeros(len(ORDERS)), np.where(candidates(log_kernel), np.inf, 0), rates)
    rates[0] = max(rates[0], target.min())  # Every point needs a resolution that can draw it.
    return rates
