import gzip
import zipfile

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmrhbe.errors import InputError
from dmrhbe.formats.columns import MAX_COLUMNS
from dmrhbe.formats.tables import is_table, read_table
from dmrhbe.formats.text import MAX_LINE

CLEAN = "town,x,höhe\nZürich,1.5,-2\nSão Paulo,0.25,1250.5\nOslo,-3,4e-2\n"
POINTS = [[1.5, -2], [0.25, 1250.5], [-3, 0.04]]
TOWNS = ["Zürich", "São Paulo", "Oslo"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.DataFrame({"town": TOWNS, "x": [1.5, 0.25, -3], "höhe": [-2, 1250.5, 0.04]})

SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.rstrip().encode(),
    "decimal commas": EUROPEAN.encode(),
    "thousands": EUROPEAN.replace("1250", "1.250").encode(),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=",").encode(),
    "excel's hint": ("sep=;\n" + EUROPEAN).encode(),
    "padding": CLEAN.replace(",", " , ").encode(),
    "spaces": CLEAN.replace("São Paulo", '"São Paulo"').replace(",", "   ").encode(),
    "comments": ("# by hand, 2013\n" + CLEAN.replace("Oslo", "# north\nOslo")).encode(),
    "title": ("Heights of towns,,\n,,\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("Oslo", "\n,,\nOslo").encode() + b"\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "pandas index": FRAME.to_csv().encode(),
    "pandas index read back": FRAME.rename_axis("Unnamed: 0").to_csv().encode(),
    "r row names": FRAME.to_csv(index_label=False).encode(),
    "unicode minus": CLEAN.replace(",-", ",\u2212").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("memory_bytes", [None, 1])
@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form, memory_bytes):
    table = read(SAVED_AS[form], id="town", memory_bytes=memory_bytes)
    assert isinstance(table.points, da.Array) == (memory_bytes is not None)
    assert np.asarray(table.points).tolist() == POINTS
    assert table.columns == ("x", "höhe")
    assert table.carried["town"].to_pylist() == TOWNS


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [("cp1251", ["Москва", "Нижний Новгород", "Владивосток"]), ("cp932", ["東京都の中心", "おおさか", "さっぽろ市"])],
)
def test_other_code_pages_are_guessed_aloud_or_stated(read, encoding, towns):
    content = FRAME.assign(town=towns).set_axis(["town", "x", "y"], axis=1).to_csv(index=False).encode(encoding)
    guessed = read(content, id="town")
    assert guessed.points.tolist() == POINTS
    assert "--encoding" in guessed.notes[0]
    assert read(content, id="town", encoding=encoding).carried["town"].to_pylist() == towns


