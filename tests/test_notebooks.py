import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
SMALL = "EVERY, POINTS, DENSITIES = 16, 10_000, [1e-2, 1e-3]"
# What each notebook's text says of its results.
CLAIMS = {
    "1": "assert flights.iloc[found.rows[:3]]['dep_delay'].max() > 400",
    "2": "assert np.isfinite(logs).all() and not folder.exists()",
    "3": "assert work['caps'][1] / work['caps'][0] < work['uniform'][1] / work['uniform'][0]",
    "4": "assert np.abs(log_partition[rows] - exact).max() < 0.2 and 1 < len(palette) < 20",
    "5": "assert estimate.report['method'] == 'ivf' and abs((1 / copies).sum() / len(sizes) - 1) < 0.05\n"
    "assert hashed.report['method'] == 'caps'",
}


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_at_a_small_size(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", ()))
    sizes.source = SMALL if path.name[0] != "5" else "POINTS = 40_000"  # fewer are summed exactly
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.name[0]]))
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_saved_with_small_outputs_and_no_paths(path):
    """`python run.py notebooks` saves them so."""
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    pictures = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(pictures) and path.stat().st_size < 400_000
    assert not re.search(r"/(tmp|home|Users|root|var)/|site-packages", str(outputs))
