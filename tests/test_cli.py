import os
import shlex
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path

import dask
import numpy as np
import oracle
import pandas as pd
import psutil
import pytest
import zarr
from distributed import LocalCluster

import dmrhbe
from dmrhbe import kernels
from dmrhbe.cli import main, results
from dmrhbe.cli.cluster import cluster
from dmrhbe.formats import columns

RNG = np.random.default_rng(0)
X, QUERIES, WEIGHTS = RNG.normal(size=(200, 2)), RNG.normal(size=(7, 2)), RNG.random(200)
FRAME = pd.DataFrame({"name": [f"{k:03}" for k in range(200)], "a": X[:, 0], "b": X[:, 1], "w": WEIGHTS})
KERNEL = kernels.Gaussian(0.5)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("w.npy", WEIGHTS)
    FRAME.to_csv("x.csv", index=False)
    pd.DataFrame({"B": QUERIES[:, 1], "name": list("=abcdef"), "a": QUERIES[:, 0]}).to_csv("q.csv", index=False)

    def run(line, status=0):
        code, printed = main(shlex.split(line)), capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def result(path):
    if path.endswith(".zarr"):
        arrays = dict(zarr.open_group(path, mode="r").arrays())
        return pd.DataFrame({name: arrays[name][:].tolist() for name in sorted(arrays)})
    return pd.read_parquet(path) if path.endswith(".parquet") else pd.read_csv(path, dtype={"name": str})


def check(path, queries, weights=None, own=None, kernel=KERNEL, points=X):
    expected = oracle.log_density(kernel, points, queries, weights, own) - kernel.log_normaliser(points.shape[1])
    np.testing.assert_allclose(result(path)["log_density"], expected, atol=1e-4)


@pytest.mark.parametrize("out", ["out.csv", "out.parquet", "out.zarr"])
def test_a_table_with_ids_and_weights(run, out, monkeypatch):
    monkeypatch.setattr(results, "BLOCK_ROWS", 64)
    printed = run(f"kde x.csv --id name --weights w --bandwidth 0.5 --leave-one-out --out {out}").out
    check(out, X, WEIGHTS, np.arange(200))
    assert set(result(out)) == {"name", "log_density", "relative_stderr"}
    assert result(out)["name"].tolist() == FRAME["name"].tolist()
    assert "200 rows of 2 columns (a, b), on threads" in printed
    assert not list(Path().glob("*.partial"))


def test_the_default_is_scotts_rule_as_the_estimator_has_it(run):
    printed = run("kde x.npy --out out.csv").out
    model = dmrhbe.KernelDensity(bandwidth="scott").fit(X)
    assert "Gaussian, bandwidth {:.4g},{:.4g}, by scott".format(*model.bandwidth_) in printed
    np.testing.assert_allclose(result("out.csv")["log_density"], model.score_samples(X), atol=1e-4)


def test_queries_are_matched_by_name_and_carry_the_ids(run):
    run("kde x.csv --queries q.csv --id name --weights w --bandwidth 0.5,2 --kernel exponential --out out.csv")
    check("out.csv", QUERIES, WEIGHTS, kernel=kernels.Exponential([0.5, 2]))
    assert result("out.csv")["name"].tolist() == ["'=", *"abcdef"]


def test_columns_of_an_array_and_weights_from_a_file(run):
    np.save("q.npy", QUERIES)
    run("kde x.npy --columns 2 --weights w.npy --queries q.npy --bandwidth 0.5 --out out.csv")
    check("out.csv", QUERIES[:, 1:], WEIGHTS, points=X[:, 1:])


def test_dropped_rows_are_counted_and_the_rest_numbered(run):
    FRAME.assign(a=FRAME["a"].mask(FRAME.index == 1)).to_csv("x.csv", sep=";", decimal=",", encoding="utf-16")
    printed = run("kde x.csv --columns a,b --skip-incomplete --bandwidth 0.5 --floor 0.01 --quiet --out out.csv")
    kept = np.delete(X, 1, axis=0)
    check("out.csv", kept, points=kept)
    assert (printed.out, "dropped 1 of 200 rows" in printed.err) == ("", True)
    assert result("out.csv")["row"].tolist() == [0, *range(2, 200)]
    assert (result("out.csv")["below_floor"] == (oracle.density(KERNEL, kept, kept) < 0.01)).all()


@pytest.mark.parametrize("table", ["x.csv", "x.parquet"])
def test_a_table_too_large_to_keep_streams(run, table, monkeypatch):
    monkeypatch.setattr(columns, "MEMORY_BYTES", 1000)
    monkeypatch.setattr(results, "HELD_QUERIES", 10)
    FRAME.to_parquet("x.parquet", row_group_size=30)
    run(f"kde {table} --columns a,b --queries {table} --id name --bandwidth cv --out out.csv")
    check("out.csv", X, kernel=dmrhbe.KernelDensity(bandwidth="cv").fit(X).kernel_)


