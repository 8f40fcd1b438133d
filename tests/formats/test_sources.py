import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.sources import checked_rows, open_source, open_vector
from dmrhbe.stores.shards import ShardWriter

POINTS = np.random.default_rng(0).normal(size=(103, 5)).astype(np.float32)

LAYOUTS = {
    "v3": {"chunks": (10, 5)},
    "v3 split columns": {"chunks": (17, 2)},
    "v3 uncompressed": {"chunks": (40, 5), "compressors": None},
    "v3 sharded": {"chunks": (8, 3), "shards": (32, 6)},
    "v2": {"chunks": (25, 5), "zarr_format": 2},
    "v2 Fortran": {"chunks": (25, 3), "zarr_format": 2, "order": "F"},
}


def in_pieces(source, target=20):
    bounds = source.bounds(target)
    return np.concatenate([source.read(a, b) for a, b in zip(bounds, bounds[1:], strict=False)])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.filterwarnings("error")
def test_zarr_layouts(tmp_path, layout):
    array = zarr.create_array(tmp_path / "p.zarr", data=POINTS, **LAYOUTS[layout])
    for data in (tmp_path / "p.zarr", f"file://{tmp_path}/p.zarr", array):
        np.testing.assert_array_equal(in_pieces(open_source(data)), POINTS)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.filterwarnings("error::UserWarning")
def test_zarr_layouts_on_s3(s3, layout):
    array = zarr.create_array(f"{s3}/p.zarr", data=POINTS, **LAYOUTS[layout])
    for data in (f"{s3}/p.zarr", array):
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(open_source(data).part(7, 90)))(), POINTS[7:90])


@pytest.mark.parametrize("order", "CF")
def test_npy_on_disk_and_s3(tmp_path, s3, order):
    import fsspec

    np.save(tmp_path / "p.npy", np.asarray(POINTS, ">f4", order=order))
    with fsspec.open(f"{s3}/p.npy", "wb") as file:
        file.write((tmp_path / "p.npy").read_bytes())
    for path in (tmp_path / "p.npy", f"{s3}/p.npy"):
        np.testing.assert_array_equal(in_pieces(open_source(path)), POINTS)


def test_parts_survive_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = zarr.create_array("p.zarr", data=POINTS, chunks=(10, 5))
    parts = [pickle.dumps(open_source(data).part(3, 50)) for data in ("p.zarr", array)]
    monkeypatch.chdir(tmp_path.parent)
    for part in parts:
        np.testing.assert_array_equal(pickle.loads(part)(), POINTS[3:50])


def test_a_worker_that_cannot_see_the_store_does_not_read_zeros(tmp_path):
    zarr.create_array(tmp_path / "p.zarr", data=POINTS)
    part = open_source(tmp_path / "p.zarr").part(0, 10)
    (tmp_path / "p.zarr").rename(tmp_path / "elsewhere")
    with pytest.raises(StoreError, match="p.zarr"):
        part()


def test_groups(tmp_path):
    group = zarr.create_group(tmp_path / "g.zarr")
    with pytest.raises(InputError, match="no array"):
        open_source(tmp_path / "g.zarr")
    group.create_array("x", data=POINTS)
    np.testing.assert_array_equal(open_source(tmp_path / "g.zarr").read(), POINTS)
    group.create_array("y", data=POINTS + 1)
    with pytest.raises(InputError, match="x, y"):
        open_source(tmp_path / "g.zarr")
    np.testing.assert_array_equal(open_source(tmp_path / "g.zarr/y").read(), POINTS + 1)


def test_absent_chunk_warns_and_damaged_chunk_raises(tmp_path):
    zarr.create_array(tmp_path / "p.zarr", data=POINTS, chunks=(10, 5))
    (tmp_path / "p.zarr/c/3/0").unlink()
    (tmp_path / "p.zarr/c/5/0").write_bytes(b"junk")
    with pytest.warns(UserWarning, match="no chunk c/3/0"):
        source = open_source(tmp_path / "p.zarr")
    with pytest.raises(StoreError, match="rows 50 to 59"):
        source.read(50, 60)


@pytest.mark.parametrize("name", ["typo.zarr", "typo.npy", "typo"])
def test_mistyped_path(tmp_path, s3, name):
    for folder in (tmp_path, s3):
        with pytest.raises(StoreError, match=f"{name} does not exist"):
            open_source(f"{folder}/{name}")
    assert not list(tmp_path.iterdir())


