"""The candidates for certain outliers, of which equal rows share one sum. Their coordinates stay on the workers."""

from __future__ import annotations

from functools import partial

import numpy as np

from dmrhbe.accuracy.readout import LN2
from dmrhbe.graph.exchange import places_of
from dmrhbe.graph.shards import ShardSet
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.chance import fingerprints
from dmrhbe.summation.shard import Shard


class Candidates:
    """The rows that may be among the lowest, each with what is known of its log density."""

    def __init__(self, shards: ShardSet, summand: Summand) -> None:
        self.shards, self.summand = shards, summand
        self.rows, self.keys, self.weights = np.empty(0, np.int64), np.empty((0, 2), np.int64), np.empty(0)
        self.logs = np.empty(0)
        self.errors = np.empty(0)  # An entry is infinite while its log is only a lower bound.
        self.leaders = np.empty(0, np.int64)  # This is the place of each row's heaviest copy, which is summed for it.

    def add(self, rows: np.ndarray, log_bounds: np.ndarray) -> None:
        new = ~np.isin(rows, self.rows)
        # Only under a radial kernel is a row's own term its largest, so that its heaviest copy has the lowest density.
        keys, weights = _keys_and_weights(self.shards, rows[new], by_weight=not self.summand.radial)
        self.rows, self.keys = np.append(self.rows, rows[new]), np.vstack([self.keys, keys])
        self.weights, self.logs = np.append(self.weights, weights), np.append(self.logs, log_bounds[new])
        self.errors = np.append(self.errors, np.full(len(rows[new]), np.inf))
        order = np.lexsort((self.rows, self.errors, -self.weights, *self.keys.T))
        firsts = np.append(True, np.diff(self.keys[order], axis=0).any(axis=1))
        self.leaders = np.empty_like(order)
        self.leaders[order] = order[firsts][np.cumsum(firsts) - 1]
        self._follow()

    def unsummed(self, limit: float) -> np.ndarray:
        """Return the places of the leaders whose bounds are within the limit, lowest first."""
        leading = self.leaders == np.arange(len(self.leaders))
        return self._in_order(leading & (self.errors == np.inf) & (self.logs <= limit))

    def summed(self, limit: float) -> np.ndarray:
        """Return the places of the rows whose densities are known and within the limit, lowest first."""
        return self._in_order((self.errors < np.inf) & (self.logs <= limit))

    def raise_bounds(self, places: np.ndarray, log_bounds: np.ndarray) -> None:
        self.logs[places] = np.maximum(self.logs[places], log_bounds)

    def record(self, places: np.ndarray, logs: np.ndarray, error: float) -> None:
        self.logs[places], self.errors[places] = logs, error
        self._follow()

    def _in_order(self, chosen: np.ndarray) -> np.ndarray:
        places = np.flatnonzero(chosen)
        return places[np.lexsort((self.rows[places], self.logs[places]))]

    def _follow(self) -> None:
        """A lighter copy leaves out less weight than its leader, so its sum has that much more of their own term."""
        places = np.flatnonzero(self.errors[self.leaders] < np.inf)
        leaders = self.leaders[places]
        self.logs[places], self.errors[places] = self.logs[leaders], self.errors[leaders]
        lighter = places[self.weights[places] < self.weights[leaders]]
        if len(lighter):
            own, heaviest, mass = self.weights[lighter], self.weights[self.leaders[lighter]], self.shards.mass
            more = np.log(heaviest - own) + self.summand.term(np.zeros(1)) * LN2
            self.logs[lighter] = np.logaddexp(self.logs[lighter] + mass.log_without(heaviest), more) - mass.log_without(
                own
            )


def _keys_and_weights(shards: ShardSet, rows: np.ndarray, by_weight: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a key of two words for each of these distinct rows, and its weight.

    Equal points have equal keys. With `by_weight`, their weights must be equal too.
    """
    parts = shards.ask(partial(_in_shard, rows, by_weight))
    found, keys, weights = map(np.concatenate, zip(*parts, strict=True))
    places = places_of(rows, found)
    return keys[places], weights[places]


def _in_shard(rows: np.ndarray, by_weight: bool, shard: Shard) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    positions = np.flatnonzero(np.isin(shard.rows, rows))
    weights = np.ones(len(positions)) if shard.weights is None else shard.weights[positions]
    points = shard.points[positions]
    return shard.rows[positions], fingerprints(np.column_stack([points, weights]) if by_weight else points), weights
