"""Shards for a kernel-weighted mean. The workers find the values' mean and spread, and turn the values into scores."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dmrhbe.accuracy.means import EXTRA_ENTRIES, Scoring
from dmrhbe.formats.sources import Source
from dmrhbe.graph.mapped import Keep, callers_weights
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.survey import block_moments, pooled_moments
from dmrhbe.graph.values import cut_for_vectors, keeper_of_vectors, times_values, with_vectors
from dmrhbe.summation.shard import Shard


class _Summary(NamedTuple):
    moments: tuple[float, np.ndarray, np.ndarray]
    low: np.ndarray
    high: np.ndarray


def times_scores(shards: ShardSet, values: Source, worst_case: bool) -> tuple[ShardSet, Scoring]:
    vector_bytes = 8 * (values.shape[1] + EXTRA_ENTRIES)
    valued = times_values(cut_for_vectors(shards, vector_bytes), values)
    found = [each for each in valued.ask(partial(_summary, shards.mass.heaviest)) if each is not None]
    mean, deviations = pooled_moments([each.moments for each in found])
    low, high = np.min([each.low for each in found], axis=0), np.max([each.high for each in found], axis=0)
    scoring = Scoring(mean, float(np.hypot.reduce(deviations)), low, high, worst_case)
    scored = valued.each(partial(_scored, scoring, keeper_of_vectors(valued, vector_bytes)))
    return valued.with_vectors(scored, vector_bytes), scoring


def _values(shard: Shard) -> np.ndarray:
    """Undo `Shard.times`. A point of no weight gets 0."""
    assert shard.vectors is not None and shard.weights is not None
    weights = callers_weights(shard)
    norms = shard.weights if weights is None else shard.weights / np.where(weights > 0, weights, 1)
    return shard.vectors * norms[:, None]


def _summary(heaviest: float, shard: Shard) -> _Summary | None:
    weights = callers_weights(shard)
    shares = np.ones(len(shard)) if weights is None else weights / heaviest
    if not shares.any():
        return None
    values = _values(shard)[shares > 0]
    return _Summary(block_moments(values, shares[shares > 0]), values.min(axis=0), values.max(axis=0))


def _scored(scoring: Scoring, keep: Keep, shard: Shard) -> Shard:
    return with_vectors(Shard(shard.points, shard.rows, callers_weights(shard)), scoring.vectors(_values(shard)), keep)