@pytest.mark.parametrize(
    ("content", "options", "points", "note"),
    [
        ("1,2.5\n3,4\n", {}, [[1, 2.5], [3, 4]], "no header"),
        (" 1  2.5\n 3  4\n", {}, [[1, 2.5], [3, 4]], "no header"),
        ("1,,2.5\n3,,4\n", {}, [[1, 2.5], [3, 4]], "no name and no values: 2"),
        ("x\n1,5\n2,25\n", {}, None, "--delimiter"),
        ("x\n1,5\n2,25\n", {"delimiter": ";"}, [[1.5], [2.25]], ""),
        ("x;y\n1.234;2\n5.678;3\n", {}, None, "decimals or thousands"),
        ("x;y\n1.234;2\n5.678;3\n", {"decimal": ","}, [[1234, 2], [5678, 3]], ""),
        ("0,1\n2.5,3\n", {}, None, "may be a header or a row"),
        ("0,1\n2.5,3\n", {"header_line": 1}, [[2.5, 3]], ""),
        ("0,1\n2.5,3\n", {"header_line": 0}, [[0, 1], [2.5, 3]], ""),
        ("x,y\n1,2\n3,5\n2,1\n4,4\n10,12\n", {}, [[1, 2], [3, 5], [2, 1], [4, 4], [10, 12]], "sum of the others"),
    ],
)
def test_what_is_in_doubt_is_said_and_can_be_settled(read, content, options, points, note):
    if points is None:
        with pytest.raises(InputError) as caught:
            read(content, **options)
        assert note in caught.value.command_text and "--" in caught.value.command_text
        assert "--" not in str(caught.value) and "read_csv" in str(caught.value)
    else:
        table = read(content, **options)
        assert table.points.tolist() == points
        assert note in " ".join(table.notes)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {}, "line 2, column 'town': 'Zürich' is not a number; choose columns"),
        ("x,y\n1,2\n3,\n", {}, "line 3, column 'y': the cell is empty"),
        ("x,y\n1,2\n#N/A,4\n", {}, "line 3, column 'x'.*missing"),
        ("x,y\n1,2\n3,inf\n", {}, "line 3, column 'y'.*not finite"),
        ("x,y\n1,2\n3,4\n5\n", {}, "line 4 has 1 cells"),
        ("x;y\n1.5;2\n3,5;4\n", {}, "mixes decimal marks"),
        ("x,w\n1,2\n3,-1\n", {"weights": "w"}, "line 3, column 'w'.*negative weight"),
        ("x,x\n1,2\n", {}, "occurs 2 times"),
        (CLEAN, {"columns": ["höh"]}, "did you mean 'höhe'"),
        ('id,x\n"a,1\nb,2\n', {"id": "id"}, "quote is never closed"),
        (CLEAN + "Total,-1.25,1248.54\n", {"id": "town"}, "row of totals"),
        (CLEAN.encode() + "Köln Süd,1,2\n".encode() + b"Gen\xe8ve,1,2\n", {"id": "town"}, "stray byte"),
        ("x,y\n", {}, "no rows"),
        ("", {}, "no rows"),
        (b"PK\x03\x04....", {}, "workbook"),
        ("x\n1\n", {"encoding": "klingon"}, "unknown encoding"),
    ],
)
def test_bad_text_is_refused_with_its_place(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_limits_refuse_before_the_whole_file_is_read(read):
    with pytest.raises(InputError, match="over the limit of 20,000"):
        read((",".join(["1"] * (MAX_COLUMNS + 1)) + "\n") * 2)
    # The bytes that follow are not text, and would raise another error.
    with pytest.raises(InputError, match="line 2 is longer than the limit"):
        read(b"x\n" + b"1" * 3 * MAX_LINE + b"\xff", encoding="utf-8")


def test_incomplete_rows_are_dropped_only_when_asked_and_counted(read):
    table = read("id,x,w\n007,1,2\n008,,1\n009,3,NA\n=1+1,4,0\n", id="id", weights="w", skip_incomplete=True)
    assert (table.points.tolist(), table.weights.tolist()) == ([[1], [4]], [2, 0])
    assert (table.carried["id"].to_pylist(), table.rows.tolist()) == (["007", "=1+1"], [0, 3])
    assert "dropped 2 of 4 rows" in table.notes[-1]


def test_queries_match_by_name_or_by_place(read):
    assert read("note,Y,x\nhi,2,1\n", match=["x", "y"]).points.tolist() == [[1, 2]]
    assert read("1,2.5\n3,4\n", match=["x", "y"]).points.tolist() == [[1, 2.5], [3, 4]]
    assert read("1,2.5,7\n3,4,8\n", columns=["3", "1"]).points.tolist() == [[7, 1], [8, 3]]
    with pytest.raises(InputError, match="no column 'y'"):
        read("x,z\n1,2\n", match=["x", "y"])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    rows=st.lists(
        st.tuples(st.text('ab ,;"\n#é', max_size=6), *[st.floats(-1e300, 1e300)] * 2), min_size=1, max_size=12
    ),
    marks=st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    memory_bytes=st.sampled_from([None, 1]),
)
def test_whatever_pandas_writes_is_read_back(tmp_path_factory, rows, marks, memory_bytes):
    frame = pd.DataFrame(rows, columns=["id", "x", "y"])
    frame["id"] = "<" + frame["id"] + ">"
    path = tmp_path_factory.mktemp("frames") / "frame.csv"
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    table = read_table(path, id="id", memory_bytes=memory_bytes)
    assert np.asarray(table.points).tolist() == frame[["x", "y"]].to_numpy().tolist()
    assert table.carried["id"].to_pylist() == frame["id"].tolist()


