"""One short job through every dependency. `python run.py lowest` runs it on their oldest allowed versions."""

import shutil

import google_crc32c
import numpy as np
import oracle
import pandas as pd
import pytest
import zarr
from distributed import Client

import dmrhbe
from dmrhbe.cli import main
from dmrhbe.formats.sources import open_source

POINTS = np.random.default_rng(0).normal(size=(3000, 4)).astype(np.float32)
FRAME = pd.DataFrame(POINTS[:200].astype(np.float64), columns=list("abcd"))
KERNEL = dmrhbe.kernels.Gaussian(0.5)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_checksums_are_compiled():
    assert google_crc32c.implementation == "c"


def test_partition_save_load_and_sum_on_a_cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **loopback):
        dmrhbe.partition(POINTS, "by-cell.zarr", shard_rows=1500)
        dmrhbe.build("by-cell.zarr", KERNEL).save("index.zarr")
        found = dmrhbe.load("index.zarr").all_pairs(leave_one_out=True, method="cells", out="density.zarr")
    errors = found.value[:] / oracle.density(KERNEL, POINTS, POINTS, own=np.arange(len(POINTS))) - 1
    assert np.mean(np.abs(errors) <= 0.1) >= 0.95


def test_every_format_is_read():
    points = FRAME.to_numpy()
    zarr.create_array("p.zarr", data=points, chunks=(8, 3), shards=(32, 6))
    shutil.make_archive("p.zarr", "zip", "p.zarr")
    np.savez_compressed("p.npz", points)
    FRAME.to_excel("p.xlsx", index=False)
    FRAME.to_csv("p.csv.gz", index=False)
    pd.DataFrame({"vector": list(points)}).to_parquet("p.parquet")
    for name in ("p.zarr", "p.zarr.zip", "p.npz", "p.xlsx", "p.csv.gz", "p.parquet"):
        np.testing.assert_allclose(open_source(name).read(), points, rtol=1e-15, err_msg=name)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_command_agrees_with_the_estimator():
    FRAME.assign(name="x").to_parquet("p.parquet")
    assert main(["kde", "p.parquet", "--id", "name", "--bandwidth", "robust", "--out", "d.zarr"]) == 0
    expected = dmrhbe.KernelDensity(bandwidth="robust").fit(FRAME).score_samples(FRAME)
    np.testing.assert_allclose(zarr.open_array("d.zarr/log_density", mode="r")[:], expected, atol=1e-4)
