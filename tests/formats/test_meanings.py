"""Files that mean more than their numbers: the meaning is kept, or the file is refused by name."""

import json
import re
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import xlsxwriter
import zarr

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import open_source
from dmrhbe.formats.tables import read_table
from dmrhbe.stores.location import Location

POINTS = np.random.default_rng(0).uniform(1, 9, (12, 2)).round(2)
FRAME = pd.DataFrame(POINTS, columns=["x", "y"])
SUMS = POINTS.sum(axis=0).tolist()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook(edit, mode="auto"):
    """The points under a header, on a sheet that is not the first."""
    with xlsxwriter.Workbook("t.xlsx") as book:
        book.set_calc_mode(mode)
        book.add_worksheet("empty")
        sheet = book.add_worksheet("data & more")
        for row, cells in enumerate([["x", "y"], *POINTS.tolist()]):
            sheet.write_row(row, 0, cells)
        edit(sheet)
    return "t.xlsx"


def doubled(sheet, values=(0,) * 12):
    sheet.write("C1", "z")
    for row, value in enumerate(values, 2):
        sheet.write_formula(f"C{row}", f"=A{row}*2", None, value)


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_formulas_that_were_never_calculated_are_refused_where_they_are_used(mode):
    path = workbook(doubled, mode)
    with pytest.raises(InputError, match=r"row 2, column 'z': '=A2\*2' is a formula that was never calculated"):
        open_source(path)
    with pytest.raises(InputError, match="no complete rows.*never calculated, the first in C2"):
        read_table(path, skip_incomplete=True)
    np.testing.assert_array_equal(read_table(path, columns=["x", "y"]).points, POINTS)


def test_every_cell_of_an_uncalculated_array_formula_is_refused():
    def edit(sheet):
        sheet.write_row("C1", ["u", "v"])
        sheet.write_array_formula("C2:D13", "{=A2:B13*2}")

    with pytest.raises(InputError, match="column 'v'.*never calculated"):
        read_table(workbook(edit), columns=["x", "v"])


def test_a_formula_with_no_saved_value_is_named_or_dropped_on_request():
    FRAME.assign(y=[*POINTS[:3, 1], "=A5+1", *POINTS[4:, 1]]).to_excel("t.xlsx", index=False, engine="openpyxl")
    with pytest.raises(InputError, match="row 5, column 'y'.*never calculated"):
        open_source("t.xlsx")
    np.testing.assert_array_equal(read_table("t.xlsx", skip_incomplete=True).points, np.delete(POINTS, 3, axis=0))


@pytest.mark.filterwarnings("error")
def test_formulas_that_were_calculated_give_their_values_and_their_zeros():
    values = [0, *range(11)]
    assert open_source(workbook(lambda sheet: doubled(sheet, values))).read()[:, 2].tolist() == values


def summed(function, values):
    return lambda sheet: [
        sheet.write_formula(f"{column}14", function.format(f"{column}2:${column}$13"), None, value)
        for column, value in zip("AB", values, strict=True)
    ]


@pytest.mark.parametrize(
    "write",
    [
        lambda: pl.from_pandas(FRAME).write_excel("t.xlsx", column_totals=True),
        lambda: pl.from_pandas(FRAME).write_excel("t.xlsx", column_totals={"y": "average"}, position="C3"),
        lambda: workbook(summed("=SUM({})", SUMS)),
        lambda: workbook(summed("=SUM({})", [0, 0])),
        lambda: workbook(summed("=SUBTOTAL(109, {})", SUMS)),
        lambda: workbook(summed("=+SUM({})", SUMS)),
        lambda: workbook(summed("=SUM({0},{0})", 2 * POINTS.sum(axis=0))),
        lambda: workbook(summed('=IFERROR(ROUND(SUM({}),9),"")', SUMS)),
        lambda: workbook(summed("=ROUND(AVERAGE({}),1)", POINTS.mean(axis=0).round(1))),
    ],
)
def test_totals_that_a_workbook_declares_are_left_out_aloud(write):
    write()
    with pytest.warns(UserWarning, match=r"left out the totals in row 1\d"):
        np.testing.assert_array_equal(open_source("t.xlsx").read(), POINTS)


def test_subtotals_are_left_out_and_the_other_rows_keep_their_numbers():
    book, rows = openpyxl.Workbook(), POINTS.tolist()
    for row in [["x", "y"], *rows[:6], ["Subtotal", "=SUM(B2:B7)"], *rows[6:]]:
        book.active.append(row)
    book.save("t.xlsx")
    table = read_table("t.xlsx")
    assert (table.points.tolist(), table.rows.tolist()) == (rows, [*range(6), *range(7, 13)])


