"""What version 0.1.0 pickled still loads, and gives the same numbers."""

import pickle
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import clone

import dmrhbe
from dmrhbe import plots


def loaded(name):
    return pickle.loads(Path(__file__).with_name(f"{name}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_estimators_score_as_they_did():
    queries, scored, unfitted = loaded("estimators")
    for model, scores, left_out, samples in scored:
        assert model.score_samples(queries) == pytest.approx(scores, abs=1e-12)
        assert model.leave_one_out_scores() == pytest.approx(left_out, abs=1e-12)
        assert model.sample(3, 0) == pytest.approx(samples)
        assert model.index_.shape == (20, 2)
        assert pickle.loads(pickle.dumps(model)).score_samples(queries) == pytest.approx(scores, abs=1e-12)
    swapped = pd.DataFrame(queries, columns=["a", "b"])[["b", "a"]]
    assert scored[0][0].score_samples(swapped) == pytest.approx(scored[0][1], abs=1e-12)
    assert clone(unfitted).fit(queries).get_params()["atol"] == 1


def test_kernels_sum_as_they_did():
    points, summed = loaded("kernels")
    assert len(summed) == 12
    for kernel, sums in summed:
        assert dmrhbe.build(points, kernel).query(points, rtol=0).value == pytest.approx(sums, rel=1e-10), kernel


def test_estimates_are_read_shown_and_plotted():
    points, density, gradient = loaded("estimates")
    truth = oracle.density(dmrhbe.kernels.Gaussian(0.5), points, points, own=np.arange(300))
    assert np.mean(np.abs(density.value / truth - 1) <= 0.1) >= 0.95
    assert repr(density).startswith("<Estimate of 300 queries by cells")
    assert "exactly summed queries" in density._repr_html_()
    assert np.array_equal(density.to_frame()["value"], density.value) and len(gradient.to_frame()) == 5
    assert "audited queries" in plots.audit(density, Figure().subplots()).get_title()
    assert plots.work(gradient, Figure().subplots()).collections[0].get_offsets().shape == (5, 2)


def test_a_report_has_every_key_that_it_had():
    points, density, _ = loaded("estimates")
    report = dmrhbe.build(points, dmrhbe.kernels.Gaussian(0.5)).all_pairs(leave_one_out=True, method="cells").report
    for key, then in density.report.items():
        assert then.keys() <= report[key].keys() if isinstance(then, dict) else then == report[key], key
