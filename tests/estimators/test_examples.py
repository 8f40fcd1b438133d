import doctest

import numpy as np
import pytest
from matplotlib import pyplot

import dmrhbe
from dmrhbe import plots
from dmrhbe.estimators import density, outliers, regression, scipy_kde


@pytest.mark.parametrize(
    "module", [density, outliers, regression, scipy_kde, plots], ids=lambda module: module.__name__
)
def test_the_docstrings_examples_run(module):
    pyplot.switch_backend("agg")
    failed, tried = doctest.testmod(module, extraglobs={"dmrhbe": dmrhbe, "np": np})
    pyplot.close("all")
    assert tried and not failed
