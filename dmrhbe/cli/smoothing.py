"""The flags that shape a density, as the options of `fit_density`; and the shape in words."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.estimators.bandwidth import RULES
from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.formats.paths import has_ending
from dmrhbe.formats.sources import open_source
from dmrhbe.kernels.named import unit_kernel
from dmrhbe.views import kernel_text

_BRACKETS = re.compile(r"[\[\]()]")


def shape_of(options: Namespace, d: int) -> dict[str, Any]:
    """For points of d columns."""
    kernel = options.kernel or "gaussian"
    if options.power is not None and not hasattr(unit_kernel(kernel, d, options.power), "power"):
        raise InputError("--power goes with --kernel student_t")
    return {
        "kernel": kernel,
        "power": options.power,
        "bandwidth": bandwidth_of(options.bandwidth or "scott"),
        "metric": options.metric or "euclidean",
        "bounds": None if options.bounds is None else bounds_of(options.bounds, d),
    }


def bandwidth_of(text: str) -> str | float | np.ndarray:
    """A rule, a number, one number a column, or a covariance: its rows between semicolons, or in a file."""
    if text.lower() in RULES:
        return text.lower()
    if has_ending(text):
        source = open_source(text, name="the bandwidths")
        numbers = source.read().astype(np.float64)
        numbers = numbers[:, 0] if source.flat else numbers
        if numbers.shape == (1, 1):
            raise InputError(f"{text} holds one number, which may be a bandwidth or a variance: give --bandwidth H")
        return numbers.ravel() if 1 in numbers.shape else numbers
    rows = [_BRACKETS.sub("", row).split(",") for row in re.split(r";|\]\s*,\s*\[", text)]
    try:
        numbers = np.array([[float(cell) for cell in row] for row in rows])
    except ValueError:
        raise InputError(
            "--bandwidth must be a number, one a column (0.5,20), a covariance ('1,0.5;0.5,2', or a file), "
            f"or one of {', '.join(RULES)}; got {text!r}"
        ) from None
    return numbers if len(rows) > 1 else numbers[0] if numbers.size > 1 else float(numbers[0, 0])


def bounds_of(text: str, d: int) -> list[tuple[float | None, ...]]:
    """LOW:HIGH for each column, with an open side left out. The estimator's list of pairs is understood too."""
    bare = _BRACKETS.sub("", text)
    if ":" in bare:
        pairs = [pair.split(":") for pair in re.split("[,;]", bare)]
    else:
        sides = re.split("[,;]", bare)
        pairs = [sides[k : k + 2] for k in range(0, len(sides), 2)]
    try:
        bounds = [(_side(low), _side(high)) for low, high in pairs]
    except ValueError:
        bounds = []
    if len(bounds) != d:
        raise InputError(
            f"--bounds must be LOW:HIGH for each of the points' {d} columns, with an open side left out, "
            f"as in {','.join(['0:', *[':'] * min(d - 1, 12)])}; got {text!r}"
        )
    return list(bounds)


def smoothing_text(smoothing: Smoothing, options: Namespace) -> str:
    text, covariance = kernel_text(smoothing.kernel.to_json()), smoothing.covariance
    if covariance is not None:
        text = f"{text.partition(', bandwidth')[0]}, with a covariance of {smoothing.d} by {smoothing.d}"
    rule = (options.bandwidth or "scott").lower()
    asked = {
        f"by {rule}": rule in RULES,
        f"in the {smoothing.metric.name} metric": smoothing.metric.name != "euclidean",
        "within bounds": smoothing.bounds is not None,
        f"scaled by {options.scales}": options.scales is not None,
    }
    return ", ".join([text, *(phrase for phrase in asked if asked[phrase])])


def smoothing_record(smoothing: Smoothing) -> dict[str, Any]:
    """For the report that a Zarr output keeps."""
    bounds = smoothing.bounds
    return {
        "kernel": smoothing.kernel.to_json(),
        "metric": smoothing.metric.name,
        "covariance": smoothing.covariance,
        "bounds": None if bounds is None else np.column_stack([bounds.low, bounds.high]),
    }


def _side(text: str) -> float | None:
    return None if text.strip().lower() in ("", "none") else float(text)
