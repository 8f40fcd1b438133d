import csv
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zarr

from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.outputs import ENDINGS, Output

TABLE = pa.table({"id": ["007", 'a,"b"\n', "Köln"], "log_density": [-0.375, -np.inf, 0.0]})


def read(path):
    if path.endswith(".zarr"):
        options = {"use_listings_cache": False} if "://" in path else None
        group = zarr.open_group(path, mode="r", storage_options=options)
        return {name: array[:].tolist() for name, array in group.arrays()}
    if path.endswith(".parquet"):
        return pd.read_parquet(path).to_dict("list")
    sep = "," if path.endswith(".csv") else "\t"
    return pd.read_csv(path, sep=sep, dtype={"id": str}).to_dict("list")


@pytest.mark.parametrize("ending", ENDINGS)
def test_blocks_come_back_as_written_and_are_replaced_only_when_asked(folder, ending):
    path = f"{folder}/out{ending}"
    Output.at(path).write([TABLE[:2], TABLE[2:]], 3, {})
    assert read(path) == TABLE.to_pydict()
    with pytest.raises(InputError, match="--overwrite"):
        Output.at(path)
    Output.at(path, overwrite=True).write([TABLE[:1].drop_columns("id")], 1, {})
    assert read(path) == {"log_density": [-0.375]}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_failed_write_leaves_the_former_output_and_nothing_else(tmp_path, ending):
    def blocks():
        yield TABLE[:1]
        raise OSError(28, "No space left on device")

    path = f"{tmp_path}/out{ending}"
    Output.at(path).write([TABLE], 3, {})
    with pytest.raises(StoreError, match="cannot write .*No space left"):
        Output.at(path, overwrite=True).write(blocks(), 3, {})
    assert read(path) == TABLE.to_pydict()
    assert os.listdir(tmp_path) == [f"out{ending}"]


def test_a_file_that_appears_during_the_job_is_kept(tmp_path):
    output = Output.at(tmp_path / "out.csv")
    (tmp_path / "out.csv").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        output.write([TABLE], 3, {})
    assert (tmp_path / "out.csv").read_text() == "mine"


def test_ids_are_never_formulas(tmp_path):
    ids = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "-5", "a=b", None]
    Output.at(tmp_path / "out.csv").write([pa.table({"=id": ids, "x": range(8)})], 8, {})
    with open(tmp_path / "out.csv", newline="") as file:
        written = [row[0] for row in csv.reader(file)]
    assert written == ["'=id", "'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "' =1", "-5", "a=b", ""]


def test_bad_places_are_refused_before_the_work(tmp_path):
    zarr.save_array(tmp_path / "points.zarr", np.ones(3))
    (tmp_path / "folder.parquet").mkdir()
    refusals = {
        "a.xlsx": "must end in",
        "no/a.csv": "no folder",
        "points.zarr": "not a result",
        "folder.parquet": "is a",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            Output.at(tmp_path / name, overwrite=True)
