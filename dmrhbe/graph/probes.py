"""Some of a call's queries: summed exactly for the audit, and estimated on trial for the plan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.plan import Plan, Trial
from dmrhbe.accuracy.readout import LN2, Readout, Truth
from dmrhbe.graph.blocks import Block, Recipe, Sample
from dmrhbe.graph.broadcast import answer_block, in_one_task
from dmrhbe.graph.queries import Own, Queries
from dmrhbe.graph.streaming import Streamed, bytes_needed
from dmrhbe.graph.tables import Tables
from dmrhbe.methods.caps import Caps
from dmrhbe.methods.caps.escapes import escape_chances
from dmrhbe.methods.caps.panels import radii_of
from dmrhbe.methods.caps.planted import planted_terms
from dmrhbe.methods.caps.spectrum import Directions, Layout, Spectrum, spectrum_of
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family
from dmrhbe.runtime.runner import Handle
from dmrhbe.summation.chance import derive
from dmrhbe.summation.request import Request
from dmrhbe.summation.shard import Shard
from dmrhbe.summation.sums import Sums

LAID_OUT = 1024  # points that give caps their centre and their annuli


class Checked(NamedTuple):
    rows: np.ndarray
    truth: Truth


class Probes:
    """An `accuracy.plan.Testbed`. Of the queries that it sums exactly, some audit the plan and others may choose it."""

    def __init__(self, queries: Queries, count: int, request: Request, readout: Readout) -> None:
        self.queries, self.request, self.readout, self.evaluations = queries, request, readout, 0
        rng = np.random.default_rng(derive(request.seed, 0))
        numbers = rng.choice(queries.count, min(queries.count, 2 * count), replace=False)
        self._auditors, self._chosen = numbers[:count], numbers[-count:]
        self._trials, self._tables = 0, dict[tuple[Family, int], Tables]()
        self._groups: dict[int, Handle[Block]] = {}

    def shorten_audit(self, count: int) -> None:
        self._auditors = self._auditors[:count]

    @cached_property
    def audited(self) -> Checked:
        return self.exactly(self._auditors)

    @property
    def survey(self) -> Truth:
        return self.audited.truth

    @cached_property
    def truth(self) -> Truth:
        return self._exact(self._block).truth

    def tables(self, family: Family, attempt: int = 1) -> Tables:
        """With the digest of one attempt at the call."""
        if (family, attempt) not in self._tables:
            seed, self._tables = derive(self.request.seed, 3, attempt), {}
            self._tables[family, attempt] = (
                Streamed.hashed(self.queries, family, self.request)
                if isinstance(family, Caps)
                else Tables.of(self.queries.shards, family, self.queries.count, seed)
            )
        return self._tables[family, attempt]

    def exactly(self, numbers: np.ndarray) -> Checked:
        return self._exact(self.queries.pick(numbers))

    def trial(self, plan: Plan, which: np.ndarray) -> Truth:
        # Caps share out their tables instead.
        halves = np.array_split(which, 1 if isinstance(plan.family, Caps) else min(len(which), 2))
        return Truth.join(self._estimates([(plan, _recipe(self._block, half)) for half in halves]))

    def group_trials(self, groups: int, trials: Sequence[Trial]) -> list[Truth]:
        family = trials[0].plan.family
        if groups not in self._groups:
            self._groups[groups] = self.queries.some_groups(self.tables(family), groups, derive(self.request.seed, 4))
        block = self._groups[groups]
        return self._estimates([(plan, _recipe(block, Sample(share, 0.0, family.group))) for plan, share in trials])

    @cached_property
    def directions(self) -> Directions:
        runner = self.queries.shards.runner
        return runner.gather([runner.submit(_directions, self._block, self.request.summand.scale)])[0]

    @cached_property
    def layout(self) -> Layout:
        shards = self.queries.shards
        sample = np.concatenate(shards.ask(partial(_every, -(-sum(shards.sizes) // LAID_OUT))))
        return Layout.of(sample, self.request.summand)

    def spectrum(self) -> Spectrum:
        shards = self.queries.shards
        log_units = np.maximum(self.truth.log_norms, self.truth.log_floor) - self.readout.log_stretch
        places = list(enumerate(np.cumsum([0, *shards.sizes[:-1]]).tolist()))
        self.evaluations += len(log_units) * sum(shards.sizes)
        counted = partial(_spectrum, self.request, self.layout, log_units)
        return Spectrum.join(shards.ask(counted, places, [self._block] * len(places)))

    @property
    def log_sums(self) -> np.ndarray:
        log_units = np.maximum(self.truth.log_norms, self.truth.log_floor) - self.readout.log_stretch
        return (log_units + self.queries.shards.mass.log_total) / LN2

    @property
    def log_floor(self) -> float:
        return self.request.log_floor

    def planted_terms(self) -> np.ndarray:
        shards, summand = self.queries.shards, self.request.summand
        (radii,) = shards.runner.gather([shards.runner.submit(_radii, self._block, self.layout, summand.scale)])
        terms = planted_terms(summand, self.layout, radii, 0.0 if summand.radial else shards.largest_norm())
        return terms + max(shards.ask(_log_heaviest))

    def escapes(self, family: Caps, which: np.ndarray, slots: np.ndarray, limits: np.ndarray) -> np.ndarray:
        shards, numbers = self.queries.shards, np.unique(slots[slots >= 0])
        rows = np.where(slots < 0, -1, np.searchsorted(numbers, slots))
        measure = partial(_escapes, family, self.request.summand.scale, which, rows, limits)
        return shards.runner.gather([shards.runner.submit(measure, self._block, Own(shards, False).pick(numbers))])[0]

    def fits(self, family: Family) -> bool:
        shards = self.queries.shards
        if not isinstance(family, Caps):
            return family.name in shards.built or shards.fits(family)
        return bytes_needed(shards, family, self.queries.count, self.request.width) <= shards.room()

    @cached_property
    def _block(self) -> Handle[Block]:
        return self.queries.pick(self._chosen)

    def _exact(self, block: Handle[Block]) -> Checked:
        tables = Tables.of(self.queries.shards, Exact())
        (checked,) = self._run([(tables, Recipe(Block.join, lambda worker: [[block]]), self.request)])
        return checked

    def _estimates(self, trials: list[tuple[Plan, Recipe]]) -> list[Truth]:
        self._trials += 1
        request = replace(self.request, seed=derive(self.request.seed, 1, self._trials))
        work = [(self.tables(plan.family), recipe, plan.applied(request)) for plan, recipe in trials]
        return [each.truth for each in self._run(work)]

    def _run(self, work: list[tuple[Tables, Recipe, Request]]) -> list[Checked]:
        finish = partial(_checked, self.readout)

        def stage() -> list[Handle[list[Checked]]]:
            return [
                tables.trial(recipe, request, finish)
                if isinstance(tables, Streamed)
                else answer_block(tables, number, recipe, request, finish, in_one_task(tables, len(work)), True)[0]
                for number, (tables, recipe, request) in enumerate(work)
            ]

        results = [checked for (checked,) in self.queries.shards.runner.collect(stage)]
        self.evaluations += sum(int(each.truth.fields["evaluations"].sum()) for each in results)
        return results


def _directions(block: Block, scale: np.ndarray) -> Directions:
    return Directions.of(block.batch.points, scale)


def _radii(block: Block, layout: Layout, scale: np.ndarray) -> np.ndarray:
    return radii_of(block.batch.points, np.array(layout.centre), scale)


def _log_heaviest(shard: Shard) -> float:
    return shard.log_heaviest


def _every(step: int, shard: Shard) -> np.ndarray:
    return shard.points[::step].copy()


def _spectrum(
    request: Request, layout: Layout, log_units: np.ndarray, shard: Shard, place: tuple[int, int], block: Block
) -> Spectrum:
    (number, first), batch, log_sums = place, block.batch, (log_units + block.log_weight) / LN2
    return spectrum_of(shard, first, request, layout, batch.points, batch.own(number), log_sums)


def _escapes(
    family: Caps,
    scale: np.ndarray,
    which: np.ndarray,
    slots: np.ndarray,
    limits: np.ndarray,
    probes: Block,
    near: Block,
) -> np.ndarray:
    return escape_chances(family, scale, probes.batch.points[which], near.batch.points, slots, limits)


def _recipe(block: Handle[Block], which: np.ndarray | Sample) -> Recipe:
    return Recipe(_part, lambda worker: [block, which])


def _part(block: Block, which: np.ndarray | Sample) -> Block:
    return block[which(len(block)) if callable(which) else which]


def _checked(readout: Readout, number: int, block: Block, sums: Sums) -> Checked:
    return Checked(block.rows, readout.truth(sums, block.log_weight))
