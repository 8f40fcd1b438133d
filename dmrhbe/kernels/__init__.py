"""The kernels w(x, y): their values, and their integrals and draws as densities.

Read `base`, and then the kernels in `radial`, `compact`, `inner` and `log_convex`. `named` and `sphere` serve the
estimators. `summand` turns a kernel, or its gradient, into what the tiles and the bounds need.
"""

from typing import Any

from dmrhbe.kernels.base import InnerProductKernel, Kernel, RadialKernel
from dmrhbe.kernels.compact import Cosine, Epanechnikov, Linear, Tophat
from dmrhbe.kernels.inner import ExpDot, InversePolynomial, Logistic
from dmrhbe.kernels.log_convex import LogConvex
from dmrhbe.kernels.radial import Exponential, Gaussian, StudentT

__all__ = [
    "Cosine",
    "Epanechnikov",
    "ExpDot",
    "Exponential",
    "Gaussian",
    "InnerProductKernel",
    "InversePolynomial",
    "Kernel",
    "Linear",
    "LogConvex",
    "Logistic",
    "RadialKernel",
    "StudentT",
    "Tophat",
]


def from_json(record: dict[str, Any]) -> Kernel:
    """Return the kernel whose `to_json` gave this record, or raise ValueError if there is none."""
    fields = dict(record)
    name = fields.pop("name", None)
    if name not in __all__:
        raise ValueError(f"unknown kernel {name!r}")
    kind: type[Kernel] = globals()[name]
    try:
        return kind.from_fields(fields)
    except (KeyError, TypeError) as error:
        raise ValueError(f"the record of kernel {name} is malformed: {error}") from error
