"""Round queries to 8-bit codes, and predict how much that would move their sums."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dmrhbe.compute.codes import PORTABLE_LIMIT, STEP, SUM, TAIL, arithmetic_of, words_of
from dmrhbe.compute.jit import compiled, host
from dmrhbe.compute.memory import workspace
from dmrhbe.compute.tally import EXTRAS, NORM
from dmrhbe.kernels.summand import Summand
from dmrhbe.summation.chance import uniform

EXTRA_WORDS, TAIL_WORDS = len(EXTRAS), len(TAIL)
JITTER = 0.1  # The largest code is lowered by up to this share, so that each seed rounds in another way.


class Coding(NamedTuple):
    """A call's permission to use 8-bit codes."""

    allowed: float  # This is the relative standard error that they may add to a sum.
    seed: int

    @property
    def limit(self) -> float:
        return arithmetic_of(host()).limit * (1 - JITTER * uniform(self.seed, 0))


def encoded(queries: np.ndarray, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the coded rows of framed float32 queries, with their EXTRAS, and the spread of each one's errors.

    The thread's next call overwrites the rows.
    """
    words = words_of(queries.shape[1] - EXTRA_WORDS)
    rows, tops = (
        workspace("codes", (len(queries), words + TAIL_WORDS + EXTRA_WORDS), np.float32),
        np.empty(len(queries)),
    )
    _encode(queries, queries.view(np.int32), np.float32(limit), rows, tops)
    return rows, tops / (limit * math.sqrt(12))


def portably_encoded(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `encoded`, for float32 rows without EXTRAS, in codes that every CPU takes."""
    framed = workspace("rows with extras", (len(rows), rows.shape[1] + EXTRA_WORDS), np.float32)
    framed[:, :-EXTRA_WORDS], framed[:, -EXTRA_WORDS:] = rows, np.einsum("ij,ij->i", rows, rows)[:, None]
    return encoded(framed, PORTABLE_LIMIT)


def rounding_errors(summand: Summand, spreads: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """Return the relative error of a term whose query has errors of these `spreads`, in each coordinate.

    For a radial kernel, the points that matter lie within `reach` of the query. For an inner product, it bounds their
    norms.
    """
    if not summand.radial:
        return summand.steepness * reach * spreads
    # A heavy tail is steepest at about one bandwidth, and a Gaussian as far out as it matters.
    radii = np.array([reach, np.minimum(reach, summand.unit)])
    return 2 * math.log(2) * spreads * (radii * np.abs(summand.term.slope(radii**2))).max(axis=0)


@compiled
def _encode(queries: np.ndarray, bits: np.ndarray, limit: np.float32, rows: np.ndarray, tops: np.ndarray) -> None:
    d, codes, integers = queries.shape[1] - EXTRA_WORDS, rows.view(np.int8), rows.view(np.int32)
    words, largest = rows.shape[1] - TAIL_WORDS - EXTRA_WORDS, np.zeros(1, np.int32)
    as_float = largest.view(np.float32)
    for i in range(len(queries)):
        # Magnitudes order as their bits do, and a maximum of integers vectorises.
        top = np.int32(0)
        for j in range(d):
            top = max(top, np.int32(bits[i, j] & 0x7FFFFFFF))
        largest[0] = top
        tops[i] = magnitude = as_float[0]
        factor, along, total = limit / max(magnitude, np.float32(1e-30)), np.float32(0), np.float32(0)
        integers[i, words - 2] = integers[i, words - 1] = 0
        for j in range(d):
            code = np.rint(queries[i, j] * factor)
            codes[i, j] = np.int32(code)
            along += code * queries[i, j]
            total += code
        rows[i, words + STEP] = queries[i, d + NORM] / along if along > 0 else 0
        integers[i, words + SUM] = np.int32(total)
        for j in range(EXTRA_WORDS):
            integers[i, words + TAIL_WORDS + j] = bits[i, d + j]
