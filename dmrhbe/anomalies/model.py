"""Fit the score to a table in a few passes on the workers. The client holds a sample, and one score for each row."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dmrhbe.anomalies.encoding import Categories, Census, Column, Encoder, Numbers
from dmrhbe.anomalies.metric import Metric
from dmrhbe.anomalies.passes import by_part, on_parts, take
from dmrhbe.anomalies.roles import Role, left_out, role_of
from dmrhbe.anomalies.score import Estimates, Known, Scorer, kernel_sums
from dmrhbe.errors import InputError
from dmrhbe.formats.columns import MARKER_ADVICE, quoted
from dmrhbe.formats.mixed import PART_ROWS, MixedTable
from dmrhbe.formats.spelling import Spelling
from dmrhbe.formats.suspects import Doubt
from dmrhbe.runtime.runner import Handle, Runner, itself

SURVEYED_ROWS = 16384  # So many rows give the columns their roles and medians.
SAMPLE_ROWS = (1024, 8192)  # Every row is scored against so many others, at least and at most,
EXACT_ROWS = 512  # and at least so many of the lowest against all.
STAGE_TERMS = 6e8  # Either stage takes more than its least as long as it stays under so many terms.
BORDER_ROWS = 256  # The scores of so many rows on each side of the threshold are kept, so no rounding moves them over.
KNOWN_MARGIN = 1.05  # Rounding a known row raises its least mean by under this factor.


class Block(NamedTuple):
    start: int
    rows: Handle[np.ndarray]


@dataclass(frozen=True, eq=False)
class Model:
    table: MixedTable
    roles: dict[str, Role]
    encoder: Encoder
    scorer: Scorer
    scores: np.ndarray
    offset: float  # The rows under this score are flagged.
    digests: list[float]  # Each part's coordinates must stay as they were.
    doubts: list[Doubt]

    @classmethod
    def fit(cls, runner: Runner, table: MixedTable, columns: Sequence[str] | None, flagged: int, seed: int) -> Model:
        """Flag about so many rows."""
        if (n := table.count) < 2:
            found = "1 sample" if n else "no rows"
            raise InputError(f"an anomaly is judged by the other rows, and {table.where} has {found}")
        roles, encoder, surveyed, doubts = _survey(runner, table, columns)
        metric = Metric.fit(coordinates(surveyed, encoder, table.spelling), encoder.numbers)
        blocks, digests = _blocks(runner, table, encoder, metric)
        size = n if n <= SAMPLE_ROWS[1] else int(np.clip(STAGE_TERMS / n, *SAMPLE_ROWS))
        sample = _rows(runner, blocks, n, np.sort(np.random.default_rng(seed).choice(n, size, replace=False)))
        scorer, scores = _scored(runner, blocks, Scorer(sample, n, metric), min(flagged, n - 1))
        offset = _threshold(scores, min(flagged, n - 1))
        # At this squared distance from all rows, the mean is under half of the threshold's.
        scorer = replace(scorer, novelty=2 * scorer.bandwidth**2 * math.exp(-offset))
        return cls(table, roles, encoder, scorer, scores, offset, digests, doubts)

    def lowest(self, count: int) -> np.ndarray:
        """Return the positions of so many rows, lowest first and then by position."""
        return _lowest(self.scores, count)


def coordinates(part: pa.Table, encoder: Encoder, spelling: Spelling) -> np.ndarray:
    return encoder.encode(part, spelling).rows


def digest(rows: np.ndarray) -> float:
    """A sum with irregular weights. Unlike a checksum, it moves only a little where two CPUs round differently."""
    across, down = (np.cos(np.arange(size) ** 2.0) for size in rows.shape[::-1])
    return float(np.einsum("ij,j->i", rows, across) @ down)


def _survey(
    runner: Runner, table: MixedTable, columns: Sequence[str] | None
) -> tuple[dict[str, Role], Encoder, pa.Table, list[Doubt]]:
    """One pass takes a sample, which no seed changes, and another counts what the useful columns hold."""
    n, spelling = table.count, table.spelling
    chosen = None if columns is None else table.find(columns)
    rows = np.sort(np.random.default_rng(0).choice(n, min(n, SURVEYED_ROWS), replace=False))
    sample = take(runner, table, rows, table.names)
    roles = {name: role_of(table, name, sample[name], name in (chosen or ())) for name in table.names}
    if unusable := chosen and left_out({name: roles[name] for name in chosen}):
        raise InputError(f"{table.where}: only numbers and categories can be compared, not {unusable}")
    drafts: list[Column] = [
        Categories(name) if roles[name] is Role.CATEGORY else Numbers.of(name, spelling.numbers(sample[name])[0])
        for name in dict.fromkeys(chosen or table.names)
        if roles[name].useful
    ]
    counted = runner.gather(on_parts(runner, table, _census, Encoder(tuple(drafts)), spelling, n))
    censuses = [Census.join(each) for each in zip(*counted, strict=True)]
    encoder = Encoder(tuple(draft.fitted(census, n) for draft, census in zip(drafts, censuses, strict=True)))
    omitted = "" if chosen else left_out(roles)
    if not encoder.edges[-1]:
        reasons = [f"left out {omitted}"] * bool(omitted) + [f"constant: {', '.join(map(quoted, encoder.names))}"]
        listed = "; ".join(reasons[: len(reasons) - (not drafts)])
        raise InputError(f"{table.where} has no usable column, of numbers or categories that vary ({listed})")
    advice = "to choose the columns yourself, "
    doubts = [Doubt(f"left out {omitted}", f"{advice}pass columns=", f"{advice}give --columns")] * bool(omitted)
    for draft, census in zip(drafts, censuses, strict=True):
        if isinstance(draft, Numbers) and census.words:
            count, word = census.words.total(), quoted(census.words.most_common(1)[0][0])
            fact = f"took cells of {quoted(draft.name)} that are no numbers as missing ({count:,}, such as {word})"
            doubts.append(Doubt(fact, **MARKER_ADVICE))
    return roles, encoder, sample, doubts


def _census(part: pa.Table, drafts: Encoder, spelling: Spelling, count: int) -> list[Census]:
    return [column.census(part[column.name], spelling, count) for column in drafts.columns]


def _blocks(runner: Runner, table: MixedTable, encoder: Encoder, metric: Metric) -> tuple[list[Block], list[float]]:
    """Put the rows on the workers, and return the parts' digests. Large parts are cut, to keep all threads busy."""
    step, blocks, digests = min(PART_ROWS, max(-(-table.count // 2), SAMPLE_ROWS[1])), [], []
    parts = on_parts(runner, table, coordinates, encoder, table.spelling)
    for start, part, rows in zip(table.starts.tolist(), table.parts, parts, strict=False):
        edges = np.linspace(0, part.size, max(1, round(part.size / step)) + 1, dtype=int).tolist()
        blocks += [
            Block(start + a, runner.submit(_in_metric, metric, rows, a, b)) for a, b in itertools.pairwise(edges)
        ]
        digests.append(runner.submit(digest, rows))
    # Waiting for the blocks too lets each part go as soon as it has been cut.
    del parts, rows
    return blocks, runner.gather([*digests, *(runner.submit(len, block.rows) for block in blocks)])[: len(digests)]


def _in_metric(metric: Metric, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return metric.applied(rows[start:stop])


def _rows(runner: Runner, blocks: list[Block], count: int, rows: np.ndarray) -> np.ndarray:
    """Return the coordinates of some rising rows."""
    places = by_part(np.array([*(block.start for block in blocks), count]), rows)
    return np.concatenate(runner.gather([runner.submit(np.take, blocks[i].rows, at, 0) for i, at in places.items()]))


def _scored(runner: Runner, blocks: list[Block], scorer: Scorer, flagged: int) -> tuple[Scorer, np.ndarray]:
    """Estimate every row, sum those exactly that may be the lowest, and return the scorer that knows them."""
    n, scores = scorer.count, np.empty(scorer.count)
    shared = runner.submit(itself, scorer)
    estimates = [runner.submit(Scorer.estimates, shared, block.rows) for block in blocks]
    _collect(runner, blocks, [runner.submit(operator.attrgetter("scores"), each) for each in estimates], scores)
    # Sampling errs by a few percent, and about so many rows lie that near the flagged ones.
    exact = 0 if scorer.whole else int(min(3 * flagged + EXACT_ROWS, max(STAGE_TERMS / n, EXACT_ROWS)))
    low = runner.gather([runner.submit(_least, each, exact) for each in estimates])
    rows = np.concatenate([block.start + places for block, (places, _) in zip(blocks, low, strict=True)])
    candidates = np.sort(rows[_lowest(np.concatenate([least for _, least in low]), exact)])
    if exact:
        scores[candidates] = _exact(runner, blocks, scorer, candidates)

    kept = np.union1d(candidates, _lowest(scores, flagged + BORDER_ROWS)[max(flagged - BORDER_ROWS, 0) :])
    points = _rows(runner, blocks, n, kept)
    # Of equal rows one is kept, and an exact one if there is any.
    order = np.argsort(~np.isin(kept, candidates), kind="stable")
    order = order[np.unique(points[order], axis=0, return_index=True)[1]]
    most = float(scorer.estimates(points).least.max())
    scorer = replace(scorer, known=Known(points[order], scores[kept[order]], max(most * KNOWN_MARGIN, 0)))
    shared = runner.submit(itself, scorer)
    final = [runner.submit(Scorer.corrected, shared, b.rows, each) for b, each in zip(blocks, estimates, strict=True)]
    _collect(runner, blocks, final, scores)
    return scorer, scores


def _exact(runner: Runner, blocks: list[Block], scorer: Scorer, rows: np.ndarray) -> np.ndarray:
    """Return the scores of some rising rows against all others. Equal rows are summed once."""
    points, firsts, copies = np.unique(_rows(runner, blocks, scorer.count, rows), True, True, axis=0)
    queries, stops = runner.submit(itself, points), [*(block.start for block in blocks[1:]), scorer.count]
    sums = []
    for block, stop in zip(blocks, stops, strict=True):
        own = np.where((block.start <= rows[firsts]) & (rows[firsts] < stop), rows[firsts] - block.start, -1)
        sums.append(runner.submit(kernel_sums, block.rows, queries, own, scorer.bandwidth))
    return np.log(sum(each[0] for each in runner.gather(sums)) / (scorer.count - 1))[copies.ravel()]


def _collect(runner: Runner, blocks: list[Block], handles: list[Handle[np.ndarray]], out: np.ndarray) -> None:
    for number, values in runner.as_completed(lambda: handles, pinned=False):
        out[blocks[number].start :][: len(values)] = values


def _least(estimates: Estimates, count: int) -> tuple[np.ndarray, np.ndarray]:
    places = _lowest(estimates.least, count)
    return places, estimates.least[places]


def _lowest(values: np.ndarray, count: int) -> np.ndarray:
    some = (
        np.flatnonzero(values <= np.partition(values, count)[count]) if count < len(values) else np.arange(len(values))
    )
    return some[np.argsort(values[some], kind="stable")[:count]]


def _threshold(scores: np.ndarray, flagged: int) -> float:
    """Return a score between those of two rows. Equal rows are all flagged or none, whichever is nearer."""
    last = np.partition(scores, flagged - 1)[flagged - 1]
    under, within = int((scores < last).sum()), int((scores <= last).sum())
    if within < len(scores) and within - flagged <= flagged - under:
        return float((last + scores.min(where=scores > last, initial=np.inf)) / 2)
    return float((last + scores.max(where=scores < last, initial=last - 1 / len(scores))) / 2)
