import pickle

import numpy as np
import oracle
import pytest
from sklearn.decomposition import PCA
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


def labels_every_way(model, points):
    """From `fit_predict`, and from `predict` on all rows, in reverse and one by one."""
    labels = model.fit_predict(points)
    alone = [model.predict(points[[row]])[0] for row in (0, -1)]
    assert (model.predict(points) == labels).all() and (model.predict(points[::-1])[::-1] == labels).all()
    assert alone == labels[[0, -1]].tolist()
    return labels


@pytest.mark.parametrize(("contamination", "flagged"), [(0.05, 0), (0.1, 15), (0.19, 15), (0.3, 15)])
def test_equal_rows_are_all_flagged_or_none(contamination, flagged):
    labels = labels_every_way(KernelOutlierDetector(contamination), np.repeat([[2.0], [-2.0]], [60, 15], axis=0))
    assert labels.tolist() == [1] * (75 - flagged) + [-1] * flagged


@pytest.mark.parametrize("kernel", ["gaussian", "tophat"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounded_rows_with_many_copies_get_one_label_each(kernel, dtype):
    points = X[:600, :2].round().astype(dtype)
    which = np.unique(points + 0.0, axis=0, return_inverse=True)[1].ravel()
    for contamination in (0.06, 0.15, 0.3):
        labels = labels_every_way(KernelOutlierDetector(contamination, kernel=kernel), points)
        assert len({*zip(which, labels, strict=True)}) == which.max() + 1
        assert (labels == -1).mean() == pytest.approx(contamination, rel=0.2)


def test_copies_in_a_partitioned_store_stay_together(tmp_path):
    dmrhbe.partition(np.concatenate([[[9.0] * 4] * 2, X[:300].clip(-1, 1), [[9.0] * 4]]), tmp_path / "p.zarr")
    assert KernelOutlierDetector(0.005, bandwidth=2.0).fit(tmp_path / "p.zarr").outliers_.tolist() == [0, 1, 302]


def test_where_all_rows_are_equal_none_is_flagged():
    assert (labels_every_way(KernelOutlierDetector(0.5, bandwidth=1.0), np.ones((2, 3))) == 1).all()


def test_distinct_rows_of_equal_density_fill_the_share():
    assert len(KernelOutlierDetector(0.1, bandwidth=3.0, kernel="tophat").fit(X).outliers_) == 200


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_pipeline_that_rounds_gives_the_labels_of_its_fit(dtype):
    """PCA's `fit_transform` and `transform` round in different ways, and equal rows come out a little apart."""
    points = np.random.default_rng(1).normal(size=(150, 60)).astype(dtype).repeat(2, axis=0)
    labels = labels_every_way(make_pipeline(PCA(12, svd_solver="full"), KernelOutlierDetector(0.03)), points)
    assert (labels[::2] == labels[1::2]).all() and (labels == -1).sum() == 10


ROUNDINGS = {
    "float32": lambda rows: rows.astype(np.float32),
    "float32 and back": lambda rows: rows.astype(np.float32).astype(np.float64),
    "six decimals": lambda rows: rows.round(6),
    "another unit and back": lambda rows: (rows * 2.54 + 7 - 7) / 2.54,
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("options", [{}, {"metric": "cosine"}, {"bandwidth": np.eye(4) / 4 + 0.1}], ids=list("ecm"))
def test_a_fitted_row_is_known_after_rounding(rounding, options):
    points = X[:300] if options else X[:300] + [0, 0, 0, 1e4]
    model = KernelOutlierDetector(0.05, **options).fit(points)
    assert model.score_samples(ROUNDINGS[rounding](points)) == pytest.approx(model.score_samples(points), abs=1e-9)


def test_a_row_and_its_rounded_copy_are_known_in_one_call():
    model = KernelOutlierDetector(0.05).fit(X[:300])
    scores = model.score_samples(np.concatenate([X[:300].round(6), X[:300]]))
    assert scores == pytest.approx(np.tile(model.score_samples(X[:300]), 2), abs=1e-9)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_row_that_is_only_near_a_fitted_one_is_new(offset):
    points = X[:300] + offset
    model = KernelOutlierDetector(0.05, rtol=0).fit(points)
    near = points[model.outliers_] + [0, 0, 0, model.bandwidth_[3] / 500]
    fresh = oracle.log_density(model.kernel_, points, near) - model.kernel_.log_normaliser(4)
    assert model.score_samples(near) == pytest.approx(fresh, abs=1e-5)


def test_a_bad_query_is_named_by_its_own_row():
    with pytest.raises(InputError, match="zero vector in row 3"):
        KernelOutlierDetector(metric="cosine").fit(X[:50]).predict([X[0], X[0], X[1], np.zeros(4)])