@pytest.mark.parametrize(
    "respell",
    [
        lambda xml: re.sub(rb' r="[A-Z]*\d+"', b"", xml),
        lambda xml: re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x="),
    ],
    ids=["unnumbered", "prefixed"],
)
def test_totals_are_found_however_the_xml_is_spelt(respell):
    with zipfile.ZipFile(workbook(summed("=SUM({})", SUMS))) as plain, zipfile.ZipFile("other.xlsx", "w") as other:
        for name in plain.namelist():
            other.writestr(name, respell(plain.read(name)) if name.endswith("sheet2.xml") else plain.read(name))
    table = read_table("other.xlsx")
    assert (table.points.tolist(), table.notes) == (POINTS.tolist(), ("left out the totals in row 14",))


def test_a_running_sum_and_an_average_that_fills_a_gap_are_data():
    def edit(sheet):
        sheet.write_formula("B9", "=AVERAGE(B2:B8)", None, POINTS[7, 1])
        sheet.write("C1", "z")
        for row, value in enumerate(POINTS[:, 0].cumsum(), 2):
            sheet.write_formula(f"C{row}", f"=SUM(A$2:A{row})", None, value)

    np.testing.assert_allclose(read_table(workbook(edit)).points, np.column_stack([POINTS, POINTS[:, 0].cumsum()]))


@pytest.mark.parametrize("ending", ["csv", "parquet", "jsonl", "xlsx"])
@pytest.mark.parametrize(("place", "name"), [(0, "first row"), (5, "row 5"), (12, "last row")])
def test_a_row_of_sums_is_pointed_out_wherever_it_stands(ending, place, name):
    frame, path = pd.DataFrame(np.insert(POINTS, place, SUMS, axis=0), columns=["x", "y"]), f"t.{ending}"
    writers = {"csv": frame.to_csv, "parquet": frame.to_parquet, "xlsx": frame.to_excel}
    frame.to_json(path, orient="records", lines=True) if ending == "jsonl" else writers[ending](path, index=False)
    with pytest.warns(UserWarning, match=f"its {name} .*is the sum of the others"):
        open_source(path)
    assert name in read_table(path, memory_bytes=1).notes[0]


def test_a_grand_total_beside_subtotals_is_pointed_out():
    rows = np.vstack([POINTS[:6], POINTS[:6].sum(axis=0), POINTS[6:], POINTS[6:].sum(axis=0), SUMS])
    with pytest.warns(UserWarning, match="its last row is the sum"):
        open_source(pd.DataFrame(rows))


def test_labelled_summaries_in_text(tmp_path):
    body, total = FRAME.to_csv(header=False), f"Total,{SUMS[0]},0.5\n"
    for text in (total + body, body + total + "Average,5,5\n# Source: a survey\n"):
        (tmp_path / "t.csv").write_text("name,x,y\n" + text)
        with pytest.raises(InputError, match="row of totals, 'Total,"):
            read_table("t.csv", id="name")
    (tmp_path / "t.csv").write_text(f"name,x,y\n{body}{total}")
    with pytest.raises(InputError, match="line 14.*labelled 'Total'"):
        read_table("t.csv")
    (tmp_path / "t.csv").write_text(f"name,x,y\n{body}Average,5,5\n")
    assert "labelled 'Average'" in read_table("t.csv", id="name").notes[0]
    (tmp_path / "t.csv").write_text(f"name,x,y\n{body}Total Recall,5,5\n")
    assert read_table("t.csv", id="name").notes == ()


