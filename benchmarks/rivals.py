"""The peers. Each is a generator of (setting, estimate), where estimate(queries) gives the Gaussian kernel mean.

Points come shuffled and scaled to the bandwidth H, at which the kernel integrates to 1. The work that a generator does
before its first setting is its set-up.
"""

import itertools
import math
import os

import numpy as np

H = 1 / math.sqrt(2 * math.pi)
FLOOR = 1e-5  # a density below this need only be known as well as one at it
TILE = 512


def _blas_sums(points):
    """sums(queries, count) over the first `count` points: a float32 product with the norms as extra columns."""

    def extended(rows, order):
        rows = rows / np.float32(H)
        return np.column_stack([rows, *[-0.5 * np.square(rows).sum(axis=1), np.ones(len(rows), np.float32)][::order]])

    x, ones = extended(points, 1), np.ones(TILE, np.float32)

    def sums(queries, count):
        y, total = extended(queries, -1), np.zeros(len(queries))
        for first, start in itertools.product(range(0, len(y), TILE), range(0, count, TILE)):
            logs = y[first : first + TILE] @ x[start : min(start + TILE, count)].T
            np.clip(logs, -60, 0, out=logs)  # denormals would slow it
            total[first : first + TILE] += np.exp(logs, out=logs) @ ones[: logs.shape[1]]
        return total

    return sums


def blas(points):
    sums = _blas_sums(points)
    yield "exact", lambda queries: sums(queries, len(points)) / len(points)


def uniform(points):
    sums = _blas_sums(points)
    for count in np.ceil(np.geomspace(len(points) / 256, len(points) / 2, 15)).astype(int):
        yield f"{count:,} points", lambda queries, count=count: sums(queries, count) / count


def neighbours(points):
    """The idea of DEANN, in our own code: approximate nearest neighbours exactly, and a uniform sample of the rest."""
    import faiss

    n, d = points.shape
    index = faiss.IndexIVFFlat(faiss.IndexFlatL2(d), d, int(math.sqrt(n)))
    index.cp.niter, index.cp.max_points_per_centroid, index.cp.min_points_per_centroid = 10, 64, 1
    index.train(points)
    index.add(points)
    sums = _blas_sums(points)

    def estimate(queries, probes, k, count):
        index.nprobe = probes
        squares, rows = index.search(queries, k)
        found = rows >= 0
        near = np.exp(np.minimum(squares, 20) * np.float32(-0.5 / H**2)) * found
        twice = found & (rows < count)
        sampled = np.maximum(count - twice.sum(axis=1), 1)
        rest = np.maximum(sums(queries, count) - (near * twice).sum(axis=1), 0) / sampled
        return (near.sum(axis=1) + rest * (n - found.sum(axis=1))) / n

    for probes, k in ((1, 100), (1, 300), (2, 300), (2, 1000), (4, 300), (4, 1000), (8, 1000), (8, 3000), (16, 3000)):
        for count in (n // share for share in (512, 128, 64, 32, 16, 8)):
            setting = f"{k:,} neighbours from {probes} lists, {count:,} points"
            yield setting, lambda queries, knobs=(probes, k, count): estimate(queries, *knobs)


def keops(points):
    # Its default build is not vectorised for this CPU, and its cache does not know the flags.
    os.environ["CXXFLAGS"] = "-march=native -fassociative-math -fno-signed-zeros -fno-trapping-math -fno-math-errno"
    os.environ["KEOPS_CACHE_FOLDER"] = os.path.expanduser("~/.cache/keops-native")
    os.environ["KEOPS_VERBOSE"] = os.environ["PYKEOPS_VERBOSE"] = "0"
    from pykeops.numpy import LazyTensor

    x = LazyTensor(points[None] / np.float32(H * math.sqrt(2)))

    def estimate(queries):
        y = LazyTensor(queries[:, None] / np.float32(H * math.sqrt(2)))
        return (-x.sqdist(y)).exp().sum(axis=1, backend="CPU")[:, 0] / len(points)

    yield "exact", estimate


def scipy_kde(points):
    from scipy.stats import gaussian_kde

    class Isotropic(gaussian_kde):
        def _compute_covariance(self):
            self.cho_cov = H * np.eye(self.d)
            self.covariance = self.cho_cov**2

    model = Isotropic(points.T.astype(np.float64))
    yield "exact", lambda queries: model(queries.T.astype(np.float64))


def scikit_learn(points, **tree):
    from sklearn.neighbors import KernelDensity

    model = KernelDensity(bandwidth=H, **tree).fit(points)

    def estimate(queries, rtol):
        return np.exp(model.set_params(rtol=rtol, atol=rtol * FLOOR / 2).score_samples(queries))

    for rtol in (0.13, 0.18, 0.4):  # its bound is cautious, so looser settings may be accurate enough
        yield f"rtol {rtol}", lambda queries, rtol=rtol: estimate(queries, rtol)


def mlpack_kde(points, **tree):
    import mlpack

    options = {"bandwidth": H, **tree}
    reference = points.astype(np.float64)  # the model points into it, and does not keep it alive
    model = mlpack.kde(reference=reference, query=points[:1].astype(np.float64), **options)

    def estimate(queries, error):
        asked = {"query": queries.astype(np.float64), "rel_error": error, "abs_error": error * FLOOR / 2}
        return mlpack.kde(input_model=model["output_model"], **asked, **options)["predictions"]

    for error in (0.065, 0.09, 0.2, 0.4, 0.7):  # in few columns its bound is cautious too
        yield f"rel_error {error}", lambda queries, error=error: estimate(queries, error)


def fft_density(points, bandwidth, nodes):
    """KDEpy's density on a grid with so many nodes a side, as a function that interpolates it linearly."""
    from KDEpy import FFTKDE
    from scipy.ndimage import map_coordinates  # quicker than RegularGridInterpolator

    grid, values = FFTKDE(bw=bandwidth).fit(points).evaluate(nodes)
    low, steps, values = grid[0], (grid[-1] - grid[0]) / (nodes - 1), values.reshape([nodes] * points.shape[1])
    return lambda queries: map_coordinates(values, ((queries - low) / steps).T, order=1)


def kdepy(points):
    for nodes in (128, 181, 256, 362, 512, 724, 1024):
        yield f"{nodes}² nodes", lambda queries, nodes=nodes: fft_density(points, H, nodes)(queries)


def _grid(**choices):
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


SLOW = (keops, scipy_kde, scikit_learn, mlpack_kde)  # timed on part of the probes
ON_A_GRID = (kdepy,)  # timed in full, and only in two columns

# Each peer, with the variants from which a trial on part of the points picks one.
PEERS = {
    "blocked BLAS": (blas, [{}]),
    "uniform sampling": (uniform, [{}]),
    "faiss + uniform": (neighbours, [{}]),
    "KeOps": (keops, [{}]),
    "SciPy": (scipy_kde, [{}]),
    "scikit-learn": (
        scikit_learn,
        _grid(algorithm=["kd_tree", "ball_tree"], leaf_size=[40, 400], breadth_first=[True, False]),
    ),
    # Its ball tree crashes on the patches.
    "mlpack": (mlpack_kde, _grid(algorithm=["dual-tree", "single-tree"], monte_carlo=[False, True])),
    "KDEpy": (kdepy, [{}]),
}
