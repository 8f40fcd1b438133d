import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, squareform
from sklearn.utils.estimator_checks import check_estimator

import dmrhbe
from dmrhbe import AnomalyDetector, InputError
from dmrhbe.anomalies import model

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")


def trips(n, seed=0):
    """A trip's minutes follow its miles."""
    rng = np.random.default_rng(seed)
    miles = rng.lognormal(2, 0.6, n)
    table = pd.DataFrame(
        {
            "trip_id": np.arange(n) * 7,
            "miles": miles,
            "minutes": 3 * miles * rng.lognormal(0, 0.03, n),
            "tip": np.where(rng.random(n) < 0.1, np.nan, rng.normal(5, 1, n)),
            "paid": rng.choice(["card", "cash", None], n, p=[0.6, 0.3, 0.1]),
            "shared": rng.random(n) < 0.4,
            "fee": 2.5,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(90, size=n), "D"),
            "remark": [f"it was trip number {each} of mine" for each in rng.permutation(n)],
        }
    )
    table.loc[[3, 4], ["miles", "minutes"]] = [[400.0, 1200.0], [3.0, 60.0]]
    return table


TRIPS = trips(1500)


@pytest.fixture(scope="module")
def detector():
    return AnomalyDetector().fit(TRIPS)


@pytest.fixture
def sampling(monkeypatch):
    monkeypatch.setattr(model, "SAMPLE_ROWS", (600, 600))


