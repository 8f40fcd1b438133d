"""Why a row stands apart: each column's share of its squared distance from the mean of the rows most like it."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.spatial.distance import cdist

from dmrhbe.anomalies.encoding import Column, Encoded, Encoder, Numbers
from dmrhbe.anomalies.model import Model, coordinates, digest
from dmrhbe.anomalies.passes import on_part, take
from dmrhbe.anomalies.score import SMALL_TERMS
from dmrhbe.formats.spelling import Spelling
from dmrhbe.formats.unchanged import changed
from dmrhbe.runtime.runner import Runner

NEIGHBOURS = 10  # A row is compared with so many. They are not flagged, as its nearest may be anomalies like itself.
LEAST_WEIGHT = 0.01  # A difference that is usual among the neighbours counts this much.
DIGEST_ROUNDING = 4e-6  # Each coordinate may differ by so much from one CPU to another.
BATCH_ROWS = 2048  # So many rows are explained in one pass, which bounds the memory of their neighbours.


class Nearest(NamedTuple):
    """Each query's neighbours, nearest first."""

    positions: np.ndarray  # (queries, k)
    offsets: np.ndarray  # (queries, k, width): a neighbour's coordinates less the query's

    @classmethod
    def join(cls, parts: list[Nearest], k: int) -> Nearest:
        positions, offsets = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
        order = np.lexsort((positions, np.square(offsets, dtype=np.float64).sum(axis=2)))[:, :k]
        return cls(np.take_along_axis(positions, order, 1), np.take_along_axis(offsets, order[:, :, None], 1))


def nearest(runner: Runner, model: Model, queries: np.ndarray, k: int, under: float = -math.inf) -> Nearest:
    """Return the k nearest fitted rows whose scores are not `under` this, or all if there are fewer."""
    table, handles = model.table, []
    for number, (start, stop) in enumerate(itertools.pairwise(table.starts.tolist())):
        skipped = np.flatnonzero(model.scores[start:stop] < under)
        given = model.encoder, table.spelling, model.digests[number], start, skipped, queries, k
        handles.append(on_part(runner, table, number, _nearest_in_part, *given))
    found: list[Nearest] = []
    for _, more in runner.as_completed(lambda: handles, pinned=False):
        found = [Nearest.join([*found, more], k)]
    return found[0]


def batches(encoded: Encoded) -> list[Encoded]:
    spans = (slice(start, start + BATCH_ROWS) for start in range(0, len(encoded.rows), BATCH_ROWS))
    return [Encoded(encoded.rows[span], {k: each[span] for k, each in encoded.surprises.items()}) for span in spans]


@dataclass(frozen=True, eq=False)
class Explanation:
    shares: np.ndarray  # (rows, columns): each row adds up to 1
    usual: Nearest  # These are the nearest rows that are not flagged.

    @classmethod
    def of(cls, runner: Runner, model: Model, encoded: Encoded) -> Explanation:
        found = [_explained(runner, model, batch) for batch in batches(encoded)]
        shares, *usual = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        return cls(shares, Nearest(*usual))

    def typical(self, runner: Runner, model: Model) -> list[list[Any]]:
        """Return for each row and column the median of the usual neighbours, or their commonest category."""
        positions, spelling = self.usual.positions, model.table.spelling
        cells = take(runner, model.table, positions.ravel(), model.encoder.names)
        columns = [np.array(values_of(each, cells, spelling), object) for each in model.encoder.columns]
        return [[_typical(column[span].tolist()) for column in columns] for span in _runs(*positions.shape)]


class Comparison(NamedTuple):
    """One column of a row and of its usual neighbours, as offsets from the middle of those."""

    label: str
    own: float
    others: np.ndarray