def test_compressed_text(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    with zipfile.ZipFile(tmp_path / "a.csv.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    for name in ("a.csv.gz", "a.csv.zip"):
        assert read_table(tmp_path / name, id="town").points.tolist() == POINTS
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CLEAN.encode())[:-12])
    with pytest.raises(InputError, match="cannot read"):
        read_table(tmp_path / "a.csv.gz", id="town")


def test_a_streamed_file_that_changes_is_noticed(read, tmp_path):
    table = read("x\n" + "1.5\n" * 100, memory_bytes=100)
    (tmp_path / "table.csv").write_text("x\n1.5\n")
    with pytest.raises(InputError, match="changed while it was in use"):
        table.points.compute()


@pytest.mark.parametrize("memory_bytes", [None, 1])
@pytest.mark.parametrize("kind", ["pandas", "dask", "file", "folder"])
def test_frames_and_parquet(tmp_path, kind, memory_bytes):
    frame = pd.DataFrame({"id": [f"{k:03}" for k in range(24)], "x": np.arange(24.0), "w": 2, "day": "Monday"})
    data = frame if kind == "pandas" else dd.from_pandas(frame, npartitions=12)
    if kind == "file":
        frame.to_parquet(data := tmp_path / "a.parquet", row_group_size=5)
    elif kind == "folder":
        data.to_parquet(data := tmp_path / "parts")
    assert is_table(data)
    table = read_table(data, columns=["x"], weights="w", id="id", memory_bytes=memory_bytes)
    assert np.asarray(table.points).ravel().tolist() == list(range(24))
    assert (table.carried["id"].to_pylist(), table.weights.tolist()) == (frame["id"].tolist(), [2] * 24)
    with pytest.raises(InputError, match=r"row \d+, column 'day': 'Monday' is not a number"):
        read_table(data, id="id", memory_bytes=memory_bytes)


def test_bad_frames_and_parquet_are_refused(tmp_path):
    gap = pd.DataFrame({"x": pd.array([1, 2, None, 4], "Int64")})
    with pytest.raises(InputError, match="row 2, column 'x': the cell is empty"):
        read_table(dd.from_pandas(gap, npartitions=2))
    with pytest.raises(InputError, match="not real numbers"):
        read_table(pd.DataFrame({"when": pd.date_range("2013", periods=2)}))
    (tmp_path / "cut.parquet").write_bytes(FRAME.to_parquet()[:-9])
    with pytest.raises(InputError, match="cannot read .* as Parquet"):
        read_table(tmp_path / "cut.parquet")
    (tmp_path / "parts").mkdir()
    FRAME.to_parquet(tmp_path / "parts" / "0.parquet")
    FRAME.drop(columns="x").to_parquet(tmp_path / "parts" / "1.parquet")
    with pytest.raises(InputError, match="column 'x' is double in .* but absent"):
        read_table(tmp_path / "parts")
    with pytest.raises(InputError, match="does not exist"):
        read_table(tmp_path / "typo.csv")


def test_tables_in_an_object_store(s3):
    FRAME.to_csv(f"{s3}/a.csv", index=False)
    FRAME.to_parquet(f"{s3}/a.parquet")
    for name in ("a.csv", "a.parquet"):
        assert np.asarray(read_table(f"{s3}/{name}", id="town", memory_bytes=1).points).tolist() == POINTS