def slow_scores(points):
    centred = points - np.quantile(points, 0.5, axis=0, method="lower")
    rows = np.arcsinh(centred / np.abs(centred).mean(axis=0))
    (n, d), norms = rows.shape, np.linalg.norm(rows, axis=1)
    covariance = np.cov(rows[norms <= np.quantile(norms, 0.98, method="higher")].T)
    precision = np.linalg.inv(covariance + (0.01 + d / n) * np.diag(rows.var(axis=0)))

    def over_median(squares):
        return squares / np.median(squareform(squares[:: -(-n // 1024), :: -(-n // 1024)], checks=False))

    plain, whitened = cdist(rows, rows, "sqeuclidean"), cdist(rows, rows, "mahalanobis", VI=precision) ** 2
    share = max(1 - 3 * d / n, 0) / 4
    squares = 32 * over_median((1 - share) * over_median(plain) + share * over_median(whitened))
    return np.log(((1 / (1 + squares)).sum(axis=1) - 1) / (n - 1))


@pytest.mark.parametrize("n", [2, 300, 2500])
def test_the_score_is_the_stated_rule(n):
    points = np.random.default_rng(0).standard_t(4, (n, 5)) * [1, 1e6, 1e-6, 3, 3] + 7
    assert_allclose(AnomalyDetector().fit(points).training_scores_, slow_scores(points), atol=1e-4)


def test_sampled_scores_are_close_and_the_lowest_are_exact_for_any_seed(sampling):
    points = np.random.default_rng(1).standard_t(3, (2500, 6))
    points[:20] = 40 + points[:20] / 100  # If the sample holds one of these, it overrates them all.
    truth = slow_scores(points)
    for seed in range(4):
        fitted = AnomalyDetector(random_state=seed).fit(points)
        assert_array_equal(fitted.outliers_, np.argsort(truth)[:25])
        assert_allclose(fitted.training_scores_[fitted.outliers_], np.sort(truth)[:25], atol=1e-4)
        assert 1e-3 < np.quantile(np.abs(fitted.training_scores_ - truth), 0.95) < 0.1


@pytest.mark.parametrize("contamination", [0.01, 0.4])
@pytest.mark.parametrize("n", [500, 3000])
def test_predict_agrees_with_fit_predict_also_after_rounding_and_for_copies(n, contamination, sampling):
    table = pd.concat([trips(n), trips(n)[:200]])
    labels = (fitted := AnomalyDetector(contamination)).fit_predict(table)
    assert abs((labels < 0).sum() - contamination * len(table)) <= 2
    assert_array_equal(labels[:200], labels[n:])
    assert_allclose(fitted.score_samples(table), fitted.training_scores_, atol=1e-5)
    for rounded in table.drop(columns="day").round(3), table.astype({"miles": "f4", "minutes": "f4"}):
        assert_array_equal(fitted.predict(rounded[::-1]), labels[::-1])


def test_one_warning_names_the_columns_that_are_left_out():
    with pytest.warns(UserWarning, match=r"'trip_id' \(ids\); 'day' \(dates\); 'remark' \(free text\)") as caught:
        fitted = AnomalyDetector().fit(TRIPS)
    assert len(caught) == 1
    assert fitted.columns_ == ["miles", "minutes", "tip", "paid", "shared", "fee"]
    assert AnomalyDetector(columns=["MILES", "trip_id"]).fit(TRIPS).columns_ == ["miles", "trip_id"]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(("column", "value"), [("paid", "gold"), ("fee", 2.6)])
def test_a_value_that_was_never_seen_is_flagged_and_named(column, value, unit):
    table = TRIPS.assign(miles=TRIPS.miles * unit)
    fitted = AnomalyDetector().fit(table)
    rows = table.iloc[np.argsort(fitted.training_scores_)[-5:]]
    assert_array_equal(fitted.predict(rows), 1)
    assert_array_equal(fitted.predict(rows.assign(**{column: value})), -1)
    assert set(fitted.explain(rows.assign(**{column: value})).idxmax(axis=1)) == {column}


def test_a_rare_category_or_gap_lowers_a_fitted_row():
    table = TRIPS.copy()
    table.loc[10, "paid"], table.loc[11, "miles"] = "gold", np.nan
    fitted = AnomalyDetector().fit(table)
    assert {10, 11} <= {*fitted.outliers_}
    assert fitted.explain(table.loc[[10, 11]]).idxmax(axis=1).tolist() == ["paid", "miles"]


def test_explain_finds_a_value_that_is_odd_only_beside_the_others(detector):
    shares = detector.explain(TRIPS.iloc[[4, 3]])
    assert {3, 4} <= {*detector.outliers_}
    assert shares.index.tolist() == [4, 3]
    assert_allclose(shares.sum(axis=1), 1)
    assert (shares.miles + shares.minutes > 0.8).all()


def test_new_rows_are_not_all_anomalous_in_a_table_of_more_columns_than_rows():
    fitted, new = np.split(np.random.default_rng(5).normal(size=(400, 300)), 2)
    assert np.mean(AnomalyDetector(0.1).fit(fitted).predict(new) < 0) < 0.5


def test_a_group_of_anomalies_is_explained_by_the_rows_outside_it():
    points = np.random.default_rng(2).normal(size=(2000, 4))
    points[:15] = [0, 0, 60, 0] + points[:15] / 5
    assert_array_equal(AnomalyDetector().fit(points).explain(points[:15]).idxmax(axis=1), 2)


def test_neighbours_are_the_nearest_rows_in_order(monkeypatch):
    monkeypatch.setattr("dmrhbe.formats.mixed.PART_ROWS", 70)
    points = np.sort(np.random.default_rng(3).random(300) ** 3)[:, None]
    found = AnomalyDetector().fit(points).neighbours([[-1.0], [2.0], points[150]], k=3)
    assert_array_equal(found[:2], [[0, 1, 2], [299, 298, 297]])
    assert found[2, 0] == 150


@pytest.mark.parametrize("kind", ["polars", "dask", "categorical", "parquet", "csv", "jsonl", "xlsx", "two files"])
def test_every_kind_of_table_gives_the_same_scores(kind, tmp_path, detector):
    path = tmp_path / f"trips.{kind}"
    write = {
        "parquet": lambda: TRIPS.to_parquet(path, row_group_size=400),
        "csv": lambda: TRIPS.to_csv(path, sep=";", decimal=","),
        "jsonl": lambda: TRIPS.to_json(path, orient="records", lines=True, date_format="iso"),
        "xlsx": lambda: TRIPS.to_excel(path, index=False),
    }
    halves = [tmp_path / "a.csv", tmp_path / "b.parquet"]
    TRIPS[:700].to_csv(halves[0], index=False), TRIPS[700:].to_parquet(halves[1], index=False)
    write.get(kind, list)()
    given = {
        "polars": pl.from_pandas(TRIPS),
        "dask": dd.from_pandas(TRIPS, npartitions=4),
        "categorical": TRIPS.astype({"paid": "category", "shared": "boolean", "tip": "Float64"}),
        "two files": halves,
    }.get(kind, path)
    fitted = AnomalyDetector().fit(given)
    assert fitted.columns_ == detector.columns_
    assert_allclose(fitted.training_scores_, detector.training_scores_, atol=1e-5)
    assert_allclose(np.asarray(detector.score_samples(given)), detector.training_scores_, atol=1e-5)
    assert_array_equal(fitted.neighbours(TRIPS[:9]), detector.neighbours(TRIPS[:9]))


def test_markers_are_gaps_and_other_text_among_numbers_gets_a_warning(detector):
    marked = TRIPS.fillna({"tip": -99})
    assert_allclose(AnomalyDetector(missing=-99).fit(marked).training_scores_, detector.training_scores_)
    with pytest.warns(UserWarning, match=r"'tip' that are no numbers as missing \(1, such as 'lots'\)"):
        AnomalyDetector().fit(TRIPS.assign(tip=["lots", *TRIPS.tip[1:]]))


def test_text_is_read_as_it_looks():
    table = pd.DataFrame(
        {"x": np.arange(40) % 7 / 2, "city": ["Köln"] * 39 + ["Ko\u0308ln "], "zip": ["007", "12"] * 20}
    )
    fitted = AnomalyDetector().fit(table.assign(price=[f"{k},5" for k in range(40)]))
    assert fitted.left_out_ == {"price": "numbers whose decimal mark is unclear"}
    assert_array_equal(fitted.training_scores_, AnomalyDetector().fit(table.drop(columns="city")).training_scores_)


def test_wild_and_infinite_values_are_the_lowest_and_hide_no_others():
    points = np.random.default_rng(4).normal(size=(1000, 3))
    points[:3, 0] = np.inf, 1e300, 9
    assert_array_equal(np.sort(AnomalyDetector(0.003).fit(points).outliers_), [0, 1, 2])


def test_the_callers_table_is_copied_and_a_changed_file_is_refused(tmp_path):
    table = TRIPS.copy()
    table.to_parquet(tmp_path / "trips.parquet")
    in_memory, on_disk = (AnomalyDetector().fit(each) for each in (table, tmp_path / "trips.parquet"))
    pd.testing.assert_frame_equal(table, TRIPS)
    table.loc[900, "miles"] *= 2
    table.to_parquet(tmp_path / "trips.parquet")
    assert pickle.loads(pickle.dumps(in_memory)).neighbours(TRIPS.loc[[900]], 1) == 900
    with pytest.raises(dmrhbe.StoreError, match="have changed"):
        on_disk.neighbours(TRIPS[:1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: AnomalyDetector().fit(TRIPS[:1]), "has 1 sample"),
        (lambda _: AnomalyDetector().fit(TRIPS[:0]), "has no rows"),
        (lambda _: AnomalyDetector().fit(TRIPS[["day", "fee"]]), r"no usable column.*'day' \(dates\); constant: 'fee'"),
        (lambda _: AnomalyDetector(columns=["day"]).fit(TRIPS), r"not 'day' \(dates\)"),
        (lambda _: AnomalyDetector(0.7).fit(TRIPS), "contamination must"),
        (lambda fitted: fitted.predict(TRIPS.drop(columns="tip")), "no column 'tip'"),
        (lambda fitted: fitted.neighbours(TRIPS[:1], 1501), "at most the number of fitted rows"),
    ],
)
def test_bad_input_is_refused_by_name(call, message, detector):
    with pytest.raises(InputError, match=message):
        call(detector)


def test_scikit_learns_checks():
    check_estimator(AnomalyDetector(0.1))


def test_on_a_cluster_scores_join_back_after_a_filter_and_a_merge(tmp_path, sampling):
    TRIPS.to_parquet(tmp_path / "in.parquet", row_group_size=300)
    local = AnomalyDetector().fit(TRIPS)
    truth = pd.Series(local.training_scores_, TRIPS.trip_id)
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **loopback):
        frame = dd.read_parquet(tmp_path / "in.parquet", split_row_groups=True)
        fitted = AnomalyDetector().fit(frame)
        assert_array_equal(fitted.outliers_, local.outliers_)
        other = dd.from_pandas(
            TRIPS[["trip_id"]].assign(more=1).sample(frac=1, random_state=0).reset_index(drop=True), npartitions=3
        )
        merged = frame.merge(other, "inner", "trip_id", broadcast=False)
        for number, rows in enumerate([frame[frame.trip_id > 3000], merged]):
            rows.assign(score=fitted.score_samples(rows))[["trip_id", "score"]].to_parquet(tmp_path / str(number))
            found = pd.read_parquet(tmp_path / str(number))
            assert len(found) > 1000
            assert_allclose(found.score, truth[found.trip_id], atol=1e-5)


def test_the_plot_leads_with_the_largest_share(detector):
    pytest.importorskip("matplotlib").use("agg")
    for row in 3, TRIPS.iloc[[3]], TRIPS.iloc[3]:
        labels = [label.get_text() for label in dmrhbe.plots.neighbours(detector, row).get_yticklabels()]
        assert sorted(label.split(" (")[0] for label in labels[:2]) == ["miles 400", "minutes 1200"]
