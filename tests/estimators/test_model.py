"""Covariances, metrics, bounds and scales, each against its formula."""

import itertools
import pickle

import dask.array as da
import numpy as np
import oracle
import pandas as pd
import pytest
import zarr
from scipy import integrate, stats
from scipy.spatial.distance import cdist
from scipy.special import ive, logsumexp
from sklearn.metrics.pairwise import haversine_distances

import dmrhbe
from dmrhbe import InputError, KernelDensity
from dmrhbe.estimators import model as model_module
from dmrhbe.estimators.fitting import fit_density
from dmrhbe.formats.sources import open_source
from dmrhbe.kernels.named import unit_kernel
from dmrhbe.methods.scaled import stages

RNG = np.random.default_rng(0)
X, QUERIES, WEIGHTS = RNG.normal(size=(200, 2)), 2 * RNG.normal(size=(40, 2)), RNG.random(200)
SCALES = np.exp(RNG.normal(size=200) / 2)
COVARIANCE = np.array([[0.3, -0.25], [-0.25, 0.4]])
PLACES = np.column_stack([np.arcsin(RNG.uniform(-1, 1, 200)), RNG.uniform(-np.pi, np.pi, 200)])
BOX = RNG.random((200, 2)) ** 2 * [1, 3]
WALLS = [(0, 1), (0, None)]


def log_terms(name, distances):
    """log w of distances in bandwidths."""
    kernel = unit_kernel(name, 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return oracle.RADIAL[type(kernel).__name__](kernel, distances)[0]


def log_mean(logs, weights, leave_one_out=False):
    """Over the points, of one term for each (query, point)."""
    shares = weights * (1 - leave_one_out * np.eye(*logs.shape))
    with np.errstate(divide="ignore"):
        return logsumexp(logs + np.log(shares), axis=1) - np.log(shares.sum(axis=1))


def planar_terms(name, widths, points, queries, scales=1.0, images=((0, 1, 0, 1),)):
    """Each point's normalised kernel at each query, summed over the point's (shift, sign, shift, sign) images."""
    each = [
        log_terms(name, cdist(queries / widths, (points * [s, t] + [a, b]) / widths) / scales) for a, s, b, t in images
    ]
    return logsumexp(each, axis=0) - 2 * np.log(scales) - np.log(widths).sum() - unit_kernel(name, 2).log_normaliser(2)


MIRRORED = [(2 * k, s, 0, t) for k in range(-12, 13) for s in (1, -1) for t in (1, -1)]


def close(found, expected, tolerance=1e-9):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=tolerance)


