"""Stores that earlier versions wrote, which every later one must open. Never rewrite them.

For a new format version, add a folder: PYTHONPATH=tests python tests/stores/test_fixtures.py
"""

import shutil
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
import zarr
from finished_results import open_result

import dmrhbe
from dmrhbe.cli import main
from dmrhbe.stores.records import FORMAT_VERSION

STORES = Path(__file__).parent
VERSIONS = range(1, FORMAT_VERSION + 1)
KERNEL = dmrhbe.kernels.Gaussian([0.2, 0.3, 0.4])

# No random generator, whose stream may change with NumPy.
STEPS = np.arange(2400)[:, None] * np.sqrt([2, 3, 5, 7]) % 1
POINTS, WEIGHTS = (4 * STEPS[:, :3] ** 2).astype(np.float32), 0.5 + STEPS[:, 3]


@pytest.fixture(scope="module")
def truth():
    return oracle.density(KERNEL, POINTS, POINTS, WEIGHTS, np.arange(len(POINTS)))


@pytest.mark.parametrize("version", VERSIONS)
def test_index(version, truth):
    index = dmrhbe.load(STORES / f"v{version}/index.zarr")
    assert (index.kernel, index.columns) == (KERNEL, ("x", "y", "z"))
    np.testing.assert_allclose(index.all_pairs(True, rtol=0).value, truth, rtol=1e-4)
    estimate = index.all_pairs(True, method="cells")
    assert np.mean(np.abs(estimate.value / truth - 1) <= 0.1) >= 0.95
    # The audit would hide misread tables behind more work.
    fresh = dmrhbe.build(POINTS, KERNEL, WEIGHTS, shard_rows=1200).all_pairs(True, method="cells")
    assert estimate.evaluations.mean() < 1.5 * fresh.evaluations.mean()


@pytest.mark.parametrize("version", VERSIONS)
def test_partition(version, truth):
    index = dmrhbe.build(STORES / f"v{version}/partition.zarr", KERNEL)
    assert index.columns == ("x", "y", "z")
    np.testing.assert_allclose(index.all_pairs(True, rtol=0).value, truth, rtol=1e-4)


@pytest.mark.parametrize("version", VERSIONS)
def test_result(version):
    fields, report = open_result(STORES / f"v{version}/result.zarr")
    np.testing.assert_allclose(fields["value"][:], oracle.density(KERNEL, POINTS, POINTS[:20], WEIGHTS), rtol=1e-4)
    assert report["method"] == "exact"


def test_a_job_that_version_0_1_left_unfinished_is_computed_again(tmp_path):
    """Version 0.1.0 was stopped in this same call, after one part."""
    out = shutil.copytree(STORES / "v1/unfinished.zarr", tmp_path / "out.zarr")
    assert len(list(out.glob("parts-*/*"))) == 1
    index = dmrhbe.build(POINTS[:400], KERNEL, shard_rows=200)
    with pytest.warns(UserWarning, match="another sampler.*computed again"):
        again = index.all_pairs(True, method="cells", out=out)
    fresh = index.all_pairs(True, method="cells", out=tmp_path / "fresh.zarr")
    for field in ("log_value", "evaluations"):
        np.testing.assert_array_equal(getattr(again, field)[:], getattr(fresh, field)[:])
    assert not list(out.glob("parts-*"))


def test_what_the_command_of_version_0_1_wrote_is_replaced_whole(tmp_path):
    """It lists no arrays, and holds an id, which the new output lacks."""
    out = shutil.copytree(STORES / "v1/command.zarr", tmp_path / "out.zarr")
    zarr.create_array(out / "mine", data=np.arange(5.0))
    assert {*zarr.open_group(out, mode="r")} == {"name", "log_density", "relative_stderr", "mine"}
    np.save(tmp_path / "points.npy", POINTS[:7])
    assert main(["kde", str(tmp_path / "points.npy"), "--out", str(out), "--overwrite"]) == 0
    shapes = {name: array.shape for name, array in zarr.open_group(out, mode="r").arrays()}
    assert shapes == {"log_density": (7,), "relative_stderr": (7,), "mine": (5,)}


if __name__ == "__main__":
    folder = STORES / f"v{FORMAT_VERSION}"
    frame = pd.DataFrame(POINTS, columns=list("xyz"))
    dmrhbe.partition(frame, folder / "partition.zarr", shard_rows=1200, weights=WEIGHTS)
    with dmrhbe.build(folder / "partition.zarr", KERNEL) as built:
        built.save(folder / "index.zarr")
        built.query(POINTS[:20], rtol=0, out=folder / "result.zarr")
