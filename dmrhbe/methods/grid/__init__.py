"""The Gaussian sum in one to three columns: spread the points on a grid, convolve, and interpolate at the queries.

In the order that they are used: `splines` makes the filter and bounds its error, `bricks` finds where the points are,
`layout` chooses where a grid pays, and `field` does the three steps and says which queries are left to the tree.
`stencils` has its tiles.
"""

from __future__ import annotations

from dmrhbe.kernels import Gaussian, Kernel

MOST_COLUMNS = 3  # with a fourth, a point would touch 4,096 nodes
SMOOTH = 1e-3  # the loosest rtol worth taking: a looser one saves little, and would show as steps in a curve
WIDEST = 1e290  # bandwidth, at which the corners of all bricks are still finite


def obstacle(kernel: Kernel, d: int, vectors: bool) -> str | None:
    """Why a grid cannot serve this sum, if it cannot."""
    if d > MOST_COLUMNS:
        return f"serves one to three columns, and these points have {d}"
    if type(kernel) is not Gaussian:  # a subclass may have another profile
        return (
            f"serves only the Gaussian kernel, which is smooth and a product over columns, not {type(kernel).__name__}"
        )
    if kernel.bandwidths(d).max() > WIDEST:
        return f"serves bandwidths up to {WIDEST:g}"
    return "serves densities, not values or gradients" if vectors else None