def test_files_that_are_not_arrays(tmp_path):
    (tmp_path / "a.npy").write_text("hello, world")
    (tmp_path / "a.bin").write_text("hello, world")
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    np.save(tmp_path / "short.npy", POINTS)
    (tmp_path / "short.npy").write_bytes((tmp_path / "short.npy").read_bytes()[:-9])
    for name, message in [("a.npy", "not a .npy"), ("a.bin", "not a Zarr"), ("objects.npy", "objects")]:
        with pytest.raises((InputError, StoreError), match=message):
            open_source(tmp_path / name)
    with pytest.raises(StoreError, match="short.npy"):
        open_source(tmp_path / "short.npy").read()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "empty"),
        (np.empty((4, 0)), "empty"),
        (np.zeros((2, 2, 2)), "shape"),
        (3.0, "shape"),
        (None, "objects"),
        ([[1, 2], [3]], "one length"),
        ([["a", "b"]], "text"),
        (np.ones((2, 2), complex), "complex"),
        (da.ones((2, 2), dtype=complex), "complex"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 4), "masked value in row 1"),
        (scipy.sparse.eye(3), "sparse"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(InputError, match=f"queries .*{message}"):
        open_source(data, name="queries")


@pytest.mark.parametrize(
    ("stored", "working"), [("f2", "f4"), ("f4", "f4"), ("u1", "f4"), ("i2", "f4"), ("?", "f4"), ("i4", "f8")]
)
def test_working_type(stored, working):
    assert open_source(np.ones((2, 2), stored)).read().dtype == working


def test_one_dimension_is_one_column():
    column = POINTS[:, 0]
    for data in (column, da.from_array(column, 9), zarr.create_array({}, data=column), pd.Series(column)):
        np.testing.assert_array_equal(in_pieces(open_source(data)), POINTS[:, :1])
        assert open_source(data).flat
    assert not open_source(POINTS[:, :1]).flat


def test_dask_input_stays_lazy():
    def fail(block):
        raise AssertionError("computed early")

    source = open_source(da.from_array(POINTS, (10, 2)).map_blocks(fail, meta=POINTS[:0]))
    source.part(0, 30)
    assert source.lazy


def test_dask_input_of_unknown_length():
    array = da.from_array(POINTS, (10, 2))
    np.testing.assert_array_equal(in_pieces(open_source(array[array[:, 0] > 1])), POINTS[POINTS[:, 0] > 1])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 3000), st.integers(1, 3000), st.integers(1, 500))
def test_bounds_cover_the_rows_in_bounded_pieces(count, chunk, target):
    bounds = open_source(da.zeros((count, 1), chunks=chunk)).bounds(target)
    assert (bounds[0], bounds[-1]) == (0, count)
    assert 0 < np.diff(bounds).min() <= np.diff(bounds).max() <= 1.5 * target + 1
    if chunk <= target // 4 and count > 4 * target:
        assert all(edge % chunk == 0 for edge in bounds[:-1])


def test_columns_match_by_name():
    source = open_source(pd.DataFrame(POINTS, columns=list("abcde")))
    np.testing.assert_array_equal(source.select(["d", "a", "b"]).select(["b", "d"]).read(), POINTS[:, [1, 3]])
    with pytest.raises(InputError, match="'z'"):
        source.select(["a", "z"])
    labelled = pd.DataFrame(POINTS, columns=list("abcde")).assign(label="text")
    np.testing.assert_array_equal(open_source(labelled, match=["b", "a"]).read(), POINTS[:, [1, 0]])


def test_vectors():
    assert open_vector(POINTS[:, 0], name="weights", rows=103).read().dtype == np.float64
    with pytest.raises(InputError, match="weights have 103 rows, but there are 5 points"):
        open_vector(POINTS, name="weights", rows=5)


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (-np.inf, "an infinite value")])
def test_checked_rows_name_the_place(value, words):
    block = np.zeros((100_000, 4))
    assert checked_rows(block, 0, "points", np.float64) is block
    block[90_000, 2] = value
    with pytest.raises(InputError, match=f"{words} in row 90007, column 2"):
        checked_rows(block, 7, "points", np.float64)


def test_partitioned_store(tmp_path):
    rows = np.random.default_rng(1).permutation(103)
    writer = ShardWriter.begin(tmp_path / "p.zarr", "partition", False)
    shards = [{"points": POINTS[part], "rows": part, "weights": part / 2} for part in np.split(rows, [40, 45])]
    entries = [writer.write(number, shard) for number, shard in enumerate(shards)]
    with pytest.raises(StoreError, match="unfinished"):
        open_source(tmp_path / "p.zarr")
    writer.commit(entries, columns=list("abcde"))
    source = open_source(tmp_path / "p.zarr")
    assert source.shard_bounds == source.bounds(1000) == [0, 40, 45, 103]
    assert source.columns == tuple("abcde")
    np.testing.assert_array_equal(source.read(30, 60), POINTS[rows[30:60]])
    np.testing.assert_array_equal(in_pieces(source.row_numbers)[:, 0], rows)
    np.testing.assert_array_equal(source.weights.read()[:, 0], rows / 2)
