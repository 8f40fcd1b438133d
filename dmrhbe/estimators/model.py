"""A probability density on the workers: points, weights and a smoothing. The estimators and the command share it."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dmrhbe.accuracy.readout import Readout
from dmrhbe.calls import Call
from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.formats.sources import Source, open_source
from dmrhbe.graph.shards import ShardSet
from dmrhbe.graph.survey import Survey, in_original_order
from dmrhbe.index import Index, build
from dmrhbe.kernels.summand import column_scale, summand_of
from dmrhbe.methods.scaled.plan import SCALED
from dmrhbe.methods.scaled.stages import scaled_queries, scaled_shards
from dmrhbe.options import Options

if TYPE_CHECKING:
    from distributed import Client

SMALL_JOB = 1 << 25  # The estimators sum up to so many pairs exactly in float64, in under a tenth of a second.
SKIPPED = 1e-6  # Skipped mirror images add at most this share to a density, so that its curve shows no steps.
OWN_SHARE = 0.25  # A row's own images are subtracted from estimates if they are at most this share of its sum.
CALL_SHARE = 0.75  # Each sum of a bounded density gets this share of rtol, which leaves room for the two above.
IMAGE_VALUES = 8 << 20  # The mirror images of one call have about so many coordinates.


class Density:
    """Z as `Index` has it, in the smoothing's metric, reflected at its bounds, and with a scale for each point.

    `estimate(...).log_value - smoothing.log_normaliser` is the log of the probability density.
    """

    def __init__(
        self,
        smoothing: Smoothing,
        points: Source,
        weights: Source | None = None,
        scales: np.ndarray | None = None,
        *,
        client: Client | None = None,
        shard_rows: int | None = None,
        seed: int = 0,
    ) -> None:
        self.smoothing, self.points, self.scales = smoothing, points, scales
        inside = points if smoothing.bounds is None else smoothing.bounds.enforced(points)
        embedded = smoothing.metric.embedded(inside)
        self._survey = Survey(embedded, weights, client)
        self._index = None
        if scales is None:
            self._index = build(embedded, smoothing.index_kernel, weights, client, shard_rows, seed)
        else:
            self._direct = scaled_shards(self._survey, smoothing.kernel, scales)

    @property
    def one_sum(self) -> bool:
        """Whether `estimate` is one call of the index, and so takes `out=`, `rows=` and `values=`."""
        return self.scales is None and self.smoothing.bounds is None

    @property
    def index(self) -> Index:
        """Of the embedded points, and unaware of bounds. It has no plans, so a call always gives the same result."""
        if self._index is None:
            raise InputError("a density with scales has no index: its sums are direct")
        return self._index.with_kernel(self.smoothing.index_kernel)

    def with_smoothing(self, smoothing: Smoothing) -> Density:
        """Another bandwidth on the same shards."""
        other = copy.copy(self)
        other.smoothing = smoothing
        vars(other).pop("_direct", None)
        return other

    def estimate(self, queries: Any = None, leave_one_out: bool = False, **options: Any) -> Estimate:
        """Z at the queries, or without them at every point. Takes the options of `Index.query`."""
        source = None if queries is None else self._opened(queries)
        if self.one_sum:
            if source is None:
                return self.index.all_pairs(leave_one_out, **options)
            return self.index.query(self.smoothing.metric.embedded(source), **options)
        call = Options(**options)
        if call.out is not None or call.guarantee != "audited":
            raise InputError(
                "a density with bounds or scales cannot be summed into a store or with a worst-case guarantee"
            )
        if self.scales is not None and call.method not in ("auto", "exact"):
            raise InputError(f"a density with scales is summed directly, not by the method {call.method!r}")
        if leave_one_out and np.count_nonzero(self._survey.weights) < 2:
            raise InputError("leave_one_out needs at least two points of positive weight")
        rows, positions = in_original_order(self.points if source is None else source)
        own = positions if leave_one_out else np.full(len(rows), -1)
        if self.smoothing.bounds is None:
            return self._summed_directly(self.smoothing.metric.embedded(open_source(rows)).read(), own, call)
        return self._reflected(rows, own, source is None, call)

    def close(self) -> None:
        """Free the workers' memory."""
        if self._index is not None:
            self._index.close()
        vars(self).pop("_direct", None)

    def _opened(self, queries: Any) -> Source:
        source = open_source(queries, name="queries", match=self.points.columns)
        if source.shape[1] != self.smoothing.d:
            raise InputError(f"queries have {source.shape[1]} columns, but the points have {self.smoothing.d}")
        return source

    @cached_property
    def _direct(self) -> ShardSet:
        return scaled_shards(self._survey, self.smoothing.kernel, self.scales)

    def _log_masses(self, own: np.ndarray) -> np.ndarray:
        """log Σa for each query, without its own row. Taking the heaviest away from the total would cancel."""
        weights = self._survey.weights
        top = weights.argmax()
        lighter = weights[:top].sum() + weights[top + 1 :].sum()
        return np.log(lighter + (weights[top] - np.where(own < 0, 0.0, weights[own])))

    def _summed_directly(self, rows: np.ndarray, own: np.ndarray, call: Options) -> Estimate:
        shards, kernel, call = self._direct, self.smoothing.kernel, replace(call, rtol=0.0 if call.exact else call.rtol)
        shards.runner.refresh()
        shards.retry()
        summand = summand_of(kernel, column_scale(kernel, self.smoothing.d), 0.0)
        found = Call(scaled_queries(shards, rows, own), summand, Readout(0.0), call, kernel, only=SCALED).run()
        logs = found.log_value + (shards.mass.log_total - self._log_masses(own))
        report = found.report | ({"method": "exact"} if call.exact else {})
        return _estimate(logs, found.relative_stderr, found.evaluations, report)

    def _reflected(self, rows: np.ndarray, own: np.ndarray, of_points: bool, call: Options) -> Estimate:
        """The unbounded sum at the queries, and then at those of their images that can matter beside it."""
        bounds = self.smoothing.bounds
        assert bounds is not None
        outside, rows = bounds.outside(rows).any(axis=1), np.clip(rows, bounds.low, bounds.high)
        each = replace(call, rtol=call.rtol * CALL_SHARE)
        if self.scales is not None:
            first = self._summed_directly(rows, own, each)
        elif of_points:
            first = self.index.all_pairs(bool(own[0] >= 0), **vars(each))
        else:
            first = self.index.query(rows, **vars(each))
        logs, evaluations = first.log_value.copy(), first.evaluations.copy()
        with np.errstate(divide="ignore"):
            log_variances = 2 * (logs + np.log(first.relative_stderr))
            for which, images in self._images(rows, np.where(outside, np.inf, logs), call):
                more, log_errors, spent = self._image_sums(rows, own, first.log_value, which, images, each)
                np.logaddexp.at(logs, which, more)
                np.logaddexp.at(log_variances, which, 2 * log_errors)
                np.add.at(evaluations, which, spent)
        logs[outside] = -np.inf
        stderr = np.exp(log_variances / 2 - np.where(logs > -np.inf, logs, np.inf))
        work = first.report["work"] | {"evaluations": int(evaluations.sum())}
        return _estimate(logs, stderr, evaluations, first.report | {"rtol": call.rtol, "work": work})

    def _images(self, rows: np.ndarray, logs: np.ndarray, call: Options) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Query numbers and their mirror images, in batches that are worth a call."""
        smoothing, scales = self.smoothing, np.ones(1) if self.scales is None else self.scales
        assert smoothing.bounds is not None
        share = 1e-15 if call.exact else min(call.rtol / 20, SKIPPED)
        # No term is wider than that of the largest scale, or taller than that of the smallest.
        log_least = logs + math.log(share) + smoothing.d * math.log(scales.min())
        batch = []
        for part in smoothing.bounds.images(rows, smoothing.widened(scales.max()).kernel, log_least):
            batch.append(part)
            if sum(images.size for _, images in batch) >= IMAGE_VALUES:
                yield _joined(batch)
                batch = []
        if batch:
            yield _joined(batch)

    def _image_sums(
        self, rows: np.ndarray, own: np.ndarray, logs: np.ndarray, which: np.ndarray, images: np.ndarray, call: Options
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At these images of `rows[which]`: log Z, the log of its standard error, and the evaluations."""
        own, kernel = own[which], self.smoothing.kernel
        if self.scales is not None:
            found = self._summed_directly(images, own, call)
            return found.log_value, np.full(len(own), -np.inf), found.evaluations
        found = self.index.query(images, **vars(call))
        sums, spent = found.log_value.copy(), found.evaluations.copy()
        log_errors = sums + np.log(found.relative_stderr)
        if own[0] < 0:
            return sums, log_errors, spent
        # The index counts a row at its own images. Subtract that where it is small, and else sum anew without it.
        squares = np.square((images - rows[which]) / kernel.bandwidths(self.smoothing.d)).sum(axis=1)
        log_masses = self._log_masses(own)
        log_own = np.log(self._survey.weights[own]) + kernel.log_profile(squares) - log_masses
        all_own = np.full(len(rows), -np.inf)
        np.logaddexp.at(all_own, which, log_own)
        sums += self._log_masses(np.array([-1])) - log_masses
        seen = sums > -np.inf
        sums[seen] += np.log1p(-np.exp(np.minimum(log_own[seen] - sums[seen], 0)))
        if (anew := (all_own > logs + math.log(OWN_SHARE))[which]).any():
            found = self._summed_directly(images[anew], own[anew], call)
            sums[anew], log_errors[anew], spent[anew] = found.log_value, -np.inf, spent[anew] + found.evaluations
        return sums, log_errors, spent


def _joined(batch: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    which, images = map(np.concatenate, zip(*batch, strict=True))
    return which, images


def _estimate(logs: np.ndarray, relative: np.ndarray, evaluations: np.ndarray, report: dict[str, Any]) -> Estimate:
    with np.errstate(over="ignore", divide="ignore"):
        value, stderr = np.exp(logs), np.exp(logs + np.log(relative))
    return Estimate(value, logs, relative, value < report["floor"], evaluations, report, stderr=stderr)
