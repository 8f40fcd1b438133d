"""Where the pickles of release 0.1.0 look for their class."""

from dmrhbe.estimators.density import KernelDensity

__all__ = ["KernelDensity"]
