import pickle
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import oracle
import pandas as pd
import pytest
import zarr
from scipy import integrate, stats
from sklearn import neighbors
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import dmrhbe
from dmrhbe import InputError, KernelDensity
from dmrhbe.kernels.named import DENSITIES

COMPACT = ["tophat", "epanechnikov", "linear", "cosine"]
RNG = np.random.default_rng(0)
X, QUERIES, WEIGHTS = RNG.normal(size=(300, 3)), RNG.normal(size=(40, 3)), RNG.random(300)


def exact(kernel, points, queries, weights=None, own=None):
    return oracle.log_density(kernel, points, queries, weights, own) - kernel.log_normaliser(points.shape[1])


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


# Inputs on which other libraries have failed


@pytest.mark.parametrize("rtol", [0, 0.05])
@pytest.mark.parametrize(("dtype", "at"), [(np.float32, 1e4), (np.float64, 1e8)])
def test_large_coordinates_do_not_cancel(dtype, at, rtol):
    model = KernelDensity(bandwidth=1, rtol=rtol).fit(np.array([[at]], dtype))
    assert model.score_samples(np.array([[at + 1]], dtype)) == pytest.approx([-1.4189385], abs=1e-6)


def test_large_coordinates_do_not_cancel_beside_small_ones():
    model = KernelDensity(bandwidth=1).fit(np.array([[0], [1e6]], np.float32))
    assert model.score_samples(np.float32([[1], [1e6 + 1]])) == pytest.approx([-1.4189385 - np.log(2)] * 2, abs=1e-4)


def test_a_query_a_thousand_bandwidths_away_is_finite():
    model = KernelDensity(bandwidth=1).fit(X / 100)
    scores = model.score_samples([[1000, 0, 0]])
    assert scores == pytest.approx([-500_000], rel=1e-3)
    assert scores == pytest.approx(exact(model.kernel_, X / 100, np.array([[1000.0, 0, 0]])), abs=0.05)


def test_two_thousand_dimensions():
    points = np.random.default_rng(1).normal(size=(5004, 2000))
    model = KernelDensity(bandwidth=0.5, rtol=0).fit(points[4:])
    expected = exact(model.kernel_, points[4:], points[:4])
    close(model.score_samples(points[:4]), expected)
    assert model.set_params(rtol=0.05).score_samples(points[:4]) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("rule", ["scott", "silverman", "cv"])
@pytest.mark.parametrize("factor", [20, 1e-160, 1e160])
def test_a_rule_follows_the_scale_of_the_data(rule, factor):
    plain, scaled = (KernelDensity(bandwidth=rule, rtol=0).fit(X * scale) for scale in (1, factor))
    close(scaled.bandwidth_ / factor, plain.bandwidth_)
    close(scaled.score_samples(QUERIES * factor) + 3 * np.log(factor), plain.score_samples(QUERIES))


@pytest.mark.parametrize("bandwidth", [0.5, "scott", "cv"])
def test_rows_of_zero_weight_are_as_if_absent(bandwidth):
    kept = np.arange(300) % 2 == 1
    weighted = KernelDensity(bandwidth=bandwidth, rtol=0).fit(np.where(kept[:, None], X, 1e6), None, WEIGHTS * kept)
    absent = KernelDensity(bandwidth=bandwidth, rtol=0).fit(X[kept], sample_weight=WEIGHTS[kept])
    close(weighted.score_samples(QUERIES), absent.score_samples(QUERIES))
    close(weighted.leave_one_out_scores()[kept], absent.leave_one_out_scores())
    assert np.abs(weighted.sample(1000, 0)).max() < 10


@pytest.mark.parametrize("bandwidth", [0.5, "scott", "silverman", "cv"])
def test_a_weight_of_two_is_as_if_the_point_stood_twice(bandwidth):
    points = np.array([[0, 0], [1, 1], [1, -1]])
    weighted = KernelDensity(bandwidth=bandwidth, rtol=0).fit(points, sample_weight=[2, 1, 1])
    repeated = KernelDensity(bandwidth=bandwidth, rtol=0).fit(points[[0, 0, 1, 2]])
    close(weighted.score_samples(QUERIES[:, :2]), repeated.score_samples(QUERIES[:, :2]))


def test_a_weighted_estimator_gives_the_same_scores_in_a_new_process(tmp_path):
    rng = np.random.default_rng(2)
    points, queries = rng.normal(size=(30_000, 4)), rng.normal(size=(6000, 4))
    model = KernelDensity(bandwidth=1.0, rtol=0.2).fit(points, sample_weight=rng.random(30_000))
    model.score_samples(queries[::-1] + 1)  # earlier calls must leave no trace
    scores = model.score_samples(queries)
    assert not np.allclose(scores[:50], exact(model.kernel_, points, queries[:50], model._weights[:, 0]), atol=1e-4)
    (tmp_path / "model.pickle").write_bytes(pickle.dumps((model, queries)))
    code = "import pickle, numpy; m, q = pickle.load(open('model.pickle', 'rb')); numpy.save('s', m.score_samples(q))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert (np.load(tmp_path / "s.npy") == scores).all()


