import io
import os
import shlex
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from functools import partial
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
        ("kde x.npy --top 0", "--top must be at least 1"),
        ("kde x.npy --top 201", "--top must be from 1 to the number of rows, 200"),
        ("kde x.npy --top 1.5", "--top"),
        ("kde x.csv --columns a,b --keep nane", "no column 'nane'; did you mean 'name'?"),
        ("kde x.npy --keep name", "places from 1 to 2"),
        ("kde x.npy --guarantee sure", "--guarantee must be one of"),
        ("kde x.npy --metric city", "metric must be one of"),
        ("kde x.npy --metric haversine", "radians, not degrees"),
        ("kde x.npy --metric cosine --bounds -9:9,:", "not served with bounds"),
        ("kde x.npy --bounds 0:,:", "outside its bounds"),
        ("kde x.npy --bounds 0:", "LOW:HIGH for each of the points' 2 columns"),
        ("kde x.npy --bounds a:b,:", "LOW:HIGH"),
        ("kde x.npy --bounds 9:-9,:", "--bounds must have low < high"),
        ("kde x.npy --bandwidth 1,2;2,1", "positive definite"),
        ("kde x.npy --bandwidth 1,2;2", "a covariance"),
        ("kde x.csv --columns b --scales a", "--scales must be positive"),
        ("kde x.npy --scales w", "no column 'w' of scales"),
        ("build x.npy --bandwidth 1,.5;.5,1", "give the covariance to dmrhbe kde"),
        ("build x.npy --out -", "standard output"),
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


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        *((f"--bandwidth {rule}", {"bandwidth": rule}) for rule in ("robust", "isj", "cv_columns")),
        ("--bandwidth .2,.1;.1,.3", {"bandwidth": [[0.2, 0.1], [0.1, 0.3]]}),
        ("--bandwidth covariance.npy", {"bandwidth": np.cov(X.T)}),
        ("--bandwidth .2 --metric haversine", {"bandwidth": 0.2, "metric": "haversine"}),
        ("--bandwidth .2 --metric cosine", {"bandwidth": 0.2, "metric": "cosine"}),
        ("--bandwidth .5 --bounds -1.5:,:1.5", {"bandwidth": 0.5, "bounds": [(-1.5, None), (None, 1.5)]}),
        ("--bandwidth .5 --bounds [(-2,2),(None,inf)]", {"bandwidth": 0.5, "bounds": [(-2, 2), (None, None)]}),
    ],
)
def test_the_flags_mean_what_the_estimators_options_do(run, flags, options):
    points = X.clip(-1.5, 1.5)
    np.save("x.npy", points)
    np.save("covariance.npy", np.cov(X.T))
    run(f"kde x.npy {flags} --rtol 0 --out out.zarr")
    expected = dmrhbe.KernelDensity(**options, rtol=0).fit(points).score_samples(points)
    np.testing.assert_allclose(result("out.zarr")["log_density"], expected, atol=1e-4)


@pytest.mark.parametrize("scales", ["w", "w.npy --columns a,b", "4 --columns a,b"])
def test_scales_from_a_column_or_a_file_follow_dropped_rows(run, scales):
    FRAME.assign(a=FRAME["a"].mask(FRAME.index == 0)).to_csv("x.csv", index=False)
    run(f"kde x.csv --id name --skip-incomplete --queries q.csv --bandwidth 2 --rtol 0 --out out.csv --scales {scales}")
    variances = (2 * WEIGHTS[1:]) ** 2
    terms = np.exp(-np.square(QUERIES[:, None] - X[1:]).sum(axis=2) / (2 * variances)) / (2 * np.pi * variances)
    np.testing.assert_allclose(result("out.csv")["log_density"], np.log(terms.mean(axis=1)), atol=1e-6)


def test_the_grid_serves_up_to_three_columns(run):
    assert "method  grid" in run("kde x.npy --bandwidth 0.5 --method grid --rtol 1e-4 --out out.csv").out
    check("out.csv", X)
    np.save("x.npy", np.tile(X, 2))
    assert "three columns" in run("kde x.npy --method grid --out wide.csv", 2).err


