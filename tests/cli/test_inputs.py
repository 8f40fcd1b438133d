"""The command on tables as agencies publish them."""

import gzip
import io
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
import zarr

from dmrhbe import kernels, partition
from dmrhbe.cli import main
from dmrhbe.formats.sources import open_source

KERNEL = kernels.Gaussian(0.5)
POINTS = np.random.default_rng(0).normal(size=(60, 2)).round(3)
MARKED = np.insert(POINTS, [3, 40], [[0.5, -99.99], [9999, 0.5]], axis=0)
KEPT = [row for row in range(62) if row not in (3, 41)]
TEXT = pd.DataFrame(POINTS, columns=["a", "b"]).to_csv(index=False, sep="\t")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        code, printed = main(["kde", *shlex.split(line), "--quiet", "--out", "-"]), capsys.readouterr()
        assert code == status, printed.err
        return pd.read_csv(io.StringIO(printed.out)) if printed.out else None, printed.err

    return run


def check(result):
    expected = oracle.log_density(KERNEL, POINTS, POINTS) - KERNEL.log_normaliser(2)
    np.testing.assert_allclose(result["log_density"], expected, atol=1e-4)


def save(name, rows):
    frame = pd.DataFrame(rows).add_prefix("c")
    {
        "csv": lambda: frame.to_csv(name, index=False),
        "jsonl": lambda: frame.to_json(name, orient="records", lines=True),
        "xlsx": lambda: frame.to_excel(name, index=False),
        "parquet": lambda: frame.astype("f4").to_parquet(name),
        "npy": lambda: np.save(name, rows.astype(">f4")),
        "npz": lambda: np.savez(name, rows),
        "zarr": lambda: zarr.create_array(name, data=rows, chunks=(16, 1)),
    }[name.split(".")[1]]()


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.xlsx", "t.parquet", "t.npy", "t.npz", "t.zarr"])
def test_markers_in_every_format(run, name):
    save(name, MARKED)
    assert "--missing 9999 --missing -99.99" in run(name)[1]
    line = f"{name} --bandwidth 0.5 --missing -9.999e1 --missing 9999"
    error = run(line, 2)[1]
    assert error.count("\n") == 1 and "missing value" in error and "--skip-incomplete" in error
    for more in ("", f"--queries {name}"):
        result, said = run(f"{line} --skip-incomplete {more}")
        check(result)
        assert result["row"].tolist() == KEPT and "dropped 2 of 62 rows" in said and "--missing" not in said


@pytest.mark.parametrize("marker", ["***", "MM", "--", "---", "-1e30", "-", "no data"])
@pytest.mark.parametrize("joint", [" ", "="])
def test_a_marker_may_look_like_a_flag(run, marker, joint):
    Path("t.tsv").write_text(f"{TEXT}0.5\t{marker}\n")
    check(run(f"t.tsv --bandwidth 0.5 --missing{joint}'{marker}' --skip-incomplete")[0])


def test_the_incomplete_rows_of_an_array_are_dropped_with_what_they_carry(run):
    stored = np.column_stack([np.arange(62), np.round(MARKED * 1000)]).astype("i4")
    attributes = {"scale_factor": 0.001, "_FillValue": -99990, "valid_max": 9000}
    zarr.create_array("t.zarr", data=stored, attributes=attributes)
    np.save("w.npy", np.ones(62))
    assert "--skip-incomplete" in run("t.zarr", 2)[1]
    result = run("t.zarr --columns 2,3 --keep 1 --weights w.npy --bandwidth 0.5 --skip-incomplete")[0]
    check(result)
    np.testing.assert_allclose(result["column_1"] * 1000, KEPT)


def test_with_a_saved_index_markers_are_those_of_the_queries(run):
    save("t.csv", POINTS)
    save("q.csv", MARKED)
    assert main(["build", "t.csv", "--bandwidth", "0.5", "--quiet", "--out", "i.zarr"]) == 0
    check(run("i.zarr --queries q.csv --missing 9999 --missing -99.99 --skip-incomplete")[0])
    assert "--missing cannot change the saved index" in run("i.zarr --missing 9999", 2)[1]


@pytest.mark.parametrize("name", ["w.csv", "w.jsonl", "w.xlsx", "w.parquet", "w.npy", "w.npz", "w.zarr"])
@pytest.mark.parametrize("option", ["weights", "scales"])
def test_a_gap_in_a_file_of_weights_or_scales_cannot_be_skipped(run, name, option):
    save("t.csv", POINTS)
    save(name, np.where(np.arange(60) == 7, 99.0, 1)[:, None])
    for more in ("", "--skip-incomplete"):
        error = run(f"t.csv --{option} {name} --bandwidth 0.5 --missing 99 {more}", 2)[1]
        assert re.search(rf"(row|line) [789]\b.*; mend the file: one of {option} must be complete", error)
        assert "--skip-incomplete" not in error and "--columns" not in error


