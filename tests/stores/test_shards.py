import json
import os

import numpy as np
import pytest
import zarr

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores import arrays
from dmrhbe.stores.shards import ShardWriter, open_shards

POINTS = np.random.default_rng(0).normal(size=(100, 3))


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 900)


def write(path, points=POINTS, overwrite=False):
    with ShardWriter.begin(path, "index", overwrite) as writer:
        writer.commit([writer.write(0, {"points": points, "empty": np.empty((0, 2)), "flags": np.zeros(7, bool)})])
    return writer.generation


def read(path):
    return open_shards(path, "index")[1][0]["points"].read()


def test_zarr_itself_reads_the_store(folder):
    generation = write(f"{folder}/i.zarr")
    np.testing.assert_array_equal(read(f"{folder}/i.zarr"), POINTS)
    shard = zarr.open_group(f"{folder}/i.zarr", mode="r")[f"{generation}/shard-00000"]
    np.testing.assert_array_equal(shard["points"][:], POINTS)
    assert (shard["points"].nchunks, shard["empty"].shape, shard["flags"][:].any()) == (3, (0, 2), False)


def flip(file, position):
    content = bytearray(file.read_bytes())
    content[position] ^= 4
    file.write_bytes(content)


DAMAGE = {
    "deleted": lambda file: file.unlink(),
    "emptied": lambda file: file.write_bytes(b""),
    "truncated": lambda file: file.write_bytes(file.read_bytes()[:-1]),
    "lengthened": lambda file: file.write_bytes(file.read_bytes() + b"\0"),
    "flipped": lambda file: flip(file, 100),
    "flipped checksum": lambda file: flip(file, -1),
    "swapped": lambda file: file.write_bytes(file.with_name("c.0.0").read_bytes()),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_chunk_is_named(tmp_path, damage):
    chunk = tmp_path / write(tmp_path) / "shard-00000/points/c.1.0"
    DAMAGE[damage](chunk)
    with pytest.raises(StoreError, match="shard-00000/points/c.1.0"):
        read(tmp_path)


def test_no_flipped_bit_of_the_record_changes_what_is_read(tmp_path):
    write(tmp_path)
    record = tmp_path / "zarr.json"
    for position in range(record.read_text().index('"attributes"'), record.stat().st_size):
        flip(record, position)
        with pytest.raises(StoreError, match=tmp_path.name):
            read(tmp_path)
        flip(record, position)


def test_a_newer_format_is_refused(tmp_path):
    write(tmp_path)
    group = json.loads((tmp_path / "zarr.json").read_text())
    group["attributes"]["dmrhbe"]["version"] += 1
    (tmp_path / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(StoreError, match="format version 2.*upgrade"):
        read(tmp_path)


def test_overwriting_needs_asking_and_leaves_one_generation(folder):
    path = f"{folder}/i.zarr"
    write(path)
    with pytest.raises(InputError, match="already exists"):
        write(path, -POINTS)
    generation = write(path, -POINTS, overwrite=True)
    np.testing.assert_array_equal(read(path), -POINTS)
    assert list(zarr.open_group(path, mode="r")) == [generation]


def test_a_writer_that_never_commits_leaves_the_former_contents(tmp_path):
    write(tmp_path)
    ShardWriter.begin(tmp_path, "index", True).write(0, {"points": -POINTS})
    np.testing.assert_array_equal(read(tmp_path), POINTS)
    generation = write(tmp_path, 2 * POINTS, overwrite=True)
    assert sorted(os.listdir(tmp_path)) == [generation, "zarr.json"]


def test_a_disk_that_a_killed_writer_filled_is_cleared_and_written(tmp_path, monkeypatch):
    write(tmp_path)
    killed = ShardWriter.begin(tmp_path, "index", True)
    killed.write(0, {"points": -POINTS})

    def fsync(_):
        if (tmp_path / killed.generation).exists():
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    write(tmp_path, 2 * POINTS, overwrite=True)
    np.testing.assert_array_equal(read(tmp_path), 2 * POINTS)