def test_partition_then_build_then_kde(run):
    assert "4 shards" in run("partition x.csv --columns a,b --weights w --shard-rows 50 --out cells.zarr").out
    run("kde cells.zarr --leave-one-out --out a.csv")
    check("a.csv", X, WEIGHTS, np.arange(200), dmrhbe.KernelDensity(bandwidth="scott").fit(X, None, WEIGHTS).kernel_)
    run("build cells.zarr --bandwidth 0.5 --out index.zarr")
    run("kde index.zarr --queries q.csv --id name --out b.csv")
    check("b.csv", QUERIES, WEIGHTS)
    run("kde index.zarr --kernel student_t --power 4 --bandwidth 2 --out c.csv")
    check("c.csv", X, WEIGHTS, kernel=kernels.StudentT(2, 4))
    assert "must be a number" in run("kde index.zarr --bandwidth cv --out d.csv", 2).err
    assert "cannot change the saved index" in run("kde index.zarr --weights w.npy --out d.csv", 2).err
    assert "cannot change the saved index" in run("kde index.zarr --queries q.csv --columns a --out d.csv", 2).err
    assert "already exists" in run("build x.npy --out index.zarr", 2).err
    run("build x.npy --out index.zarr --overwrite")
    assert dmrhbe.load("index.zarr").columns is None


def test_an_output_is_kept_unless_overwrite_is_given(run):
    Path("out.csv").write_text("mine")
    assert "--overwrite" in run("kde x.npy --out out.csv", 2).err
    assert Path("out.csv").read_text() == "mine"
    run("kde x.npy --bandwidth 0.5 --out out.csv --overwrite")
    check("out.csv", X)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("kde typo.zarr", "typo.zarr does not exist"),
        ("kde x.csv --queries typo.csv --columns a", "typo.csv does not exist"),
        ("kde q.csv", "line 2, column 'name'"),
        ("kde x.npy --bandwidth -1", "bandwidth must be positive"),
        ("kde x.npy --bandwidth wide", "--bandwidth must be a number"),
        ("kde x.npy --bandwidth 0,5", "positive"),
        ("kde x.npy --bandwidth 1,2,3", "3 entries"),
        ("kde x.npy --kernel box", "one of gaussian"),
        ("kde x.npy --power 3", "student_t"),
        ("kde x.npy --rtol 10", "rtol"),
        ("kde x.npy --rtol ten", "--rtol"),
        ("kde x.npy --confidence 95", "confidence"),
        ("kde x.npy --method fast", "method must be one of"),
        ("kde x.npy --workers -1", "--workers"),
        ("kde x.npy --queries q.csv --leave-one-out", "not allowed with"),
        ("kde x.npy --queries w.npy", "w.npy has 1 columns, but the points have 2"),
        ("kde x.npy --weights x.npy", "one number a"),
        ("kde x.npy --weights w", "no column"),
        ("kde x.npy --id name", "--id needs a table"),
        ("kde x.npy --columns a", "places from 1 to 2"),
        ("kde x.csv --columns a --overwrite --out x.csv", "would change the input"),
        ("partition x.npy --shard-rows 0", "--shard-rows must be at least 1"),
        ("build x.npy --seed -1", "seed"),
        ("build x.npy --seed -1 --bandwidth cv", "seed"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(run, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    printed = run(line if "--out" in line else f"{line} --out out.zarr", status=2).err
    assert printed.startswith("dmrhbe: error: ") and printed.count("\n") == 1
    assert message in printed
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_help_imports_nothing_heavy():
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "dmrhbe", "kde", "--help"], capture_output=True)
    assert done.returncode == 0 and b"--leave-one-out" in done.stdout
    assert b"numpy" not in done.stderr


def test_a_local_cluster_listens_on_loopback_only_and_gives_the_threads_result(run):
    line = "kde x.csv --columns a,b --method cells --shard-rows 60 --leave-one-out"
    assert "exactly summed queries are within 10%" in run(f"{line} --out a.csv").out
    before = set(psutil.Process().children(recursive=True)), set(psutil.Process().net_connections())
    with cluster(Namespace(workers=2, scheduler=None), 0) as client:
        processes = {psutil.Process(), *psutil.Process().children(recursive=True)} - before[0]
        sockets = {each for process in processes for each in process.net_connections()} - before[1]
        assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
        assert "on 2 workers" in run(f"{line} --out b.zarr --scheduler {client.scheduler.address}").out
    np.testing.assert_allclose(result("a.csv")["log_density"], result("b.zarr")["log_density"], rtol=1e-14)


def test_a_scheduler_that_has_gone(run):
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as gone:
        address = gone.scheduler_address
    with dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        assert "cannot reach a Dask scheduler" in run(f"kde x.npy --out a.csv --scheduler {address}", 2).err


def test_a_killed_job_resumes_to_the_same_result(run):
    np.save("x.npy", np.random.default_rng(1).normal(size=(120_000, 4)).astype(np.float32))
    line = "kde x.npy --bandwidth 0.5 --shard-rows 15000 --leave-one-out --out"
    run(f"{line} calm.zarr")

    def parts():
        return {path: path.stat().st_mtime_ns for path in Path("out.zarr.partial").glob("parts-*/[a-z]*")}

    command = [sys.executable, "-m", "dmrhbe", *line.split(), "out.zarr"]
    with subprocess.Popen(command, env=os.environ | {"DASK_NUM_WORKERS": "1"}) as job:
        while job.poll() is None and not parts():
            time.sleep(0.002)
        job.kill()
    assert parts() and not Path("out.zarr").exists()
    assert "differs in rtol" in run(f"{line} out.zarr --rtol 0.2", 2).err
    # Damage to a finished block shows that the next run reads it, and does not compute it again.
    part = min(parts())
    content = part.read_bytes()
    part.write_bytes(content[:-8])
    assert "damaged" in run(f"{line} out.zarr", 2).err
    part.write_bytes(content)
    run(f"{line} out.zarr")
    assert result("out.zarr").equals(result("calm.zarr"))
    assert not Path("out.zarr.partial").exists()
