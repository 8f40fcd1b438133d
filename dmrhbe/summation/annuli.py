"""Split points by norm, so that within one annulus a kernel depends on little but the angle."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

MIN_RADIUS_RATIO = 1.15  # An annulus has at least this ratio of radii. Narrower ones cost more than they save.
MIN_NORM_SHARE = 1e-7  # Norms under this share of the largest count as zero, and share one annulus.


def annulus_edges(norms: ArrayLike, most: int) -> NDArray[np.float64]:
    """Return the ascending radii that separate these norms into at most `most` annuli, none of them empty.

    There is one edge fewer than there are annuli. All annuli have the least ratio of radii that `most` allows, and none
    covers a gap in the norms.
    """
    radii = np.asarray(norms, dtype=np.float64)
    if radii.size == 0 or most < 2 or radii.max() <= 0:
        return np.empty(0)
    logs = np.log(np.unique(np.maximum(radii / radii.max(), MIN_NORM_SHARE)))
    narrow, wide = np.log(MIN_RADIUS_RATIO), -np.log(MIN_NORM_SHARE) + 1
    starts = _cover(logs, narrow, most)
    if starts is None:
        for _ in range(30):
            middle = (narrow + wide) / 2
            narrow, wide = (middle, wide) if _cover(logs, middle, most) is None else (narrow, middle)
        starts = _cover(logs, wide, most)
    first = np.array(starts, dtype=np.intp)
    return radii.max() * np.exp((logs[first - 1] + logs[first]) / 2)


def annulus_of(norms: ArrayLike, edges: NDArray[np.float64]) -> NDArray[np.intp]:
    """Return the annulus of each norm, from 0 for the innermost to `len(edges)`."""
    return np.searchsorted(edges, np.asarray(norms, dtype=np.float64), side="right")


def _cover(logs: NDArray[np.float64], width: float, most: int) -> list[int] | None:
    """Return where each annulus but the innermost starts in the sorted `logs`, or None if `most` are too few."""
    starts: list[int] = []
    stop = len(logs)
    while (stop := int(np.searchsorted(logs, logs[stop - 1] - width))) > 0:
        starts.append(stop)
        if len(starts) == most:
            return None
    return starts[::-1]
