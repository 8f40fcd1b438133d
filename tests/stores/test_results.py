import pickle

import numpy as np
import pytest
import zarr
from finished_results import open_result

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores import results
from dmrhbe.stores.results import ResultStore

COUNT = 101
RNG = np.random.default_rng(0)
FIELDS = {"value": RNG.normal(size=(COUNT, 3)), "below": np.zeros(COUNT, bool), "work": np.arange(COUNT)}
PARTS = dict(zip("abc", np.array_split(RNG.permutation(COUNT), 3), strict=True))
JOB = {"rtol": 0.1, "points": ("ab", np.int64(3))}


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(results, "ASSEMBLY_BYTES", 1500)


def start(path, names="abc", **options):
    store = pickle.loads(pickle.dumps(ResultStore.open(path, JOB, COUNT, **options)))
    for name in names:
        store.write_part(name, PARTS[name], {field: values[PARTS[name]] for field, values in FIELDS.items()})
    return store


def finish(store):
    for first, stop in store.prepare(FIELDS):
        store.assemble(first, stop, store.finished_parts())
    return store.finish({"share": np.float32(0.5), "worst": np.inf})


def test_a_resumed_job_gives_plain_zarr_arrays_in_row_order(folder):
    path = f"{folder}/out.zarr"
    start(path, "b")
    store = start(path, "")
    assert store.finished_parts() == {"b"}
    rows, fields = store.read_part("b")
    np.testing.assert_array_equal(rows, np.sort(PARTS["b"]))
    np.testing.assert_array_equal(fields["value"], FIELDS["value"][rows])
    arrays = finish(start(path, "ac"))
    group = zarr.open_group(path, mode="r")
    assert set(group.keys()) == set(FIELDS)
    assert arrays["value"].nchunks == 3
    for name, values in FIELDS.items():
        np.testing.assert_array_equal(arrays[name][:], values, strict=True)
        np.testing.assert_array_equal(group[name][:], values, strict=True)
    assert open_result(path)[1] == {"share": 0.5, "worst": "inf"}


def test_an_unfinished_result_shows_no_arrays(tmp_path):
    store = start(tmp_path / "out.zarr")
    store.assemble(*store.prepare(FIELDS)[0], "abc")
    assert "value" not in zarr.open_group(tmp_path / "out.zarr", mode="r")
    with pytest.raises(StoreError, match="unfinished"):
        open_result(tmp_path / "out.zarr")
    with pytest.raises(StoreError, match="c.1 is missing"):
        store.finish({})


def test_a_missing_part_is_noticed(tmp_path):
    with pytest.raises(StoreError, match=f"0 parts hold row {PARTS['c'].min()}"):
        finish(start(tmp_path / "out.zarr", "ab"))


def test_another_job_is_refused_and_nothing_is_lost(tmp_path):
    store = start(tmp_path / "out.zarr", "a")
    with pytest.raises(StoreError, match="differs in rtol"):
        ResultStore.open(tmp_path / "out.zarr", {**JOB, "rtol": 0.2}, COUNT)
    assert store.finished_parts() == {"a"}


def test_overwriting_needs_asking(folder):
    path = f"{folder}/out.zarr"
    finish(start(path))
    with pytest.raises(InputError, match="already exists"):
        start(path)
    assert start(path, "", overwrite=True).finished_parts() == set()
    assert "value" not in zarr.open_group(path, mode="r")


def test_foreign_paths_are_never_overwritten(tmp_path):
    zarr.create_array(tmp_path / "points.zarr", data=np.ones(3))
    (tmp_path / "notes").write_text("mine")
    for path in (tmp_path, tmp_path / "points.zarr", tmp_path / "notes"):
        with pytest.raises(InputError, match="is not a result"):
            start(path, overwrite=True)
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize("position", [0, 3, 5, 30, -1])
def test_a_flipped_bit_in_a_part(tmp_path, position):
    store = start(tmp_path / "out.zarr")
    [file] = tmp_path.glob("out.zarr/parts-*/b")
    content = bytearray(file.read_bytes())
    content[position] ^= 1
    file.write_bytes(content)
    with pytest.raises(StoreError, match="/b is damaged"):
        finish(store)


@pytest.mark.parametrize("damage", [lambda file: file.unlink(), lambda file: file.write_bytes(file.read_bytes()[:-8])])
def test_a_damaged_chunk_of_a_finished_result(tmp_path, damage):
    arrays = finish(start(tmp_path / "out.zarr"))
    damage(tmp_path / "out.zarr/work/c.1")
    with pytest.raises(StoreError, match="work/c.1"):
        arrays["work"][:]