def test_a_bandwidth_for_each_of_many_columns(run):
    np.save("x.npy", np.tile(X, 50))
    run(f"kde x.npy --bandwidth {','.join(['5.00'] * 100)} --out out.csv")
    check("out.csv", np.tile(X, 50), kernel=kernels.Gaussian(5), points=np.tile(X, 50))


@pytest.mark.parametrize("out", ["out.csv", "out.zarr"])
def test_top_gives_the_lowest_rows_with_their_numbers_in_the_input(run, out):
    FRAME.assign(a=FRAME["a"].mask(FRAME.index == 0)).to_csv("x.csv", index=False)
    run(f"kde x.csv --keep name,a --weights w --skip-incomplete --bandwidth 0.5 --shard-rows 70 --top 9 --out {out}")
    logs = oracle.log_density(KERNEL, X[1:], X[1:], WEIGHTS[1:], np.arange(199)) - KERNEL.log_normaliser(2)
    found, rows = result(out), np.argsort(logs)[:9] + 1
    assert found["row"].tolist() == rows.tolist() and found["name"].tolist() == FRAME["name"][rows].tolist()
    np.testing.assert_allclose(found["a"], X[rows, 0])
    np.testing.assert_allclose(found["log_density"], logs[rows - 1], atol=1e-3)


def test_top_of_a_saved_index_of_queries_and_within_bounds(run):
    run("build x.csv --columns a,b --bandwidth 0.5 --out index.zarr")
    bounded = dmrhbe.KernelDensity(bandwidth=0.5, bounds=[(X[:, 0].min(), None), (None, None)], rtol=0).fit(X)
    for flags, logs in {
        "index.zarr": oracle.log_density(KERNEL, X, X, own=np.arange(200)),
        "index.zarr --queries q.csv": oracle.log_density(KERNEL, X, QUERIES),
        f"x.npy --bandwidth 0.5 --bounds {X[:, 0].min()}:,:": bounded.leave_one_out_scores(),
    }.items():
        found = pd.read_csv(io.StringIO(run(f"kde {flags} --top 5 --out -").out))
        assert found["row"].tolist() == np.argsort(logs)[:5].tolist()


def test_standard_output_holds_only_the_table_and_kept_text_is_no_formula(run):
    FRAME.assign(note=["=1+1", "@a", *["plain"] * 198]).to_parquet("x.parquet")
    printed = run("kde x.parquet --columns a,b --keep note,w --bandwidth 0.5 --guarantee worst_case --out -")
    found = pd.read_csv(io.StringIO(printed.out))
    assert list(found) == ["note", "w", "log_density", "relative_stderr"]
    assert found["note"][:3].tolist() == ["'=1+1", "'@a", "plain"]
    np.testing.assert_allclose(
        np.exp(found["log_density"] + KERNEL.log_normaliser(2)), oracle.density(KERNEL, X, X), 0.1
    )
    assert "200 rows to standard output" in printed.err and not Path("-").exists()


def test_a_running_number_is_pointed_out(run):
    FRAME[["a", "b"]].assign(order_id=range(1000, 1200)).to_csv("x.csv", index=False)
    printed = run("kde x.csv --quiet --out -").err
    assert "'order_id' looks like an id" in printed and "--id" in printed
    assert run("kde x.csv --id order_id --quiet --out -").err == ""


@pytest.mark.parametrize("command", ["kde typo.npy --out {}/d.csv", "build typo.npy --out {}/i.zarr"])
def test_a_remote_output_is_tried_before_the_input_is_read(run, s3, command):
    assert "bucket or folder does not exist" in run(command.format(f"{s3}-typo"), 2).err


def test_a_write_that_fails_at_the_end_does_not_lose_the_result(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    os.mkdir("gone")
    destination = results.Destination.of(Namespace(out="gone/out.csv", overwrite=False))
    os.rmdir("gone")
    blocks = partial(results.some_rows, np.arange(2), np.array([0.5, 1.5]), {})
    with pytest.raises(dmrhbe.StoreError, match="cannot write .*gone/out.csv.*was written to") as caught:
        destination.write(blocks, 2, {})
    [saved] = tmp_path.glob("dmrhbe-result-*/result.csv")
    assert str(saved) in str(caught.value) and result(str(saved))["log_density"].tolist() == [0.5, 1.5]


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