def cell_masses(model, edges, jacobian=lambda rows: 1.0):
    """Of the cells between these edges of two columns, by Gauss–Legendre."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    axes = [((e[1:] + e[:-1])[:, None] + np.diff(e)[:, None] * nodes).ravel() / 2 for e in edges]
    rows = np.array(list(itertools.product(*axes)))
    heights = (np.exp(model.score_samples(rows)) * jacobian(rows)).reshape(len(edges[0]) - 1, 8, -1, 8)
    return np.einsum("iajb,a,b,i,j->ij", heights, weights, weights, *(np.diff(e) / 2 for e in edges))


@pytest.mark.parametrize(
    ("options", "points", "scales", "edges"),
    [
        ({"bandwidth": COVARIANCE}, X, None, [np.linspace(-7, 7, 15)] * 2),
        ({"bandwidth": COVARIANCE}, X, SCALES, [np.linspace(-10, 10, 21)] * 2),
        ({"bandwidth": [0.8, 0.3], "bounds": WALLS}, BOX, None, [np.linspace(0, 1, 6), np.linspace(0, 6, 13)]),
        ({"bandwidth": 0.3, "bounds": WALLS}, BOX, SCALES, [np.linspace(0, 1, 6), np.linspace(0, 8, 17)]),
        ({"bandwidth": 0.9, "metric": "haversine"}, PLACES, None, None),
        ({"bandwidth": 1.5, "metric": "haversine", "kernel": "epanechnikov"}, PLACES, None, None),
    ],
    ids=["covariance", "scales", "bounds", "bounds and scales", "haversine", "compact haversine"],
)
def test_a_density_integrates_to_one_and_its_samples_follow_it(options, points, scales, edges):
    model = KernelDensity(rtol=0, **options).fit(points[:4], None, WEIGHTS[:4], None if scales is None else scales[:4])
    if edges is None:
        edges = [np.linspace(-np.pi / 2, np.pi / 2, 9), np.linspace(-np.pi, np.pi, 17)]
        masses = cell_masses(model, edges, lambda rows: np.cos(rows[:, 0]))
    else:
        masses = cell_masses(model, edges)
    assert masses.sum() == pytest.approx(1, abs=1e-4)
    counts, expected = np.histogram2d(*model.sample(100_000, 0).T, edges)[0], 100_000 * masses
    assert counts.sum() == 100_000
    assert (np.abs(counts - expected) <= 4.5 * np.sqrt(expected + 1)).all()  # standard errors, in each cell


# A covariance


def test_a_covariance_gives_a_mixture_of_normals_however_far_from_the_origin():
    model = KernelDensity(bandwidth=COVARIANCE, rtol=0).fit(X + 2.0**30, sample_weight=WEIGHTS)
    points, queries = X + 2.0**30 - 2.0**30, QUERIES + 2.0**30 - 2.0**30
    normal = stats.multivariate_normal(cov=COVARIANCE)
    close(model.score_samples(queries + 2.0**30), log_mean(normal.logpdf(queries[:, None] - points), WEIGHTS))
    close(model.leave_one_out_scores(), log_mean(normal.logpdf(points[:, None] - points), WEIGHTS, True))
    assert (model.bandwidth_ == COVARIANCE).all()


@pytest.mark.parametrize("options", [{"kernel": "epanechnikov"}, {"bounds": WALLS}])
def test_a_diagonal_covariance_is_a_bandwidth_for_each_column(options):
    models = [KernelDensity(bandwidth=b, rtol=0, **options).fit(BOX) for b in (np.diag([0.04, 0.25]), [0.2, 0.5])]
    close(*(model.score_samples(BOX[::-1]) for model in models))


# Spheres


@pytest.mark.parametrize(("name", "width"), [("gaussian", 0.05), ("gaussian", 2), ("tophat", 0.5), ("exponential", 1)])
def test_haversine_is_the_kernel_of_the_great_circle_distance(name, width):
    model = KernelDensity(bandwidth=width, metric="haversine", kernel=name, rtol=0).fit(PLACES, None, WEIGHTS)
    mass = integrate.quad(lambda a: np.exp(log_terms(name, a / width)) * np.sin(a), 0, np.pi, points=[width])[0]
    queries = PLACES[:30] * [-0.9, 2]
    for found, rows in ((model.score_samples(queries), queries), (model.leave_one_out_scores(), PLACES)):
        logs = log_terms(name, haversine_distances(rows, PLACES) / width)
        close(found, log_mean(logs, WEIGHTS, rows is PLACES) - np.log(2 * np.pi * mass), 1e-7)


def test_neighbours_count_across_the_date_line_and_the_pole():
    model = KernelDensity(bandwidth=np.radians(1), metric="haversine").fit(np.radians([[0, 179.5], [89.5, 10]]))
    scores = model.score_samples(np.radians([[0, -179.5], [0, 178.5], [89.5, -170], [88.5, 10]]))
    assert scores == pytest.approx([-0.5 - np.log(4 * np.pi * np.radians(1) ** 2)] * 4, abs=0.005)


def test_places_metres_apart_keep_their_distance():
    places = [0.7, 2.1] + X * 1e-6
    model = KernelDensity(bandwidth=3e-7, metric="haversine", rtol=0.01).fit(places)
    logs = log_terms("gaussian", haversine_distances(places) / 3e-7) - np.log(2 * np.pi * 9e-14)
    close(model.leave_one_out_scores(), log_mean(logs, np.ones(200), True), 0.01)


@pytest.mark.parametrize(("d", "width"), [(2, 0.3), (3, 1.5), (300, 0.05)])
def test_cosine_with_the_gaussian_is_a_mixture_of_von_mises_fisher(d, width):
    points = np.random.default_rng(1).normal(size=(50, d))
    units, kappa = points / np.linalg.norm(points, axis=1, keepdims=True), width**-2
    model = KernelDensity(bandwidth=width, metric="cosine", rtol=0).fit(points[10:] * 1e200)
    terms = np.array([stats.vonmises_fisher(unit, kappa).logpdf(units[:10]) for unit in units[10:]]).T
    close(model.score_samples(points[:10] * 1e-200), log_mean(terms, np.ones(40)), 1e-7)
    cosines = model.fit(points[:1]).sample(4000, 0) @ units[0]
    assert abs(cosines.mean() - ive(d / 2, kappa) / ive(d / 2 - 1, kappa)) < 4 * stats.sem(cosines)


@pytest.mark.parametrize("rule", ["scott", "robust", "cv"])
def test_a_rule_on_the_sphere_does_not_see_the_date_line(rule):
    here, there = X * 0.01, np.column_stack([X[:, 0] * 0.01, (X[:, 1] * 0.01) % (2 * np.pi) - np.pi])
    widths = [KernelDensity(bandwidth=rule, metric="haversine").fit(places).bandwidth_ for places in (here, there)]
    assert widths[0] == pytest.approx(widths[1], rel=0.01)
    assert widths[0] == pytest.approx(KernelDensity(bandwidth=rule).fit(here).bandwidth_.mean(), rel=0.15)


# Bounds and scales


def test_no_mass_leaks_past_zero():
    draws = np.random.default_rng(2).exponential(size=(20_000, 1))
    model = KernelDensity(bandwidth=0.1, bounds=[(0, None)]).fit(draws)
    assert np.exp(model.score_samples([[0], [-0.1]])) == pytest.approx([0.925, 0], rel=0.04)


@pytest.mark.parametrize("scales", [None, SCALES], ids=["even", "scaled"])
@pytest.mark.parametrize(
    ("name", "widths"), [("gaussian", [0.02, 0.05]), ("gaussian", [0.6, 1]), ("tophat", [0.3, 0.2])]
)
def test_bounds_reflect_each_point(name, widths, scales, monkeypatch):
    monkeypatch.setattr(model_module, "IMAGE_VALUES", 600)
    points = np.concatenate([BOX[:-2], [[0, 9], [1, 0]]])  # an outlier on a wall meets little but its own image
    model = KernelDensity(bandwidth=widths, kernel=name, bounds=WALLS, rtol=0).fit(points, None, WEIGHTS, scales)
    queries = np.concatenate([BOX[:20, ::-1] * [1 / 3, 5], [[0, 0], [1, 30]]])
    for found, rows in ((model.score_samples(queries), queries), (model.leave_one_out_scores(), points)):
        terms = planar_terms(name, np.array(widths), points, rows, 1.0 if scales is None else scales, MIRRORED)
        close(found, log_mean(terms, WEIGHTS, rows is points))
    assert (model.score_samples([[-1e-9, 1], [1.5, 1], [0.5, -1]]) == -np.inf).all()


def test_a_wall_is_rounded_as_float32_points_were():
    points = np.float32([[0.1], [0.05]])
    assert np.isfinite(KernelDensity(bandwidth=0.01, bounds=[(0, 0.1)]).fit(points).score_samples(points)).all()


def test_cv_allows_for_the_bounds():
    flat = np.random.default_rng(3).random((300, 1))
    widths = [KernelDensity(bandwidth="cv", bounds=bounds).fit(flat).bandwidth_ for bounds in (None, [(0, 1)])]
    assert widths[1] > 2 * widths[0]


@pytest.mark.parametrize("rtol", [0, 1e-3])
@pytest.mark.parametrize("name", ["gaussian", "student_t", "linear"])
def test_scales_widen_each_point_by_itself(name, rtol, monkeypatch):
    monkeypatch.setattr(stages, "SHARD_VALUES", 2000)
    rng = np.random.default_rng(4)
    points = rng.standard_t(2, size=(2000, 2)) + np.repeat([[0], [2.0**30]], 1000, axis=0)
    scales, weights, widths = np.exp(rng.normal(size=2000)), rng.random(2000).round(1), np.array([0.0625, 0.125])
    model = KernelDensity(bandwidth=widths, kernel=name, rtol=rtol).fit(points, None, weights, scales)
    close(
        model.score_samples(QUERIES),
        log_mean(planar_terms(name, widths, points, QUERIES, scales), weights),
        rtol + 1e-9,
    )
    terms = planar_terms(name, widths, points, points[:200], scales)
    close(model.leave_one_out_scores()[:200], log_mean(terms, weights, True), rtol + 1e-9)


@pytest.mark.parametrize("options", [{"bandwidth": COVARIANCE}, {"metric": "haversine"}, {"bounds": [(0, 1), (0, 3)]}])
@pytest.mark.parametrize("form", ["frame", "dask", "zarr", "partition"])
def test_every_form_of_input_and_a_pickle_give_the_same_scores(form, options, tmp_path):
    points, queries, weights = pd.DataFrame(BOX, columns=["a", "b"]), BOX[:50] / 2, WEIGHTS
    plain = KernelDensity(rtol=0, **options).fit(BOX, None, WEIGHTS)
    expected = plain.score_samples(queries)
    if form == "frame":
        queries = pd.DataFrame(queries[:, ::-1], columns=["b", "a"])
    elif form == "dask":
        points, queries = da.from_array(BOX, 70), da.from_array(queries, 20)
    elif form == "zarr":
        points = zarr.create_array(tmp_path / "x.zarr", data=BOX, chunks=(70, 2))
    else:
        dmrhbe.partition(BOX, points := tmp_path / "x.zarr", shard_rows=70, weights=weights)
        dmrhbe.partition(queries, queries := tmp_path / "q.zarr", shard_rows=20)
        weights = None
    model = pickle.loads(pickle.dumps(KernelDensity(rtol=0, **options).fit(points, None, weights)))
    close(model.score_samples(queries), expected)
    close(model.leave_one_out_scores(), plain.leave_one_out_scores())


# Refusals


@pytest.mark.parametrize(
    ("options", "points", "scales", "message"),
    [
        ({"metric": "haversine"}, np.degrees(PLACES), None, "radians, not degrees"),
        ({"metric": "haversine"}, PLACES[:, ::-1], None, "latitude first"),
        ({"metric": "haversine"}, np.ones((5, 3)), None, "two columns"),
        ({"metric": "haversine", "bandwidth": [1, 2]}, PLACES, None, "one number"),
        ({"metric": "haversine", "bandwidth": "isj"}, PLACES, None, "not served with the rule 'isj'"),
        ({"metric": "haversine", "bounds": WALLS}, BOX, None, "not served with bounds"),
        ({"metric": "cosine"}, X * (np.arange(200) != 7)[:, None], None, "zero vector in row 7"),
        ({"metric": "cosine"}, X[:, :1], None, "at least two columns"),
        ({"metric": "cosine"}, X, SCALES, "not served with scales"),
        ({"metric": "cosine", "bandwidth": "scott"}, np.outer(SCALES, [1, 3]), None, "all points are equal"),
        ({"bandwidth": [[1, 2], [2, 1]]}, X, None, "positive definite"),
        ({"bandwidth": [[1, 1], [1, 1]]}, X, None, "positive definite"),
        ({"bandwidth": [[1, 0], [0, -1]]}, X, None, "positive definite"),
        ({"bandwidth": [[1, 0.5], [0, 1]]}, X, None, "symmetric"),
        ({"bandwidth": np.eye(3)}, X, None, r"shape \(2, 2\)"),
        ({"bandwidth": COVARIANCE, "bounds": WALLS}, BOX, None, "not served with a covariance"),
        ({"bounds": [(None, None), (0, 2.9)]}, BOX, None, "column 1 .* outside its bounds"),
        ({"bounds": WALLS}, -BOX, SCALES, "row 0, column 0 .* outside its bounds"),
        ({"bounds": (0, None)}, BOX, None, r"one \(low, high\) a column"),
        ({"bounds": WALLS[:1]}, BOX, None, "each of 2 columns"),
        ({"bounds": [(0, 1), (3, np.nan)]}, BOX, None, "low < high"),
        ({"bounds": [(0, 3)] * 2, "kernel": "student_t"}, BOX, None, "lighter tails"),
        ({}, X, SCALES * (np.arange(200) != 7), "positive.* row 7"),
        ({}, X, SCALES[1:], "199 rows"),
        ({}, X, X, "one number a point"),
        ({"bandwidth": "cv"}, X, SCALES, "not served with the rule 'cv'"),
    ],
)
def test_bad_input_is_named(options, points, scales, message):
    with pytest.raises(InputError, match=message):
        KernelDensity(**options).fit(points, scales=scales)


def test_degrees_are_noticed_in_queries_and_in_the_bandwidth():
    with pytest.warns(UserWarning, match="wider than the whole sphere"):
        model = KernelDensity(bandwidth=25, metric="haversine").fit(PLACES)
    with pytest.raises(InputError, match="queries have the latitude 48.1 in row 1"):
        model.score_samples([[0.8, 0.2], [48.1, 11.6]])


def test_a_reflected_density_has_a_standard_error_in_its_own_units():
    rows = np.random.default_rng(0).random((3000, 4))
    density = fit_density(open_source(rows), bandwidth=0.3, bounds=[(0, None), *[(None, None)] * 3])
    found = density.estimate(rows[:300], method="uniform")
    assert found.stderr.any()
    np.testing.assert_allclose(found.stderr, found.value * found.relative_stderr)
