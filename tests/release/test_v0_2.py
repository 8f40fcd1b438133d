"""What version 0.2.0 stored still opens, and the programs of its documentation still run."""

import pickle
import shutil

import numpy as np
import oracle
import pages
import pytest
from finished_results import open_result
from release.write_v0_2 import FOLDER, KERNEL, POINTS, TABLE, WEIGHTS, answers
from sklearn.base import clone

import dmrhbe

TRUTH = oracle.density(KERNEL, POINTS, POINTS, WEIGHTS, np.arange(len(POINTS)))


def test_a_saved_index_answers_with_its_own_tables():
    index = dmrhbe.load(FOLDER / "index.zarr")
    assert all(shard["table_bytes"]["cells"] for shard in index.describe()["shards"])
    np.testing.assert_allclose(index.all_pairs(True, rtol=0).value, TRUTH, rtol=1e-6)
    estimate = index.all_pairs(True, method="cells")
    assert np.mean(np.abs(estimate.value / TRUTH - 1) <= 0.1) >= 0.95
    assert estimate.report["plan"]["attempts"] == 1


def test_a_finished_result_opens():
    fields, report = open_result(FOLDER / "result.zarr")
    np.testing.assert_allclose(fields["value"][:], oracle.density(KERNEL, POINTS, POINTS[:20], WEIGHTS), rtol=1e-6)
    assert report["method"] == "exact"


def test_an_unfinished_job_is_computed_again(tmp_path):
    out = shutil.copytree(FOLDER / "unfinished.zarr", tmp_path / "out.zarr")
    assert list(out.glob("parts-*/*"))
    with pytest.warns(UserWarning, match="another sampler.*computed again"):
        estimate = dmrhbe.load(FOLDER / "index.zarr").all_pairs(True, method="cells", out=out)
    assert np.mean(np.abs(estimate.value[:] / TRUTH - 1) <= 0.1) >= 0.95
    assert not list(out.glob("parts-*"))


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_pickles_answer_as_they_did():
    models, then, (estimate, outliers) = pickle.loads((FOLDER / "pickles.pickle").read_bytes())
    for again in (models, pickle.loads(pickle.dumps(models))):
        for found, expected in zip(answers(*again), then, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9)
    np.testing.assert_array_equal(clone(models[-1]).fit(TABLE).predict(TABLE), then[-1])
    assert estimate.stderr is None
    assert "exactly summed queries" in estimate._repr_html_()
    np.testing.assert_allclose(outliers.value, np.sort(TRUTH)[:3], rtol=1e-3)
    np.testing.assert_array_equal(estimate.to_frame()["log_value"], estimate.log_value)
    assert list(outliers.to_frame().columns) == ["row", "value", "log_value"] and "<table>" in outliers._repr_html_()


def test_the_private_names_that_its_notebooks_import_are_still_there():
    from dmrhbe.methods.caps.bounded import resolutions
    from dmrhbe.methods.caps.collision import distance_sensitive, squared_weights

    chances = np.array([resolutions.BASE.probability(0.5), distance_sensitive(1, 0, miss=0.05).probability(0.5)])
    assert squared_weights(chances).sum() == pytest.approx(1)


def changed_since(programs):
    """The tests of the documentation run those programs that it still has."""
    page = pages.ROOT / ("README.md" if programs.stem == "README" else f"docs/{programs.stem}.md")
    return not (page.exists() and {*pages.blocks(programs)} <= {*pages.blocks(page)})


@pytest.mark.parametrize("programs", sorted(filter(changed_since, FOLDER.glob("*.txt"))), ids=lambda path: path.stem)
def test_programs_run(programs, tmp_path, request):
    pages.run_in(tmp_path, programs, request)
