"""Whatever removes, on a disk or on S3, leaves all that is not ours as it was."""

import contextlib
import os
import uuid

import fsspec
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import dmrhbe
from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.outputs import Output
from dmrhbe.stores.location import Location
from dmrhbe.stores.results import ResultStore, remove_result
from dmrhbe.stores.shards import ShardWriter

POINTS = np.random.default_rng(0).normal(size=(20, 2))
INDEX = {"points": POINTS, "kernel": dmrhbe.kernels.Gaussian(1)}

# Each piece of a name, and a text that it matches if it is read as a pattern or as a URL.
PIECES = {
    "[1]": "1",
    "[!a]": "b",
    "*": "xy",
    "**": "x",
    "?": "z",
    "{a,b}": "a",
    "%41": "A",
    "+": " ",
    "#x": "",
    "é": "e",
}
LOOKALIKES = [
    "notes.txt",
    "survey.csv.partial",
    ".hidden.partial",
    "c.bak",
    "zarr.json.bak",
    "own/zarr.json",
    "own/c.0",
    "parts-mine/cells-1-0",
    "parts-0123456789abcdef/cells-1-0",
    "g-0123456789ab/zarr.json",
    "g-0123456789ab/scratch/parcel-00000",
    "g-0123456789ab/shard-00000/points/c.0",
]


def unfinished(path):
    store = ResultStore.open(path, {"sampler": 0}, 2, overwrite=True)
    store.write_part("a", np.arange(2), {"value": np.ones(2)})


def result(path):
    dmrhbe.build(**INDEX).all_pairs(rtol=0, out=path, overwrite=True)


def another_sampler(path):
    with pytest.warns(UserWarning, match="computed again"):
        ResultStore.open(path, {"sampler": 1}, 2)


def index(path):
    dmrhbe.build(**INDEX).save(path, overwrite=True)


def partition(path):
    dmrhbe.partition(POINTS, path, shard_rows=20, overwrite=True)


def killed_writer(path):
    writer = ShardWriter.begin(path, "partition", True)
    writer.parcels.write(0, np.arange(3), np.zeros(3, int), 1)
    writer.write(0, {"points": POINTS})


def failing_writer(path):
    with contextlib.suppress(ZeroDivisionError), ShardWriter.begin(path, "partition", True) as writer:
        writer.write(0, {"points": POINTS})
        raise ZeroDivisionError


def output(path):
    Output.at(path, overwrite=True).write([pa.table({uuid.uuid4().hex: [1.0, 2.0]})], 2, {})


# What lies there, and what then removes some of it.
OPERATIONS = {
    "replace a result": (result, unfinished),
    "finish a result": (unfinished, result),
    "drop old parts": (unfinished, another_sampler),
    "remove a draft": (unfinished, lambda path: remove_result(Location.of(path))),
    "replace an index": (index, index),
    "replace a killed partition": (killed_writer, partition),
    "fail to write": (killed_writer, failing_writer),
    "replace an output": (output, output),
}


def contents(root):
    """Every file below, read without any code of ours."""
    files, path = fsspec.core.url_to_fs(root, use_listings_cache=False)
    return {name[len(path) + 1 :]: files.cat_file(name) for name in files.find(path)}


def plant(root, planted):
    files, path = fsspec.core.url_to_fs(root)
    for name, content in planted.items():
        if "://" not in root:
            os.makedirs(os.path.dirname(f"{path}/{name}"), exist_ok=True)
        files.pipe_file(f"{path}/{name}", content)


@pytest.mark.parametrize("operation", OPERATIONS)
def test_bystanders_survive(folder, operation):
    few = 1 if "://" in folder else 8

    @settings(max_examples=few, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
    @given(st.lists(st.sampled_from(list(PIECES)), min_size=1, max_size=3), st.integers(0, 2**16))
    @example(["[1]", "*", "?", "%41"], 1)
    def check(pieces, seed):
        root, rng = f"{folder}/{uuid.uuid4().hex}", np.random.default_rng(seed)
        name, twin = (f"run{''.join(each)}.zarr" for each in (pieces, map(PIECES.get, pieces)))
        plant(root, {"first": b""})
        before, removing = OPERATIONS[operation]
        before(f"{root}/{name}")
        ours = {key: content for key, content in contents(root).items() if key != "first"}
        folders = sorted({os.path.dirname(key) for key in ours})
        others = {
            **{key.replace(name, twin): ours[key] for key in rng.permutation(list(ours))[: 4 * few]},
            **{f"{name}{tail}": rng.bytes(40) for tail in (".bak/zarr.json", ".partial")},
            **{f"{name}/{each}": rng.bytes(40) for each in LOOKALIKES},
            **{f"{each}/{rng.choice(LOOKALIKES[:7])}": rng.bytes(40) for each in folders},
        }
        plant(root, others)
        removing(f"{root}/{name}")
        after = contents(root)
        assert {key: after.get(key) for key in others} == others
        assert ours.keys() - after.keys(), "nothing of ours was removed"

    check()


@pytest.mark.parametrize("write", [result, index, partition, output])
def test_a_folder_of_unfinished_downloads_is_not_ours(folder, write):
    downloads = {"downloads.zarr/survey.csv.partial": b"x,y\n1,2\n"}
    plant(folder, downloads)
    with pytest.raises(InputError, match="already exists and is not"):
        write(f"{folder}/downloads.zarr")
    assert contents(folder) == downloads


def test_a_link_is_not_followed(tmp_path):
    result(tmp_path / "a.zarr")
    os.rename(tmp_path / "a.zarr/value", tmp_path / "elsewhere")
    os.symlink(tmp_path / "elsewhere", tmp_path / "a.zarr/value")
    before = contents(str(tmp_path / "elsewhere"))
    with pytest.raises(InputError, match="in the way"):
        result(tmp_path / "a.zarr")
    assert contents(str(tmp_path / "elsewhere")) == before


@pytest.mark.parametrize("write", [result, index, partition, output])
def test_a_bucket_that_does_not_exist_is_not_made(s3, write):
    with pytest.raises(StoreError, match="cannot write"):
        write(f"{s3}-typo/out.zarr")
    assert not Location(f"{s3}-typo").exists()
