"""The programs of the documentation of version 0.1.0 still run, with its imports."""

import importlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pages
import pandas as pd
import pytest
import zarr

import dmrhbe
from dmrhbe.kernels import RadialKernel

POINTS = np.random.default_rng(0).normal(size=(3000, 4))
# Where that version defined its public names, which is also where its pickles look.
HOMES = {
    "density": "KernelDensity",
    "errors": "InputError StoreError",
    "estimate": "Estimate",
    "index": "Index build load",
    "partitioning": "partition",
    "plots": "audit density_map work",
    "cli": "main",
    "kernels.base": "Kernel RadialKernel InnerProductKernel",
}


@pytest.fixture(scope="module")
def names(tmp_path_factory):
    """After the programs have run, on the files and the names that they took for granted."""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("programs"))
        table = pd.DataFrame(POINTS[:300, :3], columns=["dep_delay", "air_time", "distance"])
        zarr.create_array("points.zarr", data=POINTS)
        np.save("new.npy", POINTS[:7])
        table.to_csv("table.csv", index=False)
        table.mask(table > 2.5).assign(flight="x").to_csv("flights.csv", index=False)
        table.assign(w=2.0).to_parquet("points.parquet")
        table[:5].assign(order=list("abcde")).to_csv("today.csv", index=False)
        given = {"points": POINTS, "queries": POINTS[:7], "math": math, "dataclass": dataclass}
        given |= {"RadialKernel": RadialKernel, "folder": folder}
        return pages.run(Path(__file__).with_name("programs.md"), given)


def test_the_programs_give_their_results(names):
    assert names["estimate"].report["audit"]["within_tolerance"] >= 0.95
    assert names["slopes"].shape == (100, 4) and len(names["outliers"]) == 10
    assert zarr.open_array(names["folder"] / "density.zarr/log_density", mode="r").shape == (7,)
    assert list(pd.read_csv(names["folder"] / "scores.csv")["order"]) == list("abcde")


def test_a_users_subclass_of_radial_kernel_is_summed(names):
    squares = np.square(POINTS[:200, None] - POINTS).sum(axis=2) / 1.5**2
    truth = np.square(np.maximum(1 - squares, 0)).mean(axis=1)
    index = dmrhbe.build(POINTS, names["Quartic"](1.5))
    assert index.query(POINTS[:200], rtol=0).value == pytest.approx(truth)
    assert np.mean(np.abs(index.all_pairs(method="cells").value[:200] / truth - 1) <= 0.1) >= 0.95
    assert math.exp(index.kernel.log_normaliser(1)) == pytest.approx(1.5 * 16 / 15)


@pytest.mark.parametrize("module", HOMES)
def test_public_names_are_found_where_they_were(module):
    home = importlib.import_module(f"dmrhbe.{module}")
    assert all(callable(getattr(home, name)) for name in HOMES[module].split())
