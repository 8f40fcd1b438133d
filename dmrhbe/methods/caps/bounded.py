"""A notebook of version 0.2.0 imports `resolutions` from here. It lives in `median_of_means`, which imports `caps`."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name == "resolutions":
        return importlib.import_module("dmrhbe.methods.median_of_means.resolutions")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
