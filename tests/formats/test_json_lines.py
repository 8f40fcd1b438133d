import gzip
import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dmrhbe.errors import InputError
from dmrhbe.formats.json_lines import HEAD_LINES, MAX_NESTING
from dmrhbe.formats.tables import read_table
from dmrhbe.formats.text import MAX_LINE

CLEAN = '{"town": "Zürich", "x": 1, "y": -2}\n{"town": "2020-01-01", "x": 0.25, "y": 1e3}\n'
POINTS, TOWNS = [[1, -2], [0.25, 1000]], ["Zürich", "2020-01-01"]
SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order marks": b"".join(line.encode("utf-8-sig") for line in CLEAN.splitlines(True)),
    "utf-16": CLEAN.encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "blank lines and padding": ("\n" + CLEAN.replace("\n", " \n\n  ")).encode(),
    "escapes": CLEAN.replace("ü", "\\u00fc").encode(),
    "another order": CLEAN.replace('"x": 0.25, "y": 1e3', '"y": 1e3, "x": 0.25').encode(),
    "numbers in quotes": CLEAN.replace("0.25", '"0.25"').encode(),
}
ROW = '{"x": 1.5}\n'


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.jsonl", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("memory_bytes", [None, 1])
@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form, memory_bytes):
    table = read(SAVED_AS[form], id="town", memory_bytes=memory_bytes)
    assert isinstance(table.points, da.Array) == (memory_bytes is not None)
    assert (np.asarray(table.points).tolist(), table.columns) == (POINTS, ("x", "y"))
    assert table.carried["town"].to_pylist() == TOWNS


@pytest.mark.parametrize("name", ["t.ndjson", "t.json", "t.txt", "t.log", "t", "t.jsonl.gz", "t.json.gz"])
def test_any_name(read, name):
    content = gzip.compress(CLEAN.encode()) if name.endswith(".gz") else CLEAN
    assert read(content, name, id="town").points.tolist() == POINTS


@pytest.mark.parametrize("gap", ["", "\n"], ids=["by Arrow", "by line"])
def test_inner_objects_vectors_truths_and_carried_columns(read, gap):
    lines = [
        '{"id": 9007199254740993, "at": {"lat": 1.5, "lon": 2}, "v": [3, 4], "late": true, "w": 2}\n',
        '{"id": 2, "at": null, "v": [0, 0], "late": false, "w": 1}\n',
        '{"id": 3, "at": {"lon": 6, "lat": 5}, "v": [7, 8.5], "late": false, "w": 0}\n',
        '{"id": 4, "at": {"lon": 6, "lat": 5}, "v": [7, NaN], "late": false, "w": 0}\n',
    ]
    table = read(gap.join(lines), id="id", weights="w", keep=["at.lon"], skip_incomplete=True)
    assert table.columns == ("at.lat", "at.lon", "v[0]", "v[1]", "late")
    assert (table.points.tolist(), table.weights.tolist()) == ([[1.5, 2, 3, 4, 1], [5, 6, 7, 8.5, 0]], [2, 0])
    assert {name: cells.to_pylist() for name, cells in table.carried.items()} == {
        "id": ["9007199254740993", "3"],
        "at.lon": [2, 6],
    }
    assert read(lines[0], match=["v[0]", "v[1]", "at.lat"]).points.tolist() == [[3, 4, 1.5]]


def test_a_key_that_comes_late_is_never_passed_over(read):
    content = ROW * HEAD_LINES + '{"x": 2, "z": 3, "junk": [{}, "a", 1]}\n'
    with pytest.raises(InputError, match="line 1,001 has a value for 'z'"):
        read(content)
    assert read(content, columns=["x", "z"], skip_incomplete=True).points.tolist() == [[2, 3]]
    assert read(content, columns=["x"]).points.shape == (HEAD_LINES + 1, 1)


@pytest.mark.parametrize("before", [1, HEAD_LINES + 1])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"x": null}', ", column 'x': the cell is empty"),
        ("{}", ", column 'x': the cell is empty"),
        ('{"x": "1,5"}', ", column 'x': '1,5' is not a number"),
        ('{"x": Infinity}', ", column 'x': the value is not finite"),
        ('{"x": 1e999}', ", column 'x': the value is not finite"),
        ('{"x": 1, "x": 2}', " has the key 'x' twice"),
        ('{"x": 1', " ends inside an object"),
        ("{'x': 1}", " is not JSON"),
        ('{"x": 1} null {"x": 2}', " is not JSON"),
        ("null", " is not a JSON object"),
        ("[1.5]", " is not a JSON object"),
        pytest.param('{"x": 1, "y": ' + "[" * 200_000 + "]" * 200_000 + "}", " is nested deeper than", id="deep"),
        pytest.param('{"x": "' + "1" * 2 * MAX_LINE + '"}', " is longer than the limit", id="long"),
    ],
)
def test_a_bad_line_is_named(read, before, line, message):
    with pytest.raises(InputError, match=f"line {before + 1:,}{message}"):
        read(ROW * before + line + "\n" + ROW, columns=["x"])


def test_nesting_is_read_up_to_its_limit_and_brackets_in_text_do_not_count(read):
    nested = '{"a": ' * MAX_NESTING + "1.5" + "}" * MAX_NESTING
    assert read(nested).points.tolist() == [[1.5]]
    assert read(json.dumps({"x": 2, "note": '\\"' + "[{" * 99}), id="note").points.tolist() == [[2]]
    with pytest.raises(InputError, match=f"limit of {MAX_NESTING} levels"):
        read(f'{{"a": {nested}}}')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ('[{"x": 1},\n{"x": 2}]', "begins with a JSON list"),
        (json.dumps({"x": 1}, indent=2), "line 1 ends inside an object"),
        ('{"v": [1, 2]}\n{"v": [3]}', "line 2, column 'v': the vector's length is 1"),
        ('{"v": [1, 2]}\n{"v": 3}', "line 2, column 'v': '3' is not a list"),
        ('{"a": {"b": 1}}\n{"a": 3}', "line 2 has a value for 'a'"),
        pytest.param(json.dumps(dict.fromkeys(range(20_001), 1)), "over the limit of 20,000", id="wide"),
        pytest.param(json.dumps(dict.fromkeys(range(5000), 1)) + "\n{}" * 200_000, "too large", id="sparse"),
    ],
)
def test_what_is_no_table_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_whole_table_in_one_object_is_refused(read):
    frame = pd.DataFrame({"x": [1.5, 2.5], "y": [3.5, 4.5]})
    for content in (frame.to_json(), json.dumps(frame.to_dict("list"))):
        with pytest.raises(InputError, match="one JSON document"):
            read(content, "t.json")


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    rows=st.lists(st.tuples(st.text('a"\\[{\n\u2028é', max_size=6), st.floats(-1e300, 1e300)), min_size=1, max_size=9),
    memory_bytes=st.sampled_from([None, 1]),
)
def test_whatever_python_writes_is_read_back(tmp_path_factory, rows, memory_bytes):
    path = tmp_path_factory.mktemp("lines") / "t.jsonl"
    path.write_text("\n".join(json.dumps({"id": name, "x": x}, ensure_ascii=False) for name, x in rows), "utf-8")
    table = read_table(path, id="id", memory_bytes=memory_bytes)
    assert list(zip(table.carried["id"].to_pylist(), np.asarray(table.points)[:, 0], strict=True)) == rows
