"""What the promise asks of each query, and how far some errors are from that."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr, ndtri

from dmrhbe.accuracy.readout import NORMS, Fields, Truth

DEFAULT_RTOL, DEFAULT_MISSES = 0.1, 0.05  # The sizes and guards below are stated for this promise.
AUDIT_SIZES = (256, 16384)  # An audit sums so many random queries exactly: by default, and at most.
LOWEST = 32  # It also sums so many of the lowest estimates.
MIN_TAIL_ERRORS = 4  # A quantile with fewer errors beyond it is extrapolated.
TAIL_POWER = 1.5  # Its growth is then a normal quantile's to this power, since our errors have heavier tails.
RISK = 0.005  # Luck alone may break the promise with this chance, in a call whose queries miss as often as aimed for.
MARGINS = (0.42, 0.55)  # A plan aims for these shares of the allowed misses, overall and in a tenth, as trials err.
TRIAL_TENTH_MARGIN = 0.6  # A trial aims this much lower again in a tenth, as a few queries hardly show the sparsest.
MAX_TRIAL_SCALE = 8  # A high confidence makes the trials at most so many times larger.
WHOLE_RATE = 0.7  # A cell with a higher rate than this is summed whole, which costs little more and has no variance.
ROUNDING = 1 / 20  # This share of rtol is left to floating-point error.
CODED_SHARE = 0.3  # A query takes 8-bit codes if they give a typical term a standard error under this share of rtol.
MAX_CERTAIN_RTOL = 1e-3  # A sum that draws nothing would save little at a looser tolerance, and would show steps.
UNSEEN_SHARE = 0.5  # Without true bounds, no error bar is under this share of rtol, for the terms that no draw met.
MAX_ESCAPE_CHANCE = 5e-4  # A planted neighbour that is most of its sum may be lost this often: half what is promised.


@functools.lru_cache(maxsize=256)
def miss_rates(queries: int, confidence: float) -> tuple[float, float]:
    """Return the chance of a miss to aim for, overall and in any tenth. Small calls have less room for luck."""
    allowed, tenth = 1 - confidence, max(1, queries // 10)
    rates = allowed * np.geomspace(2, 1e-3, 200)
    rates = rates[rates < 1]

    def highest(count: int, share: float, risk: float) -> float:
        safe = rates[bdtr(min(count, math.floor(share * count + 1e-9)), count, rates) >= 1 - risk]
        return float(safe[0]) if len(safe) else float(rates[-1])

    in_tenth = min(2 * allowed * MARGINS[1], highest(min(tenth, 10**6), 2 * allowed, RISK / 10), 0.5)
    return min(allowed * MARGINS[0], highest(min(queries, 10**7), allowed, RISK), in_tenth), in_tenth


def audit_size(confidence: float) -> int:
    """Return enough queries to see a dozen misses at the allowed rate."""
    return round(np.clip(AUDIT_SIZES[0] * DEFAULT_MISSES / (1 - confidence), *AUDIT_SIZES))


def trial_scale(confidence: float) -> float:
    """Return how many times larger than at the default confidence a trial is."""
    return min(max(DEFAULT_MISSES / (1 - confidence), 1), MAX_TRIAL_SCALE)


def trial_aims(queries: int, confidence: float) -> tuple[float, float]:
    """Return the `miss_rates` that a trial's errors are held to."""
    overall, in_tenth = miss_rates(queries, confidence)
    # At a high confidence a trial sees fewer of the misses that it aims for, so it leaves a wider margin.
    margin = min(math.sqrt(trial_scale(confidence) * (1 - confidence) / DEFAULT_MISSES), 1)
    return margin * overall, margin * TRIAL_TENTH_MARGIN * in_tenth


def least_guard(rtol: float, confidence: float) -> float:
    """Return the least K that a plan may have. A term of up to 1 / K of a sum is left to chance.

    By default it is 1, so a term as large as the rest of its sum is certain to be drawn. For a stricter promise it
    follows 1 / rtol, and the logarithm that confidence has in Freedman's inequality.
    """
    return max(1.0, DEFAULT_RTOL / rtol * math.log(2 / (1 - confidence)) / math.log(2 / DEFAULT_MISSES))


def density_tenths(log_sums: np.ndarray) -> list[np.ndarray]:
    """Return the places of the queries in each tenth by density. A few queries make fewer parts."""
    parts = np.clip(len(log_sums) // (2 * MIN_TAIL_ERRORS), 1, 10)  # Each part can show at least its median error.
    return np.array_split(np.argsort(log_sums, kind="stable"), parts)


def overshoot(errors: np.ndarray, truth: Truth, rates: tuple[float, float]) -> float:
    """Return the error that is passed at these rates, of `errors` shaped (repeats, probes)."""
    tenths = density_tenths(truth.log_norms)
    return max(_tail(errors, rates[0]), *(_tail(errors[:, tenth], rates[1]) for tenth in tenths))


def _tail(errors: np.ndarray, rate: float) -> float:
    """Return the 1 − rate quantile, by extrapolation where too few errors lie beyond it."""
    seen = min(max(rate, MIN_TAIL_ERRORS / errors.size), 1 / 2)
    return float(np.quantile(errors, 1 - seen) * (ndtri(rate / 2) / ndtri(seen / 2)) ** TAIL_POWER)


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
    ratio: float  # The errors are about so many times too large. It is 0 if enough queries are within the tolerance.
    large: bool  # Whether any miss is large.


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
    """Return where the lowest estimates are, lowest first and then by row. A vector counts by its largest entry."""
    logs = fields[NORMS if NORMS in fields else "log_value"]
    logs = logs if logs.ndim == 1 else logs.max(axis=1)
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