@pytest.mark.parametrize("rule", ["scott", "silverman", "cv"])
@pytest.mark.parametrize("third", [X[:, 0] - 2 * X[:, 1], np.full(300, 0.1)], ids=["rank 2", "constant"])
def test_degenerate_columns_give_finite_densities(rule, third):
    points = np.column_stack([X[:, :2], third])
    model = KernelDensity(bandwidth=rule).fit(points)
    assert (model.bandwidth_ > 0.01).all()
    assert np.isfinite(model.score_samples(np.concatenate([points, QUERIES]))).all()


@pytest.mark.parametrize("rule", ["scott", "silverman", "cv"])
@pytest.mark.parametrize("count", [1, 50])
def test_equal_points_ask_for_a_numeric_bandwidth(rule, count):
    with pytest.raises(InputError, match="give a numeric bandwidth"):
        KernelDensity(bandwidth=rule).fit(np.full((count, 2), 0.1))


@pytest.mark.parametrize("kernel", COMPACT)
def test_a_compact_kernel_is_minus_infinity_just_where_no_point_is_in_reach(kernel):
    rng = np.random.default_rng(3)
    points, queries = rng.normal(size=(30_000, 3)), 1.7 * rng.normal(size=(6000, 3))
    model = KernelDensity(bandwidth=0.6, kernel=kernel, rtol=0.2).fit(points)
    scores = model.score_samples(queries)
    in_reach = neighbors.KDTree(points).query(queries)[0][:, 0] < 0.6
    assert 0 < in_reach.sum() < len(queries)
    assert np.isfinite(scores[in_reach]).all()
    assert (scores[~in_reach] == -np.inf).all()
    # Unbiased: the mean ratio to the truth is 1, within 4 standard errors.
    ratios = np.exp(scores[in_reach] - model.set_params(rtol=0).score_samples(queries[in_reach]))
    assert abs(ratios.mean() - 1) <= 4 * stats.sem(ratios) + 1e-4


# As a replacement for scikit-learn's


