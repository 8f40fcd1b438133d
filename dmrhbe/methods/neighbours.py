"""What the survey says of the terms that carry a sum. Both `cells` and `caps` quote by it."""

from __future__ import annotations

import numpy as np

from dmrhbe.methods.protocol import Job, Trials

MANY_DIMENSIONS = 20  # From so many on, a tree's few cuts leave boxes that bound nothing.
FEW_TERMS = 500  # A sum lies in a few neighbours if so many terms carry it, or a thousandth of the points.


def carrying_terms(trials: Trials) -> float:
    """Return how many terms carry a typical sum, as (Σw)² / Σw²."""
    return 1 / max(float(np.median(trials.survey.spread)), 1e-300)


def few_in_many_columns(job: Job, trials: Trials) -> bool:
    return job.d >= MANY_DIMENSIONS and carrying_terms(trials) < max(FEW_TERMS, job.n / 1000)
