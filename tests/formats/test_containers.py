"""Containers that mean more than their numbers: the meaning is kept, or the input is refused by name."""

import decimal
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import zarr

import dmrhbe
from dmrhbe.errors import InputError
from dmrhbe.formats.sources import open_source

POINTS = np.random.default_rng(0).normal(size=(60, 2)) * [1, 5] + [0, 20]
FRAME = pd.DataFrame(POINTS, columns=["x", "y"])
KERNEL = dmrhbe.kernels.Gaussian(0.7)
MASKED = np.ma.array(np.abs(POINTS[:, :1]), mask=np.arange(60) == 7)
DAYS = np.datetime64("2024-01-01") + np.arange(60)[:, None]

# Each takes one column of 60 rows, in one of the roles.
ENTRANCES = {
    "points": lambda data, _: dmrhbe.build(data, KERNEL).all_pairs(rtol=0),
    "queries": lambda data, _: np.asarray(dmrhbe.build(POINTS[:, 0], KERNEL).query(data, rtol=0).value),
    "weights": lambda data, _: dmrhbe.build(POINTS, KERNEL, data).all_pairs(rtol=0),
    "values": lambda data, _: dmrhbe.build(POINTS, KERNEL).all_pairs(values=data, rtol=0),
    "partition": lambda data, folder: dmrhbe.partition(data, folder / "p.zarr"),
    "fit": lambda data, _: dmrhbe.KernelDensity(bandwidth="scott").fit(data),
    "score": lambda data, _: np.asarray(dmrhbe.KernelDensity().fit(POINTS[:, :1]).score_samples(data)),
    "sample_weight": lambda data, _: dmrhbe.KernelDensity().fit(POINTS, sample_weight=data),
}
REFUSED = {
    "masked": (MASKED, "masked value in row 7"),
    "masked rows": (list(MASKED), "masked value in row 7"),
    "masked in Dask": (da.from_array(MASKED, 5, asarray=False), "masked value in row 7"),
    "dates": (DAYS, "dates"),
    "durations": (DAYS - DAYS[0], "durations"),
    "dates in pandas": (pd.DataFrame(DAYS.astype("M8[s]")), "dates"),
    "dates in polars": (pl.DataFrame({"day": DAYS[:, 0]}), "dates"),
    "nullable": (pd.DataFrame({"a": pd.array([*range(7), None, *range(52)], "Int64")}), "row 7.*empty"),
    "null in Arrow": (pa.table({"a": MASKED[:, 0]}), "row 7.*empty"),
    "fill value": (xr.DataArray(MASKED.filled(-9), attrs={"_FillValue": -9}), "missing value in row 7"),
}


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_no_number_is_refused_at_every_entrance(kind, entrance, tmp_path):
    data, message = REFUSED[kind]
    with pytest.raises(InputError, match=message) as caught:
        ENTRANCES[entrance](data, tmp_path)
    assert "--" not in str(caught.value)


def test_a_mask_that_hides_nothing_is_harmless():
    np.testing.assert_array_equal(open_source(np.ma.masked_invalid(POINTS)).read(), POINTS)


FRAMES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "Dask": lambda frame: dd.from_pandas(frame, 3),
    "polars": pl.from_pandas,
    "lazy polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
    "stream": lambda frame: pa.Table.from_pandas(frame).to_reader(),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("kind", FRAMES)
def test_columns_match_by_name_in_every_frame(kind):
    make, expected = FRAMES[kind], dmrhbe.build(POINTS, KERNEL).query(POINTS[:9], rtol=0).value
    index = dmrhbe.build(make(FRAME), KERNEL)
    assert index.columns == ("x", "y")
    np.testing.assert_allclose(index.query(make(FRAME.assign(z=1.0)[["y", "z", "x"]][:9]), rtol=0).value, expected)
    with pytest.raises(InputError, match="'x'"):
        index.query(make(FRAME.rename(columns={"x": "z"})))
    model = dmrhbe.KernelDensity().fit(make(FRAME))
    np.testing.assert_allclose(model.score_samples(make(FRAME[["y", "x"]])), model.score_samples(POINTS))


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical([30, 10, 30], categories=[30, 20, 10]),
        pd.arrays.SparseArray([30.0, 10.0, 30.0], fill_value=30.0),
        [decimal.Decimal("30.0"), decimal.Decimal("10"), decimal.Decimal("30")],
        np.array([30, 10, 30], ">f8"),
    ],
    ids=["categories", "sparse", "decimal", "big-endian"],
)
def test_encoded_columns_give_their_values(column):
    assert open_source(pd.DataFrame({"a": column})).read()[:, 0].tolist() == [30, 10, 30]


