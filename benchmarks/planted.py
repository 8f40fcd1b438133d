"""The planted instance: a few near neighbours, hidden among uniform points on the sphere, hold most of each sum."""

import math

import numpy as np

from dmrhbe import kernels

DIMENSIONS = 64
COSINES = (0.99, 0.8)


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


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


def near_copies(n=400_000, d=64, cosine=0.95, copies=16, stacked=False):
    """Unit vectors in groups, each at about `cosine` to its group's random direction.

    Without `copies`, the groups' sizes vary, from 1 to thousands. With `stacked`, all but a tenth are exact copies.
    """
    rng = np.random.default_rng(3)
    sizes = np.full(n, copies) if copies else np.minimum(rng.zipf(2.0, n), 2000)
    groups = np.searchsorted(np.cumsum(sizes), np.arange(n), side="right")
    directions = unit(rng.standard_normal((groups[-1] + 1, d), np.float32))
    noise = math.sqrt(1 - cosine**2) * unit(rng.standard_normal((n, d), np.float32))
    if stacked:
        noise[rng.random(n) > 0.1] = 0
    return rng.permutation(unit(cosine * directions[groups] + noise))
