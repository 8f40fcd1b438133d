"""What the promise asks of each query, and how far some errors are from that."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr, ndtri

from dmrhbe.accuracy.readout import Fields, Truth

RISK = 0.005  # that chance alone breaks the promise in a call whose queries miss at the rate aimed for
MARGIN = 0.42  # of the allowed share of misses that a plan aims for, since probes are a sample
TENTH_MARGIN = 0.55  # the same, within each tenth by density
LOWEST = 32  # of a call's estimates, that the audit sums exactly too
ROUNDING = 1 / 20  # This share of rtol is left to floating-point error.


@functools.lru_cache(maxsize=256)
def miss_rates(queries: int, confidence: float) -> tuple[float, float]:
    """The chance of a miss to aim for, over all queries and in any tenth. Small calls have less room for luck."""
    allowed, tenth = 1 - confidence, max(1, queries // 10)
    rates = allowed * np.geomspace(2, 1e-3, 200)
    rates = rates[rates < 1]

    def highest(count: int, share: float, risk: float) -> float:
        safe = rates[bdtr(min(count, math.floor(share * count + 1e-9)), count, rates) >= 1 - risk]
        return float(safe[0]) if len(safe) else float(rates[-1])

    in_tenth = min(2 * allowed * TENTH_MARGIN, highest(min(tenth, 10**6), 2 * allowed, RISK / 10), 0.5)
    return min(allowed * MARGIN, highest(min(queries, 10**7), allowed, RISK), in_tenth), in_tenth


def overshoot(errors: np.ndarray, truth: Truth, rates: tuple[float, float]) -> float:
    """The error that is passed at these rates, of `errors` shaped (repeats, probes)."""
    tenths = np.array_split(np.argsort(truth.log_norms, kind="stable"), min(10, max(1, len(truth) // 8)))
    return max(_tail(errors, rates[0]), *(_tail(errors[:, tenth], rates[1]) for tenth in tenths))


def _tail(errors: np.ndarray, rate: float) -> float:
    """The 1 − rate quantile. Beyond what the errors can show, the tail is taken to be heavier than a normal one."""
    seen = min(max(rate, 4 / errors.size), 0.5)
    return float(np.quantile(errors, 1 - seen) * (ndtri(rate / 2) / ndtri(seen / 2)) ** 1.5)


def freedman_guard(rtol: float, failure: float, vector: bool) -> float:
    """Return the K at which a walk of the cells misses with at most this chance.

    Until the running sum passes (1 + rtol) Z, which is a miss already, no weighted draw exceeds (1 + rtol) Z / K, and
    the variances add up to at most (1 + rtol) Z² / K. Freedman's inequality does the rest. Pinelis's form of it serves
    vectors, whose centred draws may be twice as long.
    """
    sides, reach = (3, 2) if vector else (2, 1)
    return 2 * (1 + rtol) * (1 + reach * rtol / 3) * math.log(sides / failure) / rtol**2


def large_factor(rtol: float) -> float:
    """Return the factor, up or down, from which a miss is large.

    It is 2 at ordinary tolerances. It shrinks with a tight one, and grows where half the truth is hardly a miss.
    """
    return max(min(1 + 10 * rtol, 2), 1 / max(1 - 1.5 * rtol, 0.1))


class Shortfall(NamedTuple):
    ratio: float  # 0 if enough queries are within the tolerance; else about how many times too large the errors are
    large: bool  # whether a miss is not small


def shortfall(audited: dict[str, Any], queries: int, rtol: float, confidence: float) -> Shortfall:
    if not audited["queries"]:
        return Shortfall(0.0, False)
    errors = np.array(audited["errors"])[np.argsort(audited["log_truth"], kind="stable")]
    ratios, factor = audited["ratios"] + audited["lowest"]["ratios"], large_factor(rtol)
    large = not all(1 / factor <= ratio <= factor for ratio in ratios)
    if audited["within_tolerance"] < confidence:
        return Shortfall(max(1.0, float(np.quantile(errors, confidence)) / rtol), large)
    # A tenth of the audit is too few to hold to its share, so it fails only with misses that the plan cannot explain.
    aim = miss_rates(queries, confidence)[1]
    misses = [(int((tenth > rtol).sum()), len(tenth)) for tenth in np.array_split(errors, 10)]
    return Shortfall(float(any(count and bdtr(count - 1, size, aim) > 1 - RISK for count, size in misses)), large)


def lowest(rows: np.ndarray, fields: Fields, count: int = LOWEST) -> np.ndarray:
    """Where the lowest estimates are, lowest first and then by row. A vector counts by its largest entry."""
    logs = fields["log_value"] if fields["log_value"].ndim == 1 else fields["log_value"].max(axis=1)
    some = np.flatnonzero(logs <= np.partition(logs, count)[count]) if len(logs) > count else np.arange(len(logs))
    return some[np.lexsort((rows[some], logs[some]))[:count]]


def audit(truth: Truth | None, fields: Fields, rtol: float) -> dict[str, Any]:
    """Compare delivered results with exact ones."""
    if truth is None:
        return {"queries": 0, "within_tolerance": None, "errors": [], "ratios": [], "log_truth": []}
    errors = truth.errors(fields)[0]
    return {
        "queries": len(truth),
        "within_tolerance": float(np.mean(errors <= rtol)),
        "errors": errors.tolist(),
        "ratios": truth.ratios(fields)[0].tolist(),
        "log_truth": truth.log_norms.tolist(),
    }
