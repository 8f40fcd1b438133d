"""Kernel sums over Zarr shards on Dask, to a stated error.

Start at `index`, whose `build` and `Index` are the interface. Then read `calls`, which runs and audits one call.
Below them, `methods` plan and draw, `graph` lays out their tasks, `runtime` runs those, and `accuracy` judges errors.
`summation` sums blocks of points, `kernels` say what is summed, and `compute` writes the vector code. `formats` reads
users' data, and `stores` keeps ours. Above them are `anomalies`, `estimators`, `plots` and `cli`.
Imports point only downward, in the order that pyproject.toml lists.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dmrhbe.errors import ClusterError, InputError, StoreError

if TYPE_CHECKING:
    from dmrhbe import kernels
    from dmrhbe.estimate import Estimate, Outliers
    from dmrhbe.estimators.anomalies import AnomalyDetector
    from dmrhbe.estimators.density import KernelDensity
    from dmrhbe.estimators.outliers import KernelOutlierDetector
    from dmrhbe.estimators.regression import KernelRegression
    from dmrhbe.estimators.scipy_kde import gaussian_kde
    from dmrhbe.index import Index, build, load
    from dmrhbe.partitioning import partition

__version__ = "0.3.0.dev0"
__all__ = [
    "AnomalyDetector",
    "ClusterError",
    "Estimate",
    "Index",
    "InputError",
    "KernelDensity",
    "KernelOutlierDetector",
    "KernelRegression",
    "Outliers",
    "StoreError",
    "build",
    "gaussian_kde",
    "kernels",
    "load",
    "partition",
]

# Imported on first use: Dask and Numba take a second, which `dmrhbe --help` should not wait for.
_HOMES = {
    "AnomalyDetector": "estimators.anomalies",
    "Estimate": "estimate",
    "Index": "index",
    "KernelDensity": "estimators.density",
    "KernelOutlierDetector": "estimators.outliers",
    "KernelRegression": "estimators.regression",
    "Outliers": "estimate",
    "build": "index",
    "gaussian_kde": "estimators.scipy_kde",
    "load": "index",
    "partition": "partitioning",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"dmrhbe.{_HOMES[name]}"), name)
    if name in ("kernels", "plots"):
        return importlib.import_module(f"dmrhbe.{name}")
    raise AttributeError(f"module 'dmrhbe' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
