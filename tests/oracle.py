"""Kernel means the slow, obvious way: float64, one query at a time, from each kernel's formula and its parameters.

`own` names the row that each query leaves out of both sums, or -1 for none.
"""

import numpy as np
from scipy.special import expit, log_expit, logsumexp

# log w and its derivative, of the distance r in bandwidths.
RADIAL = {
    "Gaussian": lambda k, r: (-(r**2) / 2, -r),
    "Exponential": lambda k, r: (-r, -np.ones_like(r)),
    "StudentT": lambda k, r: (-k.power * np.log1p(r**2), -2 * k.power * r / (1 + r**2)),
    "Tophat": lambda k, r: inside(r, np.ones_like(r), 0),
    "Epanechnikov": lambda k, r: inside(r, 1 - r**2, -2 * r),
    "Linear": lambda k, r: inside(r, 1 - r, -1),
    "Cosine": lambda k, r: inside(r, np.cos(np.pi * r / 2), -np.pi / 2 * np.sin(np.pi * r / 2)),
}
# The same, of the inner product s.
INNER = {
    "ExpDot": lambda k, s: (k.scale * s, np.full_like(s, k.scale)),
    "Logistic": lambda k, s: (log_expit(k.scale * s), k.scale * expit(-k.scale * s)),
    "InversePolynomial": lambda k, s: (-k.degree * np.log(s + k.offset), -k.degree / (s + k.offset)),
    "LogConvex": lambda k, s: (k.phi(s.copy()) + 0 * s, (k.phi(s + 1e-5) - k.phi(s - 1e-5)) / 2e-5 + 0 * s),
}


def inside(r, height, slope):
    return np.where(r < 1, np.log(height), -np.inf), np.where(r < 1, slope / height, 0)


def terms(kernel, points, query):
    """For each point: log w, and the gradient of log w in the query as a factor times a direction."""
    name = type(kernel).__name__
    if name in INNER:
        return *INNER[name](kernel, points @ query), points
    widths = np.asarray(kernel.bandwidth)
    gaps = (query - points) / widths
    r = np.sqrt(np.square(gaps).sum(axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_w, slope = RADIAL[name](kernel, r)
        return log_w, np.where(r > 0, slope / r, 0), gaps / widths


def each_query(kernel, points, queries, weights, own):
    """`terms`, with each point's share of the weights added to log w."""
    points = np.asarray(points, np.float64)
    for i, query in enumerate(np.asarray(queries, np.float64)):
        shares = np.ones(len(points)) if weights is None else np.array(weights, np.float64)
        if own is not None and own[i] >= 0:
            shares[own[i]] = 0
        log_w, factor, direction = terms(kernel, points, query)
        with np.errstate(divide="ignore"):
            yield log_w + np.log(shares) - np.log(shares.sum()), factor, direction


def log_density(kernel, points, queries, weights=None, own=None):
    """log Z(y), where Z(y) = Σ aᵢ w(xᵢ, y) / Σ aᵢ."""
    return np.array([logsumexp(logs) for logs, _, _ in each_query(kernel, points, queries, weights, own)])


def density(kernel, points, queries, weights=None, own=None):
    return np.exp(log_density(kernel, points, queries, weights, own))


def with_norms(pairs):
    sums = [(shares @ vectors, shares @ np.linalg.norm(vectors, axis=1)) for shares, vectors in pairs]
    return np.array([total for total, _ in sums]), np.array([norms for _, norms in sums])


def value_mean(kernel, points, queries, values, weights=None, own=None):
    """Σ aᵢ w(xᵢ, y) vᵢ / Σ aᵢ as (m, k), and the same sum over the terms' norms, which the error is measured by."""
    values = np.asarray(values, np.float64).reshape(len(points), -1)
    return with_norms((np.exp(logs), values) for logs, _, _ in each_query(kernel, points, queries, weights, own))


def gradient(kernel, points, queries, weights=None, own=None):
    """∇Z(y) as (m, d), and the sum over the terms' norms. A point at the query itself adds nothing."""
    each = each_query(kernel, points, queries, weights, own)
    return with_norms((np.exp(logs), factor[:, None] * direction) for logs, factor, direction in each)
