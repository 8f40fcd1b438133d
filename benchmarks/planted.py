"""The planted instance: a few near neighbours, hidden among uniform points on the sphere, hold most of each sum."""

import math

import numpy as np
from datasets import unit

from dmrhbe import kernels

DIMENSIONS = 64
COSINES = (0.99, 0.8)


def around(centres, cosine, rng):
    """For each unit row, a random unit vector at this cosine to it."""
    noise = rng.standard_normal(centres.shape)
    noise = unit(noise - centres * np.einsum("ij,ij->i", noise, centres)[:, None])
    return cosine * centres + math.sqrt(1 - cosine**2) * noise


def planted(density, n=200_000, sites=64, queries=1000, seed=0):
    """(points, queries, kernel). The queries lie close to `sites` unit vectors; without `queries`, one at each.

    The n uniform points give a site about `density`, and so does each of its two shells of planted points.
    """
    rng, steepness = np.random.default_rng(seed), math.log(1 / density) + 0.7
    centres = unit(rng.standard_normal((sites, DIMENSIONS)))
    parts = [unit(rng.standard_normal((n, DIMENSIONS), dtype=np.float32))]
    for cosine in COSINES:
        count = round(n * density * math.exp(steepness * (1 - cosine)))
        parts.append(around(np.repeat(centres, count, axis=0), cosine, rng))
    points = rng.permutation(np.concatenate(parts, dtype=np.float32))
    near = around(centres[rng.integers(sites, size=queries)] if queries else centres, 0.999, rng)
    return points, near.astype(np.float32), kernels.Gaussian(steepness**-0.5)