def test_scikit_learns_own_checks():
    results = check_estimator(KernelDensity(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("kernel", ["gaussian", "exponential", *COMPACT])
def test_the_same_arguments_give_scikit_learns_scores(kernel):
    arguments = {"bandwidth": 2.0, "kernel": kernel, "rtol": 0, "atol": 0, "algorithm": "ball_tree", "leaf_size": 9}
    arguments |= {"breadth_first": False, "metric": "minkowski", "metric_params": {"p": 2}}
    ours, theirs = (kind(**arguments).fit(X, None, WEIGHTS) for kind in (KernelDensity, neighbors.KernelDensity))
    np.testing.assert_allclose(ours.score_samples(QUERIES), theirs.score_samples(QUERIES), atol=1e-7)
    assert ours.score(QUERIES) == pytest.approx(theirs.score(QUERIES))
    assert ours.bandwidth_ == theirs.bandwidth_


def test_student_t_is_the_multivariate_t_with_three_degrees_of_freedom():
    scores = KernelDensity(bandwidth=2.0, kernel="student_t", rtol=0).fit(np.zeros((1, 3))).score_samples(QUERIES)
    close(scores, stats.multivariate_t(np.zeros(3), np.eye(3) * 4 / 3, df=3).logpdf(QUERIES))


@pytest.mark.parametrize("kernel", DENSITIES)
def test_samples_follow_the_scores(kernel):
    model = KernelDensity(bandwidth=0.7, kernel=kernel).fit([[0.0], [3.0]], sample_weight=[3, 1])
    grid = np.sinh(np.linspace(-4, 4, 8001))
    mass = integrate.cumulative_trapezoid(np.exp(model.score_samples(grid[:, None])), grid, initial=0)
    assert mass[-1] == pytest.approx(1, abs=0.003)
    samples = model.sample(20_000, random_state=0)
    assert stats.kstest(samples[:, 0], lambda at: np.interp(at, grid, mass)).statistic < 0.014  # 4 standard errors
    assert (samples == model.sample(20_000, random_state=0)).all()


def test_scores_of_the_training_rows():
    model = KernelDensity(bandwidth=[0.3, 1, 2], rtol=0).fit(X, sample_weight=WEIGHTS)
    close(model.score_samples(X), exact(model.kernel_, X, X, WEIGHTS))
    close(model.leave_one_out_scores(), exact(model.kernel_, X, X, WEIGHTS, np.arange(300)))


def test_the_lowest_leave_one_out_scores_are_the_true_outliers():
    rng = np.random.default_rng(5)
    points = rng.standard_t(2, size=(60_000, 3))
    model = KernelDensity(bandwidth=0.5, rtol=0.1).fit(points)
    scores = model.leave_one_out_scores()
    lowest = np.argsort(scores)[:100]
    errors = np.expm1(scores[lowest] - exact(model.kernel_, points, points[lowest], None, lowest))
    assert (np.abs(errors) <= 0.1).mean() >= 0.8  # under the promise, since choosing the lowest favours low errors


def test_atol_is_an_error_in_the_normalised_density():
    rng = np.random.default_rng(4)
    points, queries = 50 * rng.normal(size=(30_000, 3)), 90 * rng.normal(size=(6000, 3))
    model = KernelDensity(bandwidth=15, rtol=0.1, atol=1e-9).fit(points)
    found = np.exp(model.score_samples(queries))
    truth = np.exp(model.set_params(rtol=0).score_samples(queries))
    assert (np.abs(found - truth) <= np.maximum(0.1 * truth, 1e-9)).mean() >= 0.95


def test_pipeline_grid_search_and_joblib(tmp_path):
    def search(kind, **options):
        pipeline = make_pipeline(StandardScaler(), kind())
        return GridSearchCV(pipeline, {"kerneldensity__bandwidth": [0.1, 0.5, 2]}, cv=3, **options).fit(X)

    ours, theirs = search(KernelDensity), search(neighbors.KernelDensity)
    assert ours.best_params_ == theirs.best_params_ == {"kerneldensity__bandwidth": 0.5}
    assert ours.best_score_ == pytest.approx(theirs.best_score_, rel=1e-4)
    joblib.dump(ours, tmp_path / "search.joblib")
    assert (joblib.load(tmp_path / "search.joblib", "r").score_samples(QUERIES) == ours.score_samples(QUERIES)).all()


@pytest.mark.parametrize("form", ["pandas", "dask frame", "dask array", "zarr", "csv", "partition"])
def test_every_form_of_input_gives_the_same_model(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(X, columns=list("abc"))
    queries = pd.DataFrame(QUERIES, columns=list("abc")).assign(note="text")[["c", "note", "a", "b"]]
    if form == "pandas":
        points = frame
    elif form == "dask frame":
        points, queries = dd.from_pandas(frame, npartitions=3), dd.from_pandas(queries, npartitions=2)
    elif form == "dask array":
        points, queries = da.from_array(X, (70, 2)), da.from_array(QUERIES, 9)
    elif form == "zarr":
        zarr.save_array(points := "x.zarr", X)
        queries = QUERIES
    elif form == "csv":
        frame.to_csv(points := "x.csv")
        queries.to_csv(queries := str(tmp_path / "q.csv"))
    else:
        dmrhbe.partition(frame, points := "x.zarr", shard_rows=100, weights=WEIGHTS)
    model = KernelDensity(bandwidth="cv", rtol=0).fit(points, None, None if form == "partition" else WEIGHTS)
    monkeypatch.chdir("/")
    plain = KernelDensity(bandwidth="cv", rtol=0).fit(X, sample_weight=WEIGHTS)
    close(pickle.loads(pickle.dumps(model)).score_samples(queries), plain.score_samples(QUERIES))
    close(model.leave_one_out_scores(), plain.leave_one_out_scores())


def test_the_model_does_not_follow_later_changes_to_the_callers_arrays():
    points, weights = X.copy(), WEIGHTS.copy()
    model = KernelDensity().fit(points, sample_weight=weights)
    scores = model.score_samples(QUERIES)
    points[:], weights[:150] = 0, 0
    assert (pickle.loads(pickle.dumps(model)).score_samples(QUERIES) == scores).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metric": "manhattan"}, "one of euclidean, haversine, cosine"),
        ({"metric": "minkowski", "metric_params": {"p": 3}}, "only the Euclidean metric"),
        ({"kernel": "box"}, "one of gaussian"),
        ({"kernel": "student_t", "power": 1}, "power over 1.5"),
        ({"bandwidth": "wide"}, "one of scott, silverman"),
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": [1, 2]}, "3 columns"),
        ({"rtol": -1}, "rtol"),
        ({"confidence": 1}, "confidence"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        KernelDensity(**arguments).fit(X)


@pytest.mark.parametrize("bandwidth", [1.0, "scott"])
def test_a_failed_fit_names_the_row_and_leaves_no_model(bandwidth):
    model, points = KernelDensity(bandwidth=bandwidth).fit(X), X.copy()
    points[17, 1] = np.nan
    with pytest.raises(InputError, match="NaN in row 17"):
        model.fit(points)
    with pytest.raises(InputError, match="negative.* row 3|row 3.*negative"):
        model.fit(X, sample_weight=np.where(np.arange(300) == 3, -1, 1))
    with pytest.raises(NotFittedError):
        model.score_samples(QUERIES)
