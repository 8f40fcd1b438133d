"""How version 0.2.0 wrote the folder v0_2. Never rewrite it.

python tests/release/write_v0_2.py CHECKOUT, with that version's checkout first on PYTHONPATH
"""

import contextlib
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dmrhbe

FOLDER = Path(__file__).with_name("v0_2")
KERNEL = dmrhbe.kernels.Gaussian(0.5)
# No random generator is used, as its stream may change with NumPy. Forty columns give the tables sketches.
STEPS = np.arange(600)[:, None] * np.sqrt([2, 3, 5, 7]) % 1
POINTS = (STEPS[:, :3] ** 2 @ np.cos(np.arange(120.0) ** 2).reshape(3, 40)).astype(np.float32)
WEIGHTS = 0.5 + STEPS[:, 3]
TABLE, QUERIES = (pd.DataFrame(rows, columns=["a", "b"]) for rows in (STEPS[:40, :2], STEPS[40:45, :2]))


def answers(density, scipys, regression, detector):
    return [
        density.score_samples(QUERIES),
        density.leave_one_out_scores(),
        scipys(QUERIES.to_numpy().T),
        regression.predict(QUERIES),
        detector.score_samples(QUERIES),
        detector.predict(TABLE),
    ]


def write_pickles():
    models = [
        dmrhbe.KernelDensity(bandwidth="scott", rtol=0).fit(TABLE, sample_weight=WEIGHTS[:40]),
        dmrhbe.gaussian_kde(TABLE.to_numpy().T, weights=WEIGHTS[:40]),
        dmrhbe.KernelRegression(0.2, rtol=0).fit(TABLE, STEPS[:40, 2]),
        dmrhbe.KernelOutlierDetector(0.1, rtol=0).fit(TABLE),
    ]
    index = dmrhbe.build(POINTS, KERNEL, WEIGHTS)
    results = index.query(POINTS[:20], method="cells"), index.outliers(3)
    (FOLDER / "pickles.pickle").write_bytes(pickle.dumps((models, answers(*models), results)))


def write_stores():
    from dmrhbe.stores.results import ResultStore

    index = dmrhbe.build(POINTS, KERNEL, WEIGHTS, shard_rows=300)
    index.save(FOLDER / "index.zarr")
    index.query(POINTS[:20], rtol=0, out=FOLDER / "result.zarr")
    del ResultStore.prepare  # The next job stops once it has written its parts.
    with contextlib.suppress(AttributeError):
        index.all_pairs(True, method="cells", out=FOLDER / "unfinished.zarr")


def write_programs(checkout):
    for page in [checkout / "README.md", *checkout.glob("docs/*.md")]:
        blocks = re.findall(
            r"^ *```(?:python|sh|bash|text)\n.*?^ *```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
        )
        if blocks := [block for block in blocks if block.strip().startswith(("```python", "```sh"))]:
            (FOLDER / f"{page.stem}.txt").write_text("\n\n".join(blocks) + "\n", "utf-8")


if __name__ == "__main__":
    write_pickles()
    write_stores()
    write_programs(Path(sys.argv[1]))
