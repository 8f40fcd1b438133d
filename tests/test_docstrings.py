import doctest
import inspect

import numpy as np
import pytest
from matplotlib import pyplot

import dmrhbe
from dmrhbe import kernels, plots

PUBLIC = [getattr(module, name) for module in (dmrhbe, kernels, plots) for name in module.__all__]
PUBLIC = [each for each in PUBLIC if not inspect.ismodule(each)]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_every_public_name_has_an_example_that_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    assert "Examples\n" in public.__doc__ and "+SKIP" not in inspect.getsource(public)
    runner = doctest.DocTestRunner(verbose=False)
    for test in doctest.DocTestFinder().find(public, globs={"dmrhbe": dmrhbe, "np": np}):
        runner.run(test)
    pyplot.close("all")
    assert runner.tries and not runner.failures
