"""Markers of missing values: a declared one is never a number, and a likely one is pointed out."""

import decimal
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn.datasets
import zarr
from sklearn.base import clone

import dmrhbe
from dmrhbe.errors import InputError
from dmrhbe.formats.sources import open_source
from dmrhbe.formats.tables import read_table

KERNEL = dmrhbe.kernels.Gaussian(1.0)
CLEAN = np.random.default_rng(0).normal(size=(40, 2)).round(3)
MARKED = np.where((np.arange(40) == 7)[:, None] & [False, True], -99.99, CLEAN)
FRAME = pd.DataFrame(MARKED, columns=["x", "y"])


@pytest.mark.parametrize("memory_bytes", [None, 1])
@pytest.mark.parametrize(
    ("content", "missing"),
    [
        ("x,y\n1,2\n3,-99.990\n5,6\n", "-99.99"),
        ("x,y\n1,2\n3,-9.999e1\n5,6\n", -99.99),
        ("x,y\n1,2\n3,\u221299.99\n5,6\n", "-99.990"),
        ("x,y\n1,2\n3,-99.98999786376953\n5,6\n", -99.99),
        ("x;y\n1,0;2\n3;-99,99\n5;6\n", "-99.99"),
        ("x;y\n1,0;2\n3;-99,990\n5;6\n", "-99,99"),
        ("x;y\n1,0;2\n3;-99.99\n5;6\n", "-99.99"),
        ("x,y\n1,2\n3,-999.0\n5,6\n", [-999, "***"]),
        ("x,y\n1,2\n3, *** \n5,6\n", [-999, "***"]),
        ('x,y\n1,2\n3,"(D)"\n5,6\n', "(D)"),
        ("x,y\n1,2\n3,-Inf\n5,6\n", "-inf"),
        ("x,y\n1,2\n#MISS,4\n5,6\n", "#MISS"),
        ("DD MM\n1 2\n3 MM\n5 6\n", "MM"),
        ("1,2\n3,no data\n5,6\n", "no data"),
        ('{"x":1,"y":2}\n{"x":3,"y":"***"}\n{"x":5,"y":6}\n', "***"),
        ('{"x":1,"y":2}\n{"x":3,"y":-9.999E1}\n{"x":5,"y":6}\n', -99.99),
        ('{"v":[1,2]}\n{"v":[3,"M"]}\n{"v":[5,6]}\n', "M"),
    ],
)
def test_a_marker_in_text_matches_in_any_spelling(tmp_path, content, missing, memory_bytes):
    (path := tmp_path / "t.txt").write_text(content, "utf-8")
    table = read_table(path, missing=missing, skip_incomplete=True, memory_bytes=memory_bytes)
    assert (np.asarray(table.points).tolist(), table.rows.tolist()) == ([[1, 2], [5, 6]], [0, 2])
    with pytest.raises(InputError, match=r"line \d, column .*(missing value|empty)"):
        read_table(path, missing=missing, memory_bytes=memory_bytes)


def test_markers_do_not_mislead_the_guess_of_the_layout(tmp_path):
    (path := tmp_path / "t.txt").write_text("MM 1.5\n2 MM\n3 4\n" + "MM MM\n" * 60)
    assert read_table(path, missing="MM", skip_incomplete=True).points.tolist() == [[3, 4]]
    path.write_text("RI,Na\n1.5,13\n")
    assert read_table(path).columns == ("RI", "Na")


def test_only_numbers_in_use_are_matched(tmp_path):
    frame = pd.DataFrame({"id": [0, 1], "x": [2.0, 3.0], "late": [False, True], "other": 0})
    frame.to_csv(tmp_path / "t.csv", index=False)
    for data in (frame, tmp_path / "t.csv"):
        table = read_table(data, columns=["x", "late"], id="id", missing=0)
        assert table.points.tolist() == [[2, 0], [3, 1]]
    assert open_source(np.array([1e8, -99.9899]), missing=[99_999_999, -99.99]).read()[:, 0].tolist() == [1e8, -99.9899]


def saved(path, write):
    write(path)
    return path


