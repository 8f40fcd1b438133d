"""The leave-one-out density of every 5 x 5 patch of five photographs, from Zarr, on two Dask workers."""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import skimage.data
import zarr
from matplotlib.figure import Figure

import dmrhbe

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from baseline import blas_seconds_per_query  # noqa: E402
from datasets import BANDWIDTHS, PHOTOGRAPHS, patches_of  # noqa: E402
from harness import two_workers, warm_up  # noqa: E402

BANDWIDTH = BANDWIDTHS["patches"][1e-3]


def picture(images, log_density, path):
    figure = Figure(figsize=(15, 4.4), layout="constrained")
    widths = [image.shape[1] / image.shape[0] for image in images]
    axes, first = figure.subplots(2, len(images), width_ratios=widths), 0
    decades = log_density / np.log(10)
    low, high = np.quantile(decades, [0.02, 1])  # the rarest patches would take up all the colours
    for (above, below), image in zip(axes.T, images, strict=True):
        height, width = image.shape[0] - 4, image.shape[1] - 4
        above.imshow(image)
        shown = below.imshow(decades[first:][: height * width].reshape(height, width), vmin=low, vmax=high)
        first += height * width
    for each in axes.flat:
        each.set_axis_off()
    figure.colorbar(shown, ax=axes[1], label="log10 density (dark is rare)", pad=0.01, extend="min")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="demo.png", help="the picture to save (default: %(default)s)")
    parser.add_argument("--shrink", type=int, default=1, help="keep every so many pixels, for a quick run")
    options = parser.parse_args()
    images = [getattr(skimage.data, name)()[:: options.shrink, :: options.shrink] for name in PHOTOGRAPHS]
    points, kernel = np.concatenate([patches_of(image) for image in images]), dmrhbe.kernels.Gaussian(BANDWIDTH)
    blas = blas_seconds_per_query(points, points[:512], BANDWIDTH) * len(points) / 2

    with tempfile.TemporaryDirectory() as folder, two_workers():
        zarr.create_array(f"{folder}/patches.zarr", data=points, chunks=(len(points) // 16 + 1, 75))
        print("Compiling for this CPU, which is slow only the first time.", flush=True)
        warm_up(points, kernel)

        began = time.perf_counter()
        index = dmrhbe.build(f"{folder}/patches.zarr", kernel)
        estimate = index.all_pairs(leave_one_out=True)
        seconds = time.perf_counter() - began

    report, audit = estimate.report, estimate.report["audit"]
    print(f"All pairs of {len(points):,} patches by {report['method']}: {seconds:.1f} s, with the build and the audit.")
    print(f"Blocked BLAS would take {blas:,.0f} s on two threads (from 512 queries): {blas / seconds:.0f}x as long.")
    if audit["queries"]:
        within, lowest = audit["within_tolerance"], audit["lowest"]
        print(f"Audit: {within:.1%} of {audit['queries']} exactly summed patches are within 10%; 95% were promised.")
        print(f"Of the {lowest['queries']} lowest estimates, the worst is off by {max(lowest['errors']):.1%}.")
    picture(images, estimate.log_value, options.out)
    print(f"Saved {Path(options.out).resolve()}")


if __name__ == "__main__":
    main()
