"""KernelDensity beside scikit-learn's on all flights, a warm call on few points, and the command's help.

python benchmarks/estimator.py
"""

import subprocess
import sys

import baseline
import dask
import datasets
import numpy as np
from harness import timed
from sklearn import neighbors
from threadpoolctl import threadpool_limits

from dmrhbe import KernelDensity

RTOL = 0.1
SAMPLE = 500  # queries that scikit-learn answers, and on which both are checked


def all_flights(points, bandwidth):
    """Both on one thread, which is all that scikit-learn's uses. The median of three rounds."""
    rows = np.random.default_rng(0).choice(len(points), SAMPLE, replace=False)
    ours, theirs = (kind(bandwidth=bandwidth, rtol=RTOL) for kind in (KernelDensity, neighbors.KernelDensity))
    rounds = []
    with threadpool_limits(1), dask.config.set(num_workers=1):
        ours.fit(points[::4]).score_samples(points[::4])  # compile
        for _ in range(3):
            our_seconds, our_scores = timed(lambda: ours.fit(points).score_samples(points))
            fitting, _ = timed(lambda: theirs.fit(points))
            scoring, their_scores = timed(lambda: theirs.score_samples(points[rows]))
            rounds.append((our_seconds, fitting + scoring / SAMPLE * len(points)))
    our_seconds, their_seconds = np.median(rounds, axis=0)
    truth = baseline.log_truth(points, points[rows], bandwidth) - ours.kernel_.log_normaliser(points.shape[1])
    within = [np.mean(np.abs(np.expm1(scores - truth)) <= RTOL) for scores in (our_scores[rows], their_scores)]
    print(
        f"flights, bandwidth {bandwidth}: dmrhbe {our_seconds:.2f} s, "
        f"scikit-learn {their_seconds:,.0f} s: {their_seconds / our_seconds:,.0f}x (target 300x); "
        f"within {RTOL:.0%}: {within[0]:.1%} and {within[1]:.1%}"
    )


def main():
    points = datasets.flights()
    for bandwidth in datasets.BANDWIDTHS["flights"].values():
        all_flights(points, bandwidth)

    few = points[:1000]
    warm = [timed(lambda: KernelDensity(bandwidth=0.4).fit(few).score_samples(few))[0] for _ in range(31)]
    print(f"fit and score_samples of 1,000 points, warm: {np.median(warm) * 1e3:.1f} ms (target 20 ms)")

    command = [sys.executable, "-m", "dmrhbe", "--help"]
    helps = [timed(lambda: subprocess.run(command, capture_output=True, check=True))[0] for _ in range(5)]
    print(f"dmrhbe --help: {np.median(helps):.3f} s (target 0.5 s)")


if __name__ == "__main__":
    main()
