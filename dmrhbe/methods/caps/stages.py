"""The tasks of `caps`: those that measure the probes for its plan, and its steps under the pattern of bands."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.accuracy.readout import LN2
from dmrhbe.compute.tiles import padded
from dmrhbe.graph.blocks import Block
from dmrhbe.graph.patterns.bands import Bands, BandSteps, bytes_needed
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.graph.sizes import sized
from dmrhbe.methods.caps.escapes import escape_chances
from dmrhbe.methods.caps.hashing import Hashing
from dmrhbe.methods.caps.keys import Keys, keys_of
from dmrhbe.methods.caps.panels import radii_of
from dmrhbe.methods.caps.planted import planted_terms
from dmrhbe.methods.caps.rare import rare_queries
from dmrhbe.methods.caps.spectrum import Layout, Spectrum, spectrum_of
from dmrhbe.methods.caps.sweep import sweep_tables
from dmrhbe.methods.protocol import Trials
from dmrhbe.runtime.budget import too_large
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Askers, Shard
from dmrhbe.summation.sums import Sums

LAYOUT_SAMPLE = 1024  # A sample of this many points gives the tables their centre and their annuli.

sized(Keys)


@dataclass(frozen=True)
class CapSteps(BandSteps):
    name = "caps"
    min_block_rows = 5000
    hashing: Hashing

    @property
    def max_parts(self) -> int:
        return self.hashing.design.tables // 2

    @property
    def redoes(self) -> bool:
        return not self.hashing.design.exact

    def key_bytes(self, vectors: int) -> int:
        design = self.hashing.design
        return vectors * padded(design.tables) * design.key_type.itemsize * (1 + design.two_sided)

    def keys(self, vectors: np.ndarray, names: np.ndarray, scale: np.ndarray) -> Keys:
        return keys_of(self.hashing, scale, vectors, names)

    def join_keys(self, parts: list[Keys]) -> Keys:
        return Keys.join(parts)

    def sweep(self, request: Request, askers: Askers, band: Shard, keys: Keys, part: int, parts: int) -> Sums:
        return sweep_tables(self.hashing, request, askers, band, keys, part, parts)

    def to_redo(self, total: Sums, request: Request) -> np.ndarray:
        return rare_queries(total, self.hashing.level, request.log_floor, self.hashing.seed)

    def completed(self, total: Sums, chosen: np.ndarray, redone: Sums) -> Sums:
        total = super().completed(total, chosen, redone)
        return replace(total, evaluations=total.evaluations + self.hashing.design.projections)


def stages(plan: Any, queries: Queries, request: Request, seed: int) -> Bands:
    steps, shards = CapSteps(plan.hashing), queries.shards
    if (need := bytes_needed(shards, steps, queries.count, request.width)) > shards.room():
        raise too_large("caps tables", need, shards.room(), "raise rtol, add workers or memory, or use method='cells'")
    return Bands(queries, steps, request.summand.scale)


def fits(hashing: Hashing, trials: Trials) -> bool:
    """Tell whether the workers have the memory for these tables."""
    queries = trials.queries
    return bytes_needed(queries.shards, CapSteps(hashing), queries.count, trials.request.width) <= queries.shards.room()


class Measurements:
    """The measurements of the probes that the workers take for a plan. All angles are about the points' centre."""

    def __init__(self, trials: Trials) -> None:
        self.trials, self.shards, self.summand = trials, trials.queries.shards, trials.request.summand
        sample = np.concatenate(self.shards.ask(partial(_every, -(-sum(self.shards.sizes) // LAYOUT_SAMPLE))))
        self.layout = Layout.of(sample, self.summand)
        # These are the probes' sums, or the floor where that is more, in the units of `Request.log_floor`.
        self.log_sums = (trials.log_units + self.shards.mass.log_total) / LN2

    def spectrum(self) -> Spectrum:
        trials, shards = self.trials, self.shards
        numbers, firsts = list(range(len(shards.sizes))), np.cumsum([0, *shards.sizes[:-1]]).tolist()
        trials.evaluations += len(trials.truth) * sum(shards.sizes)
        counted = partial(_spectrum, trials.request, self.layout, trials.log_units)
        return Spectrum.join(shards.ask(counted, numbers, firsts, [trials.probes] * len(numbers)))

    def planted_terms(self) -> np.ndarray:
        """Return `planted_terms` of the probes for a point that has the largest weight."""
        shards, summand = self.shards, self.summand
        (radii,) = shards.runner.gather(
            [shards.runner.submit(_radii, self.trials.probes, self.layout.centre, summand.scale)]
        )
        terms = planted_terms(summand, self.layout, radii, 0.0 if summand.radial else shards.largest_norm())
        return terms + max(shards.ask(_log_heaviest))

    def escapes(self, hashing: Hashing, which: np.ndarray, slots: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return `escape_chances` of these probes. Slots hold the numbers of points, as `Spectrum.picks` does."""
        runner, numbers = self.shards.runner, np.unique(slots[slots >= 0])
        rows = np.where(slots < 0, -1, np.searchsorted(numbers, slots))
        measure = partial(_escapes, hashing, self.summand.scale, which, rows, limits)
        return runner.gather([runner.submit(measure, self.trials.probes, Own(self.shards, False).pick(numbers))])[0]


def _every(step: int, shard: Shard) -> np.ndarray:
    return shard.points[::step].copy()


def _spectrum(
    request: Request, layout: Layout, log_units: np.ndarray, shard: Shard, number: int, first: int, block: Block
) -> Spectrum:
    batch, log_sums = block.batch, (log_units + block.log_weight) / LN2
    return spectrum_of(shard, first, request, layout, batch.points, batch.own(number), log_sums)


def _radii(block: Block, centre: tuple[float, ...], scale: np.ndarray) -> np.ndarray:
    return radii_of(block.batch.points, np.array(centre), scale)


def _log_heaviest(shard: Shard) -> float:
    return shard.log_heaviest


def _escapes(
    hashing: Hashing,
    scale: np.ndarray,
    which: np.ndarray,
    slots: np.ndarray,
    limits: np.ndarray,
    probes: Block,
    near: Block,
) -> np.ndarray:
    return escape_chances(hashing, scale, probes.batch.points[which], near.batch.points, slots, limits)