def test_a_quantity_is_refused():
    class Quantity(np.ndarray):
        def to_value(self, unit): ...

    with pytest.raises(InputError, match="Quantity with a unit"):
        open_source(POINTS.view(Quantity))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": -32768},
        {"dtype": "float32", "add_offset": 20.0, "_FillValue": -9999.0},
        {"dtype": "float64", "missing_value": -1e30, "_FillValue": -1e30},
    ],
    ids=["scaled", "offset", "marked"],
)
def test_packed_values_are_read_as_xarray_reads_them(tmp_path, version, encoding):
    def saved(points, name):
        options = {"encoding": {"v": encoding}, "consolidated": False, "zarr_format": version}
        xr.Dataset({"v": (("row", "column"), points)}).to_zarr(tmp_path / name, **options)
        return tmp_path / name

    path = saved(POINTS, "whole.zarr")
    expected = xr.open_zarr(path, consolidated=False)["v"].to_numpy()
    raw = xr.open_zarr(path, consolidated=False, mask_and_scale=False)["v"]
    for data in (path, path / "v", zarr.open_array(path / "v", mode="r"), raw):
        np.testing.assert_allclose(open_source(data).read(), expected, atol=1e-5)
    with pytest.raises(InputError, match="missing value in row 7"):
        open_source(saved(np.where(MASKED.mask, np.nan, POINTS), "gaps.zarr")).read(5, 9)


def test_dates_that_xarray_stored_as_numbers_are_refused(tmp_path):
    xr.Dataset({"t": ("row", DAYS[:, 0].astype("M8[ns]"))}).to_zarr(tmp_path / "t.zarr", consolidated=False)
    with pytest.raises(InputError, match="dates.*days since"):
        open_source(tmp_path / "t.zarr")


def test_a_zip_store_open_for_writing_is_never_pickled(tmp_path):
    store = zarr.storage.ZipStore(tmp_path / "p.zip", mode="w")
    array = zarr.create_array(store, data=POINTS, chunks=(10, 2))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(open_source(array).part(0, 60))), POINTS)
    model = pickle.loads(pickle.dumps(dmrhbe.KernelDensity().fit(array)))
    np.testing.assert_allclose(model.score_samples(POINTS), dmrhbe.KernelDensity().fit(POINTS).score_samples(POINTS))
    store.close()
    content = (tmp_path / "p.zip").read_bytes()
    for data in (array, tmp_path / "p.zip"):
        np.testing.assert_array_equal(open_source(data).read(), POINTS)
    assert (tmp_path / "p.zip").read_bytes() == content


def test_a_dask_array_over_a_zip_store_open_for_writing_is_refused(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "p.zip", mode="w") as store:
        lazy = da.from_array(zarr.create_array(store, data=POINTS), name=False)
        with pytest.raises(InputError, match="opened for writing"):
            open_source(lazy + 1)


@pytest.mark.parametrize(
    "column", [{"order_id": np.arange(60) * 7 % 11}, {"n": np.random.default_rng(0).permutation(60) + 1000}]
)
def test_an_id_among_the_coordinates_is_pointed_out(column):
    with pytest.warns(UserWarning, match=f"{next(iter(column))}' looks like an id.*pass a data frame without it"):
        open_source(FRAME.assign(**column))


@pytest.mark.filterwarnings("error")
def test_whole_numbers_are_not_taken_for_ids():
    assert open_source(FRAME.assign(age=np.arange(60) * 7 % 11, grid=np.arange(60) // 2)).shape == (60, 4)