def test_periods_are_dates_also_in_a_process_that_has_not_registered_their_type():
    months = pd.period_range("2020-01", periods=12, freq="M")
    FRAME.assign(month=months).to_parquet("t.parquet")
    program = """
import pyarrow.parquet as pq, polars as pl, dmrhbe
from dmrhbe.formats.tables import read_table
for data in ("t.parquet", pq.read_table("t.parquet"), pl.read_parquet("t.parquet")):
    print(read_table(data, id="month").carried["month"][0])
    try:
        read_table(data)
    except dmrhbe.InputError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines()[::2] == ["2020-01"] * 3
    assert printed.count("column 'month' holds dates") == 3
    for column in (months, pd.Categorical(months)):
        with pytest.raises(InputError, match="column 'month'"):
            open_source(FRAME.assign(month=column))
        assert read_table(FRAME.assign(month=column), id="month").carried["month"][11].as_py() == "2020-12"


def named(kind, name):
    return pa.field("v", kind, metadata={"ARROW:extension:name": name, "ARROW:extension:metadata": ""})


@pytest.mark.parametrize(
    ("schema", "cells", "message"),
    [
        (pa.schema([named(pa.float64(), "lab.quantity")]), [1.5], "holds lab.quantity"),
        (pa.schema([("v", pa.list_(named(pa.int64(), "lab.code")))]), [[1, 2]], "holds list of lab.code"),
        (
            pa.schema(
                [("v", pa.int64())], {"pandas": json.dumps({"columns": [{"name": "v", "numpy_type": "period[D]"}]})}
            ),
            [18262],
            "holds dates",
        ),
    ],
)
def test_numbers_of_an_unknown_type_are_refused(schema, cells, message):
    pq.write_table(table := pa.table({"v": cells}, schema), "t.parquet")
    for data in (table, "t.parquet"):
        with pytest.raises(InputError, match=message):
            open_source(data)


def test_embeddings_and_truths_are_read_under_an_extensions_name():
    for field, cells in [
        (named(pa.list_(pa.float64()), "lab.tensor"), [[1, 0]]),
        (named(pa.int8(), "arrow.bool8"), [7, 0]),
    ]:
        assert open_source(pa.table({"v": cells}, pa.schema([field]))).read().ravel().tolist() == [1, 0]


@pytest.mark.parametrize(
    ("dtype", "attributes", "good", "bad"),
    [
        ("i2", {"valid_range": [0, 100]}, 100, -9999),
        ("i2", {"valid_min": 0}, 0, -1),
        ("f4", {"valid_max": 0.1}, 0.1, 0.11),
        ("i2", {"valid_range": "0, 100"}, 0, 101),
        ("i2", {"valid_range": [0, 1000], "scale_factor": 0.1, "add_offset": 5000.0}, 1000, 1001),
        ("i2", {"valid_range": [0.0, 100.0], "scale_factor": 0.1}, 1000, 1001),
        ("i2", {"valid_range": [0.0, 10000.0], "scale_factor": 0.01}, 10000, 32767),
        ("i2", {"valid_range": [0, 1000], "scale_factor": -0.1}, 1000, 1001),
        ("i1", {"valid_range": [0, -6], "_Unsigned": "true"}, -6, -5),
    ],
)
def test_values_outside_the_valid_range_are_missing(dtype, attributes, good, bad):
    stored = np.array([[good], [good], [bad]], dtype)
    raw = xr.DataArray(stored, dims=["row", "column"], attrs=attributes)
    decoded = xr.decode_cf(raw.to_dataset(name="v"))["v"]
    zarr.create_array("t.zarr", data=stored, attributes=attributes)
    for data in (raw, decoded):
        np.testing.assert_allclose(open_source(data[:2]).read(), decoded[:2], rtol=1e-6)
    np.testing.assert_allclose(open_source("t.zarr").read(0, 2), decoded[:2], rtol=1e-6)
    for data in ("t.zarr", raw, decoded):
        with pytest.raises(InputError, match="missing value in row 2.*valid_range"):
            open_source(data).read()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_consolidated_metadata_that_has_gone_stale(folder, version):
    url = f"{folder}/t.zarr"
    group = zarr.open_group(url, mode="w", zarr_format=version)
    array = group.create_array("points", data=POINTS[:5] / 2, chunks=(5, 2))
    group.create_array("gone", data=POINTS)
    zarr.consolidate_metadata(url)
    array.append(POINTS[5:] / 2)
    array.attrs["scale_factor"] = 2
    del group["gone"]
    stale = zarr.open_group(url, mode="r", use_consolidated=True)
    assert stale["points"].shape == (5, 2)
    for data in (url, f"{url}/points", stale, stale["points"]):
        np.testing.assert_array_equal(open_source(data).read(), POINTS)


@pytest.mark.parametrize(
    ("system", "log"),
    [
        ("Delta Lake", f"_delta_log/{0:020}.json"),
        ("Hudi", ".hoodie/hoodie.properties"),
        ("Iceberg", "metadata/00001-0a1b-2c3d.metadata.json"),
    ],
)
def test_no_part_of_a_table_with_a_log_is_read(folder, system, log):
    table = Location.of(folder) / "table"
    for name in ("data/year=2020/month=1/a.parquet", "_exports/a.parquet", "../plain/a.parquet"):
        Location.of(f"{folder}/plain/a.parquet" if ".." in name else table / name).write(FRAME.to_parquet())
    (table / log).write(b"{}")
    for part in ("data", "data/year=2020", "data/year=2020/month=1/a.parquet"):
        with pytest.raises(InputError, match=f"part of the {system} table {table},"):
            open_source(f"{table}/{part}")
    for path in (f"{table}/_exports/a.parquet", f"{folder}/plain"):
        np.testing.assert_array_equal(open_source(path).read(), POINTS)


def test_a_link_into_a_delta_table_is_refused_and_a_projects_metadata_is_no_log(tmp_path):
    for name in (
        "table/_delta_log/0.json",
        "table/year=2020/a.parquet",
        "metadata/run.metadata.json",
        "data/a.parquet",
    ):
        Location.of(name).write(FRAME.to_parquet())
    (tmp_path / "latest").symlink_to("table/year=2020")
    with pytest.raises(InputError, match="Delta Lake"):
        open_source("latest")
    np.testing.assert_array_equal(open_source("data").read(), POINTS)
