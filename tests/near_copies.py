"""Data whose sums lie in a few near neighbours."""

import numpy as np

from dmrhbe import kernels

KERNELS = [
    kernels.Gaussian(0.4),
    kernels.Exponential(0.17),
    kernels.StudentT(0.4, 3),
    kernels.ExpDot(5),
    kernels.Logistic(-4),
    kernels.InversePolynomial(2.2, 6),
    kernels.LogConvex(lambda s: 6 * s * s),
]


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def scattered(n, m, d=12, neighbours=12, spread=0.15, seed=0):
    """(points, queries). Points lie near the unit sphere, with a few close to each query and to its opposite."""
    rng = np.random.default_rng(seed)
    queries = unit(rng.standard_normal((m, d)))
    close = np.repeat(np.r_[queries, -queries], neighbours, axis=0)
    close = unit(close + rng.uniform(0, 0.6, (len(close), 1)) * unit(rng.standard_normal(close.shape)))
    points = np.r_[close, unit(rng.standard_normal((n - len(close), d)))]
    return rng.permutation(points * rng.uniform(1 - spread, 1 + spread, (n, 1))), queries


def copies(n, d=48, each=8, noise=0.25):
    """Random directions, `each` times over with noise, as float32."""
    rng = np.random.default_rng(0)
    originals = unit(rng.standard_normal((n // each, d)))[rng.permutation(n) % (n // each)]
    return unit(originals + noise * unit(rng.standard_normal((n, d)))).astype(np.float32)
