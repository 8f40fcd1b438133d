"""The kernels that are densities, by the names that scikit-learn and the command give them."""

import re

from dmrhbe.errors import InputError
from dmrhbe.kernels.base import RadialKernel
from dmrhbe.kernels.compact import Cosine, Epanechnikov, Linear, Tophat
from dmrhbe.kernels.radial import Exponential, Gaussian, StudentT

DENSITIES: dict[str, type[RadialKernel]] = {
    "gaussian": Gaussian,
    "tophat": Tophat,
    "epanechnikov": Epanechnikov,
    "exponential": Exponential,
    "linear": Linear,
    "cosine": Cosine,
    "student_t": StudentT,
}


def unit_kernel(name: object, d: int, power: float | None = None) -> RadialKernel:
    """Return the named kernel at bandwidth 1, after checking that it is a density in d dimensions."""
    kind = DENSITIES.get(re.sub(r"student-?t", "student_t", str(name).lower()))
    if kind is None:
        raise InputError(f"the kernel must be one of {', '.join(DENSITIES)}; got {name!r}")
    if kind is not StudentT:
        return kind(1.0)
    # The default has three degrees of freedom. Each column's standard deviation is then the bandwidth, as with the
    # Gaussian.
    kernel = StudentT(1.0, (d + 3) / 2 if power is None else power)
    kernel.log_normaliser(d)
    return kernel
