import contextlib
import os
import signal

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, WorkerPlugin

from dmrhbe import partitioning
from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.sources import open_source
from dmrhbe.partitioning import partition
from dmrhbe.stores.location import Location
from dmrhbe.stores.parcels import Parcels

RNG = np.random.default_rng(0)
POINTS = (RNG.normal(size=(6000, 4)) * [8, 8, 1, 1]).astype(np.float32)
WEIGHTS = RNG.random(len(POINTS))


@pytest.fixture(autouse=True)
def several_pieces(monkeypatch):
    monkeypatch.setattr(partitioning, "PIECE_BYTES", 40_000)


def shards_of(path):
    source = open_source(path)
    return np.split(source.row_numbers.read()[:, 0], source.shard_bounds[1:-1])


def test_shards_are_balanced_and_compact_and_keep_rows_weights_and_names(tmp_path):
    partition(pd.DataFrame(POINTS, columns=list("abcd")), tmp_path / "p.zarr", shard_rows=750, weights=WEIGHTS)
    source, shards = open_source(tmp_path / "p.zarr"), shards_of(tmp_path / "p.zarr")
    rows = np.concatenate(shards)
    np.testing.assert_array_equal(np.sort(rows), np.arange(len(POINTS)))
    np.testing.assert_array_equal(source.read(), POINTS[rows])
    np.testing.assert_array_equal(source.weights.read()[:, 0], WEIGHTS[rows])
    assert source.columns == tuple("abcd")
    assert len(shards) == 8
    assert max(map(len, shards)) < 1.35 * 750
    assert np.mean([POINTS[shard].var(axis=0).sum() for shard in shards]) < 0.35 * POINTS.var(axis=0).sum()


def test_the_same_shards_from_any_input_on_threads_and_on_a_cluster(tmp_path):
    zarr.create_array(tmp_path / "in.zarr", data=POINTS, chunks=(700, 3))
    partition(POINTS, tmp_path / "threads.zarr", shard_rows=1000)
    expected = shards_of(tmp_path / "threads.zarr")
    assert all((np.diff(rows) > 0).all() for rows in expected)
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    with Client(**options, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        for points in (tmp_path / "in.zarr", da.from_array(POINTS, (333, 2)), POINTS):
            partition(points, tmp_path / "cluster.zarr", shard_rows=1000, client=client, overwrite=True)
            np.testing.assert_equal(shards_of(tmp_path / "cluster.zarr"), expected)


def test_a_worker_dies_while_it_sorts_rows_that_came_from_memory(tmp_path):
    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and "write_parcel" in str(key):
                with contextlib.suppress(FileExistsError):
                    (tmp_path / "died").touch(exist_ok=False)
                    os.kill(os.getpid(), signal.SIGKILL)

    partition(POINTS, tmp_path / "calm.zarr", shard_rows=1000)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        client.register_plugin(DieOnce())
        partition(POINTS, tmp_path / "p.zarr", shard_rows=1000)
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(open_source(tmp_path / "p.zarr").read(), open_source(tmp_path / "calm.zarr").read())
    assert not list(tmp_path.glob("p.zarr/*/scratch"))


def test_a_damaged_parcel_is_noticed(tmp_path):
    parcels, records = Parcels(Location.of(tmp_path)), np.arange(6)
    shares = parcels.write(0, records, records % 2, 2)
    assert [run.tolist() for run in parcels.read(shares[1:], records.dtype)] == [[1, 3, 5]]
    [file] = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-1] + b"x")
    with pytest.raises(StoreError, match="parcel-00000 is damaged"):
        list(parcels.read(shares[1:], records.dtype))


def test_a_store_can_be_cut_anew_in_place(tmp_path):
    path = tmp_path / "p.zarr"
    partition(POINTS, path, shard_rows=1000, weights=WEIGHTS)
    with pytest.raises(InputError, match="already exists"):
        partition(path, path, shard_rows=3000)
    partition(path, path, shard_rows=3000, overwrite=True)
    shards, source = shards_of(path), open_source(path)
    assert [(np.diff(rows) > 0).all() for rows in shards] == [True, True]
    np.testing.assert_array_equal(source.read(), POINTS[np.concatenate(shards)])
    np.testing.assert_array_equal(source.weights.read()[:, 0], WEIGHTS[np.concatenate(shards)])


def test_identical_points_are_spread_evenly(tmp_path):
    partition(np.ones((4000, 3)), tmp_path / "p.zarr", shard_rows=1000)
    assert max(map(len, shards_of(tmp_path / "p.zarr"))) < 1350


@pytest.mark.parametrize(("count", "shard_rows"), [(1, None), (5, 1), (9, 100)])
def test_few_points(tmp_path, count, shard_rows):
    partition(np.arange(count) // 2, tmp_path / "p.zarr", shard_rows=shard_rows)
    rows = np.concatenate(shards_of(tmp_path / "p.zarr"))
    assert sorted(rows) == list(range(count))
    np.testing.assert_array_equal(open_source(tmp_path / "p.zarr").read()[:, 0], rows // 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": np.where(np.arange(6000)[:, None] == 4321, np.nan, POINTS)}, "NaN in row 4321"),
        ({"weights": np.where(np.arange(6000) == 5000, -1, WEIGHTS)}, "negative, but row 5000"),
        ({"weights": POINTS}, "one number a row"),
        ({"shard_rows": 0}, "shard_rows"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_bad_input_leaves_the_former_store_whole(tmp_path, options, message):
    path = tmp_path / "p.zarr"
    partition(POINTS[:10], path)
    with pytest.raises(InputError, match=message):
        partition(**{"points": POINTS, "shard_rows": 2000, **options}, out=path, overwrite=True)
    np.testing.assert_array_equal(open_source(path).read(), POINTS[:10])
    assert len(list(path.glob("g-*"))) == 1
