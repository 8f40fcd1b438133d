"""The hash families, by the name that `method` takes. A new one is a `Family` and a line here."""

from dmrhbe.hashing.caps import Caps
from dmrhbe.hashing.cells import Cells
from dmrhbe.hashing.exact import Exact
from dmrhbe.hashing.family import Family
from dmrhbe.hashing.uniform import Uniform

# `auto` tries them in this order.
FAMILIES: dict[str, type[Family]] = {
    "exact": Exact,
    "cells": Cells,
    "uniform": Uniform,
    "caps": Caps,
}
