"""Find how surely the tables must catch a near neighbour that none of the probes has.

A few hundred probes cannot show a kind of row that is one in a thousand. But a point's chance of colliding depends only
on its cosine and its annulus. So each probe is given a planted neighbour at every cosine, with the largest term that a
point there could have.
"""

from __future__ import annotations

import numpy as np

from dmrhbe.accuracy.promise import MAX_ESCAPE_CHANCE
from dmrhbe.kernels.summand import Summand
from dmrhbe.methods.caps.rare import RAMP_BITS, chance_of_exact
from dmrhbe.methods.caps.spectrum import COSINES, Layout

# Each pair is a factor by which a row is too low if it loses a planted neighbour, and the chance allowed for that. A
# kind of row that no audit meets is under 1% of the rows, so the second chance leaves 0.3 such misses in 2,000 rows.
ALLOWED_LOSSES = ((10, MAX_ESCAPE_CHANCE), (2, 0.015))


def planted_terms(summand: Summand, layout: Layout, radii: np.ndarray, largest_norm: float) -> np.ndarray:
    """Return log2 of the largest unweighted term from each cosine up to the next, laid out as a `Spectrum`.

    `radii` are those of the queries. `largest_norm` is that of the points, and serves a kernel of the inner product.
    """
    # A near copy has the radius of its query, which may lie outside those of the sampled points.
    least, most = min(layout.radii[0], radii.min()), max(layout.radii[1], radii.max())
    rims = [least, *layout.edges, most] if summand.radial else [0.0, *layout.edges, largest_norm]
    along, annuli = radii[:, None] * COSINES[:-1], []
    for inner, outer in zip(rims, rims[1:], strict=False):
        with np.errstate(over="ignore", invalid="ignore"):
            if summand.radial:
                across = radii[:, None] ** 2 - along**2
                low = across + (np.clip(along, inner, outer) - along) ** 2
                high = across + np.maximum(outer - along, along - inner) ** 2
            else:
                low, high = np.minimum(inner * along, outer * along), np.maximum(inner * along, outer * along)
        terms = summand.largest_term(np.minimum(low[:, :-1], low[:, 1:]), np.maximum(high[:, :-1], high[:, 1:]))
        annuli.append(np.pad(terms, ((0, 0), (0, 2)), constant_values=-np.inf))
    return np.hstack(annuli)


def required_chances(log_terms: np.ndarray, log_rests: np.ndarray, log_floor: float, level: float) -> np.ndarray:
    """Return the least chance of colliding that each column of `log_terms` needs.

    `log_rests` are the probes' sums without their near neighbours, and `level` is that of `rare`. All are in log2.
    """
    log_rests = np.maximum(log_rests, log_floor)[:, None]
    # A collision adds term / chance. That must not double a sum, unless the result is low enough to be summed exactly.
    with np.errstate(over="ignore", invalid="ignore"):
        required = np.nan_to_num(1 / (2 + np.exp2(np.maximum(log_rests, level - RAMP_BITS) - log_terms)))
    for factor, allowed in ALLOWED_LOSSES:
        # A loss leaves a row too low by this factor if the rest of its sum is under `log_left`. The row with just that
        # rest is the least likely to be summed exactly.
        log_left = log_terms - np.log2(factor - 1)
        unnoticed = (log_left > log_rests) * (1 - chance_of_exact(log_left, level))
        required = np.maximum(required, 1 - allowed / np.maximum(unnoticed, allowed))
    return required.max(axis=0)
