"""The hash families, by the name that `method` takes. A new one is a `Family` and a line here."""

from dmrhbe.methods.caps import Caps
from dmrhbe.methods.cells import Cells
from dmrhbe.methods.exact import Exact
from dmrhbe.methods.family import Family
from dmrhbe.methods.uniform import Uniform

# `auto` tries them in this order.
FAMILIES: dict[str, type[Family]] = {
    "exact": Exact,
    "cells": Cells,
    "uniform": Uniform,
    "caps": Caps,
}
