"""The improved Sheather–Jones rule (Botev, Grotowski and Kroese, 2010), for one column.

The best bandwidth depends on the roughness of the density's second derivative. The best bandwidth for measuring that
depends on the third's, and so on. The rule is the bandwidth that gives itself back through such a chain.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, optimize

from dmrhbe.estimators.ties import Levels

BINS = 1 << 15  # of the histogram; where they are too coarse for the bandwidth, it zooms
DEEPEST = 7  # The chain of estimates starts at this derivative of the density.
RESOLVED = 8.0  # bins that a bandwidth must span for binning not to matter
APART = 50.0  # bandwidths, beyond which two values add nothing to a roughness
ZOOMS = 12  # each of which narrows the bins by a large factor


def sheather_jones(levels: Levels, count: float) -> float | None:
    """The Gaussian bandwidth for a column of `count` rows. None if the chain has no fixed point."""
    masses, gaps = levels.masses, levels.gaps
    if not len(gaps):
        return None
    count = levels.draws(count)
    # Rounded values are a row of spikes, for which the rule would choose no width at all.
    least = levels.step
    found = None
    for _ in range(ZOOMS):
        span = gaps.sum()
        width = 2 * span / BINS  # half the bins are margin, as the cosine transform reflects at the ends
        bins = (np.append(0, np.cumsum(gaps)) / width).astype(int) + BINS // 4
        root = _fixed_point(np.bincount(bins, masses / masses.sum(), BINS), count, max(least / width, 1.0))
        if root is None:
            break
        found = root * width
        # Far outliers and far-apart clusters leave few bins for the rest: close the gaps between them.
        gaps = np.minimum(gaps, APART * found)
        if root >= RESOLVED or gaps.sum() > span / 2:
            break
    return found


def _fixed_point(histogram: np.ndarray, count: float, least: float) -> float | None:
    """The narrowest bandwidth of `least` bins or more that the chain does not widen."""
    squares = np.square(np.pi * np.arange(1, BINS) / BINS)  # of the frequencies, in radians a bin
    power = np.square(fft.dct(histogram)[1:]) / (2 * BINS)

    def roughness(order: int, variance: float) -> float:
        """∫ (the derivative of this order)², of the histogram smoothed with this variance."""
        some = squares[: np.searchsorted(squares, 100 / variance) + 1]
        return max(float(np.sum(some**order * power[: len(some)] * np.exp(-some * variance))), 1e-290)

    def excess(bandwidth: float) -> float:
        rough = roughness(DEEPEST, bandwidth**2)
        for order in range(DEEPEST - 1, 1, -1):
            constant = (1 + 2 ** -(order + 0.5)) / 3 * math.prod(range(1, 2 * order, 2)) / math.sqrt(math.pi / 2)
            rough = roughness(order, (constant / count / rough) ** (2 / (3 + 2 * order)))
        return bandwidth - (2 * math.sqrt(math.pi) * count * rough) ** -0.2

    low = least
    if excess(low) >= 0:
        return low
    while (high := 1.3 * low) < BINS / 2:
        if excess(high) >= 0:
            return float(optimize.brentq(excess, low, high, rtol=1e-10))
        low = high
    return None
