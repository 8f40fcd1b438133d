import numpy as np
import pandas as pd
import pytest

import dmrhbe
from dmrhbe.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*left out")


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"name": [f"n{k}" for k in range(400)], "x": rng.normal(size=400), "kind": ["a", "b"] * 200})
    table["y"] = np.where(rng.random(400) < 0.2, np.nan, table.x + rng.normal(size=400) / 10)
    table.loc[7, ["name", "kind", "x"]] = "=cmd|x", "@SUM(\x1b[31m)", 25.0
    table.to_csv("table.csv", index=False)
    return table


def test_it_prints_the_lowest_rows_with_their_ids_and_reasons(table, capsys):
    assert main(["outliers", "table.csv"]) == 0
    out, err = capsys.readouterr()
    head, first, *others = out.splitlines()
    assert head.split()[:3] == ["row", "name", "score"]
    assert first.split()[:2] == ["7", "=cmd|x"]
    assert "x 25 (" in first
    assert "\x1b" not in out
    assert len(others) == 19
    assert "left out 'name' (ids)" in err


@pytest.mark.parametrize(("name", "read"), [("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet)])
def test_out_holds_the_same_as_data(table, name, read):
    assert main(["outliers", "table.csv", "--top", "4", "--out", name, "--quiet"]) == 0
    found, detector = read(name), dmrhbe.AnomalyDetector().fit(table)
    assert found.row.tolist() == detector.outliers_.tolist()
    np.testing.assert_allclose(found.score, detector.training_scores_[found.row])
    assert found.name[0] == ("'=cmd|x" if name == "out.csv" else "=cmd|x")
    assert found.column_1.tolist() == detector.explain(table.iloc[found.row]).idxmax(axis=1).tolist()


def test_columns_are_chosen_and_top_may_pass_the_rows(table, capsys):
    assert main(["outliers", "table.csv", "--columns", "y", "--id", "x", "--top", "999", "--out", "-"]) == 0
    head, *lines = capsys.readouterr().out.splitlines()
    assert head.startswith("row,x,score,column_1")
    assert len(lines) == 400


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["none.csv"], "does not exist"),
        (["table.csv", "--top", "0"], "--top must be at least 1"),
        (["table.csv", "--columns", "z"], "no column 'z'"),
        (["table.csv", "--out", "table.csv", "--overwrite"], "would change the input"),
    ],
)
def test_bad_input_is_one_line(table, words, message, capsys):
    assert main(["outliers", *words]) == 2
    assert message in capsys.readouterr().err