CONTAINERS = {
    "array": lambda _: MARKED,
    "float32": lambda _: MARKED.astype("f4"),
    "float16": lambda _: MARKED.astype("f2"),
    "Dask array": lambda _: da.from_array(MARKED, 5),
    "pandas": lambda _: FRAME,
    "mixed widths": lambda _: FRAME.astype({"y": "f4"}),
    "text": lambda _: FRAME.astype(str),
    "decimals": lambda _: FRAME.map(lambda value: decimal.Decimal(f"{value:.3f}")),
    "Dask frame": lambda _: dd.from_pandas(FRAME, 8),
    "polars": lambda _: pl.from_pandas(FRAME),
    "vectors": lambda _: pa.table({"v": MARKED.tolist()}),
    "npy": lambda folder: saved(folder / "t.npy", lambda path: np.save(path, MARKED)),
    "Zarr": lambda folder: saved(folder / "t.zarr", lambda path: zarr.create_array(path, data=MARKED, chunks=(5, 2))),
    "Parquet": lambda folder: saved(folder / "t.parquet", FRAME.to_parquet),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_marker_is_refused_with_its_row_in_every_container(tmp_path, kind):
    with pytest.raises(InputError, match="row 7.*missing value|missing value.*row 7"):
        dmrhbe.build(CONTAINERS[kind](tmp_path), KERNEL, missing=["***", -99.99])
    assert MARKED[7, 1] == -99.99


ENTRANCES = {
    "partition": lambda folder, **given: dmrhbe.partition(MARKED, folder / "p.zarr", **given),
    "weights": lambda _, **given: dmrhbe.build(CLEAN, KERNEL, MARKED[:, 1], **given),
    "queries": lambda _, **given: dmrhbe.build(CLEAN, KERNEL, **given).with_kernel(KERNEL).query(FRAME),
    "values": lambda _, **given: dmrhbe.build(CLEAN, KERNEL, **given).all_pairs(values=MARKED),
    "density": lambda _, **given: clone(dmrhbe.KernelDensity(**given)).fit(FRAME),
    "scores": lambda _, **given: pickle.loads(pickle.dumps(dmrhbe.KernelDensity(**given).fit(CLEAN))).score(MARKED),
    "targets": lambda _, **given: dmrhbe.KernelRegression(**given).fit(CLEAN, MARKED[:, 1]),
    "outliers": lambda _, **given: dmrhbe.KernelOutlierDetector(**given).fit(MARKED),
}


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_every_entrance_takes_markers(tmp_path, entrance):
    with pytest.raises(InputError, match="missing value") as caught:
        ENTRANCES[entrance](tmp_path, missing=-99.99)
    assert "row 7" in str(caught.value) and "--" not in str(caught.value)


@pytest.mark.parametrize("missing", [True, {"x": -9}, [[-9]], b"-9", iter([-9])])
def test_what_is_no_marker_is_refused(missing):
    with pytest.raises(InputError, match="missing must be a number or a text"):
        open_source(CLEAN, missing=missing)


@pytest.mark.parametrize(
    "content", ["x,y\n1,2\n3,***\n5,6\n", "x,y\n1,MM\n3,MM\n", "1,M\n3,4\n", '{"x":1}\n{"x":".."}']
)
def test_the_error_for_an_undeclared_word_names_the_option(tmp_path, content):
    (path := tmp_path / "t.txt").write_text(content)
    with pytest.raises(InputError, match="missing=") as caught:
        read_table(path)
    assert "--missing" in caught.value.command_text


RNG = np.random.default_rng(1)
LEVELS, RAIN, CODES = RNG.uniform(315, 405, 3000), RNG.gamma(0.5, 400, 3000).round(), RNG.integers(1, 6, 3000)


@pytest.mark.parametrize(
    ("column", "markers", "every"),
    [
        (LEVELS, [-99.99], 100),
        (LEVELS, [-999.25], 2999),
        (LEVELS.astype("f4"), [-99.99], 100),
        (LEVELS.astype("f4"), [9.96921e36], 100),
        (LEVELS, [-1e30], 100),
        (LEVELS, [999.9], 100),
        (LEVELS, [-9999, -8888], 100),
        (LEVELS, [-9999, 9999], 100),
        (LEVELS - 360, [-32768], 2999),
        (RAIN, [-9], 2999),
        (LEVELS * 10, [-200], 20),
        (CODES, [99], 100),
    ],
)
def test_a_likely_marker_is_pointed_out_with_a_spelling_that_declares_it(tmp_path, column, markers, every):
    column = column.copy()
    for start, marker in enumerate(markers, 1):
        column[start::every] = marker
    pd.DataFrame({"other": LEVELS[::-1], "v": column}).to_parquet(path := tmp_path / "t.parquet", row_group_size=700)
    [note] = read_table(path).notes
    assert "column 'v'" in note
    with pytest.warns(UserWarning, match=r"column 'v' holds.*missing=\["):
        open_source(path)
    table = read_table(path, missing=note.split("--missing ")[1].strip(), skip_incomplete=True)
    assert 1 not in table.rows


HONEST = {
    "normal": RNG.normal(size=(2000, 300)).round(2),
    "heavy tails": RNG.standard_cauchy(size=(200, 300)).round(1),
    "prices": RNG.choice([4.99, 9.99, 19.99, 49.99, 99.99], (500, 5)),
    "percentages": RNG.integers(0, 100, (500, 50)),
    "labels": np.column_stack([RNG.choice([-1, 1], 500), RNG.choice([-1, 0, 1], 500, p=[0.8, 0.1, 0.1])]),
    "temperatures": RNG.normal(np.linspace(-20, 30, 300), 4, (400, 300)).round(),
    "mostly zeros": RNG.poisson(0.004, (500, 1)) * 1.0,
    "rain": RAIN[:, None],
    **{name: getattr(sklearn.datasets, f"load_{name}")().data for name in ("iris", "wine", "digits", "diabetes")},
}


@pytest.mark.parametrize("name", HONEST)
def test_honest_numbers_get_no_note(name):
    assert read_table(pd.DataFrame(HONEST[name]).add_prefix("x")).notes == ()


def test_markers_hold_for_the_scales_of_a_density_and_in_a_regressions_score():
    marked = np.where(np.arange(40) == 7, 999, 1.0)
    with pytest.raises(InputError, match="scales have 999, which is declared a missing value, in row 7"):
        dmrhbe.KernelDensity(missing=999).fit(CLEAN, scales=marked)
    regression = dmrhbe.KernelRegression(missing=999).fit(CLEAN, CLEAN[:, 0])
    for targets, weights in ((marked, None), (CLEAN[:, 0], marked)):
        with pytest.raises(InputError, match="declared a missing value, in row 7"):
            regression.score(CLEAN, targets, weights)