def compared(runner: Runner, model: Model, cells: pa.Table, spelling: Spelling) -> list[Comparison]:
    """Compare a table's one row, column by column. The largest share comes first."""
    encoded, edges, lines = model.encoder.encode(cells, spelling), model.encoder.edges, []
    explanation, surprises = Explanation.of(runner, model, encoded), model.scorer.surprises(encoded)
    (shares,), (typical,) = explanation.shares, explanation.typical(runner, model)
    offsets = np.vstack([np.zeros(edges[-1]), explanation.usual.offsets[0]])
    offsets -= np.median(offsets[1:], axis=0)
    for k in np.argsort(-shares, kind="stable"):
        column, some = model.encoder.columns[k], offsets[:, edges[k] : edges[k + 1]]
        squares = np.square(some).sum(axis=1)
        squares[0] += surprises[k][0] if k in surprises else 0
        # A category has no direction, so it is drawn on the right.
        signs = np.where(some[:, 0] < 0, -1, 1) if isinstance(column, Numbers) and column.spread else 1
        own, *others = signs * np.sqrt(squares)
        value = value_text(values_of(column, cells, spelling)[0])
        label = f"{column.name:.32} {value:.32} ({value_text(typical[k]):.32})"
        lines.append(Comparison(label, own, np.array(others)))
    return lines


def values_of(column: Column, table: pa.Table, spelling: Spelling) -> list[Any]:
    """Return a column's cells as the detector reads them: numbers, truths or text, and None for a gap."""
    cells = table[column.name]
    if pa.types.is_boolean(cells.type):
        return list(cells.to_pylist())
    if isinstance(column, Numbers):
        return [None if np.isnan(value) else value for value in spelling.numbers(cells)[0].tolist()]
    words, codes = spelling.words(cells)
    return [None if code < 0 else words[code] for code in codes]


def value_text(value: Any) -> str:
    """Spell one of `values_of` for people. Small numbers keep four digits, and whole ones all."""
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return "missing" if value is None else str(value)


def by_column(encoder: Encoder, squares: np.ndarray) -> np.ndarray:
    """Add up the last axis over each column's coordinates."""
    return np.stack([squares[..., a:b].sum(axis=-1) for a, b in itertools.pairwise(encoder.edges)], axis=-1)


def _explained(runner: Runner, model: Model, encoded: Encoded) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    usual = nearest(runner, model, encoded.rows, NEIGHBOURS, model.offset)
    offsets = model.scorer.metric.applied(np.concatenate(usual.offsets)).reshape(usual.offsets.shape).astype(np.float64)
    apart, scatter = (by_column(model.encoder, each) for each in (offsets.mean(axis=1) ** 2, offsets.var(axis=1)))
    # A column in which the neighbours differ as much from each other explains nothing, unless all columns are so.
    squares = np.maximum(apart - scatter, LEAST_WEIGHT * apart)
    for column, surprises in model.scorer.surprises(encoded).items():
        squares[:, column] += surprises
    # A row among its own copies differs from no neighbour. What sets it apart, if anything, is its way from the centre.
    alike = squares.sum(axis=1) == 0
    squares[alike] = by_column(model.encoder, np.square(encoded.rows[alike], dtype=np.float64)) + 1e-30
    return squares / squares.sum(axis=1, keepdims=True), *usual


def _nearest_in_part(
    part: pa.Table,
    encoder: Encoder,
    spelling: Spelling,
    expected: float,
    start: int,
    skipped: np.ndarray,
    queries: np.ndarray,
    k: int,
) -> Nearest:
    points = coordinates(part, encoder, spelling)
    if abs(digest(points) - expected) > DIGEST_ROUNDING * np.sqrt(points.size):
        raise changed("the rows", start, start + len(points))
    places = np.delete(np.arange(len(points)), skipped)
    if len(places) * len(queries) <= SMALL_TERMS or len(places) <= k:
        squares = cdist(queries, points[places], "sqeuclidean")
        found = np.argpartition(squares, k, axis=1)[:, :k] if len(places) > k else np.argsort(squares, axis=1)
    else:
        from sklearn.neighbors import (
            NearestNeighbors,  # It takes a second to import, which a small table need not wait.
        )

        found = NearestNeighbors(n_neighbors=k, algorithm="brute").fit(points[places]).kneighbors(queries)[1]
    return Nearest(start + places[found], points[places[found]] - queries[:, None])


def _runs(count: int, length: int) -> list[slice]:
    return [slice(number * length, (number + 1) * length) for number in range(count)]


def _typical(values: list[Any]) -> Any:
    numbers = sorted(value for value in values if isinstance(value, float))
    return numbers[len(numbers) // 2] if 2 * len(numbers) > len(values) else Counter(values).most_common(1)[0][0]
