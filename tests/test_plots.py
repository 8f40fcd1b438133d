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
    monkeypatch.setattr(plots, "MAX_ROWS", 700)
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


@pytest.mark.parametrize("fit", [dmrhbe.gaussian_kde, lambda x: dmrhbe.KernelDensity(bandwidth=3).fit(x[:, None])])
def test_a_curve_covers_all_of_the_density(ax, fit):
    places, heights = plots.curve(X[:50, 0], fit(X[:50, 0]), ax, color="red").lines[0].get_xydata().T
    assert np.trapezoid(heights, places) == pytest.approx(1, abs=0.01)


def test_a_scatter_has_the_densest_points_on_top(ax):
    frame = pd.DataFrame(X[:, [0, 2]], columns=["a", "b"])
    model = dmrhbe.KernelDensity(bandwidth=[0.3, 1.5], rtol=0).fit(frame)
    logs = model.score_samples(frame)
    for density in (model, logs):
        dots = plots.scatter(frame[["b", "a"]], density, ax).collections[-1]
        assert np.asarray(dots.get_array()) == pytest.approx(np.exp(np.sort(logs)))
        assert (dots.get_offsets()[-1] == X[logs.argmax(), [2, 0]]).all()


def test_contours_enclose_their_shares_of_the_points(ax, monkeypatch):
    monkeypatch.setattr(plots, "MESH_NODES", 64)
    monkeypatch.setattr(type(ax), "clabel", lambda *_, **__: None)  # a label cuts its line open
    points = X[:, [0, 2]]
    lines = plots.contours(points, dmrhbe.gaussian_kde(points.T), [0.5, 0.9], ax).collections[0]
    assert [path.contains_points(points).mean() for path in lines.get_paths()] == pytest.approx([0.9, 0.5], abs=0.02)


def test_contours_are_labelled_and_stop_at_the_pole(ax, monkeypatch):
    monkeypatch.setattr(plots, "MESH_NODES", 32)
    places = np.column_stack([np.pi / 2 - np.abs(X[:200, 1]), X[:200, 0] / 9])
    plots.contours(places, dmrhbe.KernelDensity(bandwidth=0.005, metric="haversine").fit(places), [0.8], ax)
    assert {text.get_text() for text in ax.texts} == {"80%"}


def test_a_plot_of_a_density_names_what_it_cannot_draw(ax):
    model = dmrhbe.gaussian_kde(X.T[:2])
    with pytest.raises(InputError, match="2 columns, and these have 2,000; .* transpose"):
        plots.scatter(X.T[:2], model, ax)
    with pytest.raises(InputError, match="fitted KernelDensity or a gaussian_kde"):
        plots.curve(X[:, 0], X[:, 1], ax)
    with pytest.raises(InputError, match="shares must lie between 0 and 1"):
        plots.contours(X[:, :2], model, [95], ax)
