"""How reading grows with the rows in each container, and what a Parquet column of embeddings costs. For Linux.

python run.py benchmark formats
"""

import shutil
import statistics
import tempfile
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import zarr
from harness import cpu, timed, two_workers
from meter import apart

import dmrhbe
from dmrhbe.formats.sources import open_source

REPEATS = 3
SHAPES = {  # of the smaller input
    "points.npz": (200_000, 16),
    "points.zarr.zip": (200_000, 16),
    "points.xlsx": (3_000, 8),
    "embeddings.parquet": (40_000, 128),
    "truths.csv": (100_000, 4),  # and a column of True and False
    "points.jsonl": (100_000, 8),
}


def save(path, rows, width):
    points = np.random.default_rng(0).standard_normal((rows, width), np.float32)
    frame = pd.DataFrame(points).add_prefix("x")
    match path.name:
        case "points.npz":
            np.savez_compressed(path, points)
        case "points.zarr.zip":
            zarr.create_array(path.with_suffix(""), data=points, chunks=(50_000, width))
            shutil.make_archive(path.with_suffix(""), "zip", path.with_suffix(""))
        case "points.xlsx":
            frame.to_excel(path, index=False)
        case "truths.csv":
            frame.assign(late=points[:, 0] > 0).to_csv(path, index=False)
        case "points.jsonl":
            frame.to_json(path, orient="records", lines=True)
        case "columns.parquet":
            frame.to_parquet(path, row_group_size=20_000, use_dictionary=False)
        case "embeddings.parquet":
            vectors = pa.ListArray.from_arrays(np.arange(rows + 1) * width, points.ravel())
            pq.write_table(pa.table({"embedding": vectors}), path, row_group_size=20_000, use_dictionary=False)
    return path


def resident(field):
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024


def read(path, tiny):
    """The median time, and the rise of the peak memory in the first reading. `tiny` loads the reader's imports."""
    with dask.config.set(scheduler="synchronous"):
        open_source(tiny).read()
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
        before = resident("VmRSS")
        seconds = [timed(lambda: open_source(path).read())[0]]
        peak = resident("VmHWM") - before
        seconds += [timed(lambda: open_source(path).read())[0] for _ in range(REPEATS - 1)]
    return statistics.median(seconds), peak


def growth(folder):
    print("| Format | Rows | Seconds | Peak MB | Ten times the rows: time | Memory |\n|---|---|---|---|---|---|")
    for name, (rows, width) in SHAPES.items():
        paths = [save(Path(tempfile.mkdtemp(dir=folder), name), count, width) for count in (30, rows, 10 * rows)]
        (short, small), (long, large) = (apart(read, path, paths[0]) for path in paths[1:])
        print(
            f"| {name} | {10 * rows:,} × {width} | {long:.2f} | {large / 1e6:.0f} "
            f"| {long / short:.1f}× | {large / small:.1f}× |",
            flush=True,
        )


def embeddings(folder, shape=(600_000, 128)):
    """More numbers than the client keeps, so that only the workers read them."""

    def build(path):
        with dmrhbe.build(path, dmrhbe.kernels.Gaussian(1), shard_rows=shape[0]) as index:
            assert index.shape == shape

    paths = [save(Path(folder, name), *shape) for name in ("embeddings.parquet", "columns.parquet")]
    with two_workers():
        rounds = [[timed(build, path)[0] for path in paths] for _ in range(1 + REPEATS)]
    vectors, columns = np.median(rounds[1:], axis=0)
    print(f"\nbuild of {shape[0]:,} × {shape[1]} from Parquet on two workers:")
    print(f"one column of embeddings {vectors:.2f} s, plain columns {columns:.2f} s: {vectors / columns:.2f}×")


if __name__ == "__main__":
    print(cpu())
    with tempfile.TemporaryDirectory() as scratch:
        growth(scratch)
        embeddings(scratch)
