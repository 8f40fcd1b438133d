import pickle

import dask.array as da
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy.special import softmax
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import dmrhbe
from dmrhbe import InputError, KernelRegression

RNG = np.random.default_rng(0)
X = RNG.normal(size=(9000, 5))
Y = np.sin(2 * X[:, 0]) + 0.1 * RNG.normal(size=len(X))


def means(kernel, points, targets, queries, weights=None):
    each = oracle.each_query(kernel, points, queries, weights, None)
    return np.array([softmax(logs) @ targets for logs, _, _ in each])


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks_pass():
    check_estimator(KernelRegression())


@pytest.mark.parametrize("kernel", ["gaussian", "student_t", "epanechnikov"])
def test_a_small_job_is_exact_for_several_weighted_targets(kernel):
    points, targets, weights = X[:300, :2], np.column_stack([Y, -1e6 * X[:, 1], 0 * Y + 7])[:300], RNG.random(300)
    model = KernelRegression([0.5, 1], kernel=kernel).fit(points, targets, weights)
    assert model.predict(points[:50]) == pytest.approx(means(model.kernel_, points, targets, points[:50], weights))


@pytest.mark.parametrize(("d", "share"), [(1, 1), (2, 1), (5, 0.95)])
def test_the_error_goes_by_the_spread_of_y_and_not_by_its_level(d, share):
    points, queries, weights = X[:, :d], 1.5 * X[::-2, :d], RNG.random(len(X))
    model = KernelRegression(0.3 if d < 5 else 0.7, rtol=0.01 if d < 5 else 0.2)
    plain, raised = (model.fit(points, Y + level, weights).predict(queries) for level in (0, 1000))
    assert raised - 1000 == pytest.approx(plain, abs=1e-6)
    errors = plain[:300] - means(model.kernel_, points, Y, queries[:300], weights)
    assert np.mean(np.abs(errors) <= model.rtol * Y.std()) >= share


def test_one_wild_target_does_not_loosen_the_others():
    targets = np.column_stack([np.append(Y[1:], -1e5), 0 * Y])
    model = KernelRegression(0.1, rtol=0.001).fit(X[:, :1], targets)
    errors = model.predict(X[:, :1])[-200:] - means(model.kernel_, X[:, :1], targets, X[-200:, :1])
    assert (np.abs(errors) <= 0.001 * targets.std(axis=0)).all()


@pytest.mark.parametrize("count", [1, 4000])
def test_far_from_all_points_it_is_finite(count):
    queries = np.repeat([[-1e3], [1e12], [1e200]], count, axis=0)
    found = KernelRegression(0.1).fit(X[:, :1], Y).predict(queries)
    assert found[0] == pytest.approx(Y[X[:, 0].argmin()], abs=1e-2)
    assert Y.min() - 1e-9 <= found.min() <= found.max() <= Y.max() + 1e-9
    assert KernelRegression(0.1, kernel="tophat").fit(X[:, :1], Y).predict(queries[:1]) == pytest.approx(Y.mean())


def test_every_form_of_input_and_a_pickle_predict_alike(tmp_path):
    points, targets = X[:400, :2], Y[:400]
    expected = KernelRegression().fit(points, targets).predict(points[:9])
    dmrhbe.partition(points, tmp_path / "p.zarr", shard_rows=150)
    frame = pd.DataFrame(points, columns=["a", "b"])
    for rows, y, queries in [
        (frame, pd.Series(targets), frame[["b", "a"]][:9]),
        (da.from_array(points, 150), da.from_array(targets, 100), da.from_array(points[:9])),
        (tmp_path / "p.zarr", targets.tolist(), points[:9]),
    ]:
        assert pickle.loads(pickle.dumps(KernelRegression().fit(rows, y))).predict(queries) == pytest.approx(expected)


def test_a_search_over_a_pipeline_finds_a_fitting_bandwidth():
    pipeline = make_pipeline(StandardScaler(), KernelRegression())
    search = GridSearchCV(pipeline, {"kernelregression__bandwidth": [0.001, 0.1, 2]}, cv=2).fit(X[:500, :1], Y[:500])
    assert search.best_params_ == {"kernelregression__bandwidth": 0.1}


@pytest.mark.parametrize(
    ("y", "message"),
    [(Y[:5], "5 rows"), (np.where(Y > 1, np.nan, Y), "NaN"), (np.ma.masked_greater(Y, 1), "masked"), (None, "None")],
)
def test_bad_targets_are_named(y, message):
    with pytest.raises(InputError, match=message):
        KernelRegression().fit(X, y)
