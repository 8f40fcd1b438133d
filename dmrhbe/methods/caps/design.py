"""How much each query draws from each resolution of one annulus."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrhbe.compute.caps import CAPS
from dmrhbe.compute.jit import compiled
from dmrhbe.compute.tiles import BLOCK
from dmrhbe.methods.caps.buckets import REPLICATES
from dmrhbe.methods.caps.geometry import Annulus, View
from dmrhbe.methods.caps.resolutions import AWAY, COSINES, DEPTHS, PROBABILITIES, TOWARD, candidates, cover
from dmrhbe.methods.caps.tables import Forest

# Neighbours collide in the same tables. This is about the relative variance of one table that no draw can average out.
TABLE_NOISE = 1.13**DEPTHS - 1
UNIFORM_TRUST = 4.0  # uniform draws have no such noise, so the p² weights count their P this many times
SCANTEST = 0.25  # blocks expected of an annulus that hardly matters
EXACT_FROM = 0.5  # the share of an annulus past which its exact sum is cheaper than draws


class Design(NamedTuple):
    tables: np.ndarray  # (queries, resolutions) int64: how many tables to read
    share: np.ndarray  # (queries, resolutions): of each bucket
    exact: np.ndarray  # (queries,) bool: sum the annulus instead

    def rates(self, thinning: int) -> np.ndarray:
        """P / p: how often a point that always collides is drawn."""
        return self.tables * self.share / thinning


def root_target(profile: np.ndarray, log_sum: np.ndarray) -> np.ndarray:
    """P ∝ √w, scaled to reach term / sum at the largest term, and so at all. No term is larger than the sum."""
    with np.errstate(invalid="ignore"):
        relative = np.nan_to_num(np.minimum(profile - log_sum[:, None], 0), nan=-np.inf, neginf=-np.inf)
    return np.exp2((relative + relative.max(axis=1, keepdims=True)) / 2)


def usable(view: View, profile: np.ndarray) -> np.ndarray:
    """The resolutions that the paper's interpolation asks for, at the shortest, middle and longest query."""
    some = np.argsort(view.norms, kind="stable")[[0, len(view) // 2, -1]]
    return np.any([candidates(profile[query] * np.log(2)) for query in some], axis=0)


def covering(target: np.ndarray, price: np.ndarray, opening: np.ndarray, most: np.ndarray) -> np.ndarray:
    """`cover` for each query's row of `target`, `opening` and `most`."""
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


def design(
    view: View, annulus: Annulus, forest: Forest, log_sum: np.ndarray, strength: float, importance: np.ndarray
) -> Design:
    """For a relative variance of about 1 / `strength`, where this shard holds `importance` of each query's sum."""
    size, count, thinning = len(annulus.members), len(forest.rows), forest.thinning
    profile = view.profile(annulus, COSINES)
    shape = root_target(profile + _log_typical_weight(view, annulus), log_sum)
    # An annulus that can add little to the sum may be noisy.
    strength_here = strength * np.minimum(importance, size * shape.max(axis=1))
    needed = strength_here[:, None] * TABLE_NOISE
    # As the strength grows, ever shorter keys take over, down to none.
    allowed = usable(view, profile) & (forest.depth >= DEPTHS) & (needed <= count) & view.has_angles(annulus)[:, None]
    most = np.where(DEPTHS == 0, np.inf, allowed * count / thinning)
    points = size * annulus.crowding  # drawn at a rate of 1
    # Buckets are scattered in memory, and leave half a block empty.
    price = np.where(DEPTHS == 0, size, 2 * points + thinning * BLOCK)
    rates = covering(strength / 2 * shape, price, needed * (BLOCK + CAPS * DEPTHS / len(view.geometry.annuli)), most)

    tables = np.where(rates > 0, np.maximum(rates * thinning, needed), 0)
    # The points of one bucket are much alike, so every table must give a block to average anything.
    rates = np.maximum(rates, tables / np.maximum(points / BLOCK, thinning))
    # Uniform draws take over the bulk of the points, which would otherwise bring most of the tables' noise.
    bulk = (rates * annulus.crowding)[:, 1:].sum(axis=1) / UNIFORM_TRUST
    fewest = np.where(strength_here > SCANTEST, np.maximum(2 * strength_here, REPLICATES * BLOCK / 2), 0)
    rates[:, 0] = np.max([rates[:, 0], bulk, fewest / size], axis=0)
    exact = (rates * points).sum(axis=1) + REPLICATES * BLOCK >= EXACT_FROM * size
    rates[exact], tables[exact] = 0, 0
    return _rounded(rates, tables, forest, exact)


def pilot_design(view: View, annulus: Annulus, forest: Forest, points: np.ndarray) -> Design:
    """About this many points a query from all, and from its deepest bucket on each side where the kernel rises."""
    away, across, toward = view.profile(annulus, np.array([-0.9, 0, 0.9])).T[:, :, None]
    rising = ((forest.depth == TOWARD) & (toward > across + 1)) | ((forest.depth == AWAY) & (away > across + 1))
    allowed = (rising & (forest.depth == DEPTHS) & view.has_angles(annulus)[:, None]) | (DEPTHS == 0)
    rates = points[:, None] / (len(annulus.members) * annulus.crowding + 1e-9)
    rates = np.where(allowed, np.minimum(rates, len(forest.rows) / forest.thinning), 0)
    return _rounded(rates, rates * forest.thinning, forest, np.zeros(len(view), bool))


def _rounded(rates: np.ndarray, tables: np.ndarray, forest: Forest, exact: np.ndarray) -> Design:
    (count, entries), thinning = forest.rows.shape, forest.thinning
    blocks = -(-entries // BLOCK)
    # Every point needs a resolution that can draw it.
    rates[:, 0] = np.where(exact, 0, np.maximum(rates[:, 0], SCANTEST / (blocks * thinning)))
    tables[:, 0] = rates[:, 0] * thinning
    tables = np.minimum(np.ceil(tables / REPLICATES).astype(np.int64) * REPLICATES, count)
    share = np.minimum(rates * thinning / np.maximum(tables, 1), 1)
    # Whole blocks give each replicate as many uniform draws, which would otherwise pass for variance.
    several = share[:, 0] * blocks * REPLICATES >= 2
    share[several, 0] = np.ceil(share[several, 0] * blocks) / blocks
    return Design(tables, share, exact)


def _log_typical_weight(view: View, annulus: Annulus) -> float:
    """log2 of Σa² / Σa, the weight of the point that a typical part of the sum comes from."""
    if view.shard.weights is None:
        return 0.0
    weights = view.shard.weights[annulus.members]
    if weights.max() == 0:
        return -np.inf
    relative = weights / weights.max()
    return float(np.log2(weights.max()) + np.log2(np.square(relative).sum() / relative.sum()))
