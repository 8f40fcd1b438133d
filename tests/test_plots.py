import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import dmrhbe
from dmrhbe import InputError, kernels, plots

X = np.random.default_rng(0).normal(size=(2000, 3)) * [1, 0.01, 5]


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def index():
    return dmrhbe.build(X, kernels.Gaussian(1.0))


def test_the_map_colours_each_place_by_its_own_points(ax, monkeypatch):
    monkeypatch.setattr(plots, "SHOWN", 700)
    monkeypatch.setattr(plots, "BLOCK_VALUES", 1000)
    logs = np.where(np.arange(2000) % 7, X[:, 2], -np.inf)
    plots.density_map(pd.DataFrame(X, columns=["a", "b", r"$\in$ or $\bad$"]), logs, [2, "a"], ax)
    (cells,) = ax.collections
    assert np.corrcoef(cells.get_offsets()[:, 0], cells.get_array())[0, 1] > 0.99
    assert ax.get_ylabel() == "a"


def test_the_map_of_more_columns_shows_the_widest_directions(ax, index):
    plots.density_map(da.from_array(X, 500), index.all_pairs(), ax=ax)
    assert np.ptp(ax.collections[0].get_offsets(), axis=0) == pytest.approx(np.ptp(X, axis=0)[[2, 0]], rel=0.15)


def test_one_column_is_a_curve(ax):
    assert (plots.density_map(X[:, 0], X[:, 1], ax=ax).lines[0].get_xydata() == X[:, :2]).all()


def test_the_audit_stands_beside_the_tolerance(ax, index):
    estimate = index.all_pairs(method="uniform", rtol=0.3)
    plots.audit(estimate, ax)
    assert ax.collections[0].get_offsets()[:, 1].tolist() == estimate.report["audit"]["errors"]
    assert ax.lines[0].get_ydata()[0] == 0.3


def test_work_is_drawn_from_a_stored_result(ax, index, tmp_path):
    estimate = index.all_pairs(method="cells", out=tmp_path / "out.zarr")
    drawn = plots.work(estimate, ax).collections[0].get_offsets()
    assert (drawn == np.column_stack([estimate.log_value[:], estimate.evaluations[:]])).all()


def test_refusals(ax, index):
    with pytest.raises(InputError, match="no audit"):
        plots.audit(index.all_pairs(rtol=0), ax)
    with pytest.raises(InputError, match="each of 2,000 points"):
        plots.density_map(X, X[:5, 0], ax=ax)
    with pytest.raises(InputError, match="two of the points' columns"):
        plots.density_map(X, X[:, 0], ["a", 1], ax)