def test_other_flaws_in_a_file_of_weights_get_no_option_that_would_not_apply(run):
    save("t.csv", POINTS)
    zarr.create_array("w.zarr", data=np.arange(60), attributes={"_FillValue": 7})
    assert re.search("row 7 .*; mend the file", run("t.csv --weights w.zarr", 2)[1])
    for cell, advice in (("NA", "mend the file"), ("1,234", "mend the file"), ("***", "declare it with --missing")):
        Path("w.csv").write_text("w\n" + "1\n" * 59 + f'"{cell}"\n')
        assert re.search(f"line 61.*{advice}", run("t.csv --weights w.csv", 2)[1])
    Path("w.csv").write_text("w\n" + "1\n2\n" * 29 + "9999\n" * 2)
    assert "give --missing 9999\n" in run("t.csv --weights w.csv --bandwidth 0.5")[1]


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ([0.5, 9], "--missing 9", "missing value, in row 41 .*column 2; .*partition the original ones again"),
        ([0.5, 9], "--missing 9 --skip-incomplete", "missing value, in row 41 "),
        ([0.5, 9], "--bounds :,:8", "9 in row 41,"),
        ([0.5, 9], "--metric haversine", "9 in row 41 "),
        ([0, 0], "--metric cosine", "zero vector in row 41 "),
        ([0.5, 0.5], "", "row 41 .* of all weight"),
    ],
)
def test_a_row_of_a_partitioned_store_is_named_as_it_was_given(run, row, options, message):
    weights = None if options else np.where(np.arange(61) == 41, 1e9, 0.5)
    partition(np.insert(POINTS / 3, 41, row, axis=0), "cells.zarr", weights=weights, shard_rows=16)
    assert open_source("cells.zarr").row_numbers.read()[41, 0] != 41
    error = run(f"cells.zarr {options}", 2)[1]
    assert re.search(message, error) and "--skip-incomplete" not in error


@pytest.mark.parametrize("name", ["t.data", "t.asc", "t.2024", "table", "t.data.gz", "t.gz", "t.zip", "t.pqt", "t.bin"])
def test_a_table_with_any_ending(run, name):
    with open(name, "wb") as file:
        if name.endswith(".zip"):
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("t.data", TEXT)
        elif name.endswith(".pqt"):
            pd.DataFrame(POINTS).to_parquet(file)
        elif name.endswith(".bin"):
            np.save(file, POINTS)
        else:
            file.write(gzip.compress(TEXT.encode()) if name.endswith(".gz") else TEXT.encode())
    check(run(f"{name} --bandwidth 0.5")[0])


def test_a_bare_word_is_a_column_whatever_files_lie_here(run):
    pd.DataFrame(POINTS).add_prefix("c").assign(w=1).to_csv("t.csv", index=False)
    Path("w").write_text("notes")
    Path("w.data").write_text("2\n" * 60)
    check(run("t.csv --weights w --bandwidth 0.5")[0])
    check(run("t.csv --columns c0,c1 --weights w.data --bandwidth 0.5")[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"\x89HDF\r\n\x1a\n", "HDF5"), (b"<!DOCTYPE html><p>1 2", "a web page"), (bytes(64), "byte 0 is zero")],
)
def test_a_file_that_is_no_table_is_named(run, content, message):
    Path("t.data").write_bytes(content)
    assert message in run("t.data", 2)[1]


@pytest.mark.parametrize("name", ["t.csv", "t.npy"])
def test_messages_count_columns_as_the_file_does(run, name):
    def write(rows):
        np.savetxt(name, rows, delimiter=",") if name == "t.csv" else np.save(name, rows)

    rows = np.random.default_rng(0).normal(size=(300, 4))
    rows[::50, 3] = -200.5 - np.arange(6)
    write(rows)
    assert "wild values make the standard deviation of column 4 " in run(f"{name} --columns 2,4")[1]
    assert "column 4 " in run(f"{name} --columns 4,2 --bounds -9:,:", 2)[1]
    assert "column 4" in run(f"{name} --columns 2,4 --missing -201.5", 2)[1]
    write(np.where(rows < -200, np.nan, rows))
    assert "column 4" in run(f"{name} --columns 2,4", 2)[1]


def test_one_bad_column_prints_one_error_on_a_cluster(tmp_path):
    (tmp_path / "program.py").write_text("""
import dask.array as da, dask.dataframe as dd, numpy as np, pandas as pd, dmrhbe
from distributed import Client

if __name__ == "__main__":
    with Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        frame = dd.from_pandas(pd.DataFrame({"x": np.arange(80.0), "town": "Oslo"}), 8)
        for points in (frame, da.full((80, 2), np.nan, chunks=10)):
            try:
                dmrhbe.build(points, dmrhbe.kernels.Gaussian(1.0), shard_rows=10)
            except dmrhbe.InputError as error:
                print(error)
        client.submit(divmod, 1, 0).exception()
""")
    done = subprocess.run([sys.executable, tmp_path / "program.py"], capture_output=True, text=True, check=True)
    assert "'Oslo' is not a number" in done.stdout and "NaN" in done.stdout
    assert "InputError" not in done.stderr and "ZeroDivisionError" in done.stderr
