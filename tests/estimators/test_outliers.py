import pickle

import numpy as np
import oracle
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import dmrhbe
from dmrhbe import InputError, KernelOutlierDetector

X = np.random.default_rng(0).standard_t(3, (2000, 4))


def left_out(model, points):
    logs = oracle.log_density(model.kernel_, points, points, own=np.arange(len(points)))
    return logs - model.kernel_.log_normaliser(points.shape[1])


@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks_pass():
    check_estimator(KernelOutlierDetector())


def test_the_lowest_rows_are_flagged_however_loose_the_scores():
    pipeline = make_pipeline(StandardScaler(), KernelOutlierDetector(contamination=0.02, rtol=0.5))
    labels, model = pipeline.fit_predict(X), pipeline[-1]
    truth = left_out(model, pipeline[0].transform(X))
    assert model.outliers_.tolist() == np.argsort(truth)[:40].tolist()
    assert (labels == np.where(truth < model.offset_, -1, 1)).all()
    assert (pickle.loads(pickle.dumps(pipeline)).predict(X) == labels).all()


@pytest.mark.parametrize("stored", [False, True])
def test_a_fitted_row_is_scored_without_itself_and_a_new_one_by_all(stored, tmp_path):
    points, new = np.concatenate([X[:500], X[:5]]), X[500:520]
    if stored:
        dmrhbe.partition(points, tmp_path / "p.zarr", shard_rows=200)
    model = KernelOutlierDetector(rtol=0).fit(tmp_path / "p.zarr" if stored else points)
    fresh = oracle.log_density(model.kernel_, points, new) - model.kernel_.log_normaliser(4)
    scores = model.score_samples(np.concatenate([new, points[::-1]]))
    assert scores == pytest.approx(np.append(fresh, left_out(model, points)[::-1]), abs=1e-3)
    assert model.predict([[0.0] * 4, [99.0] * 4]).tolist() == [1, -1]


def test_ties_at_no_density_flag_the_share_asked_for():
    model = KernelOutlierDetector(0.01, bandwidth=0.2, kernel="tophat")
    labels = model.fit_predict(X)
    assert (labels == -1).sum() == 20 and (model.predict(X) == labels).all()
    assert (left_out(model, X)[model.outliers_] == -np.inf).all()


def test_places_across_the_date_line_are_neighbours():
    places = np.radians([[0, 179.9], [0, -179.9], [0, 0], [0.1, 0], [0, 5]])
    labels = KernelOutlierDetector(0.2, bandwidth=0.01, metric="haversine").fit_predict(places)
    assert labels.tolist() == [1, 1, 1, 1, -1]


@pytest.mark.parametrize("contamination", [0, 0.6, 5, "auto"])
def test_a_contamination_that_is_no_small_share_is_refused(contamination):
    with pytest.raises(InputError, match="contamination"):
        KernelOutlierDetector(contamination).fit(X)
