"""Arrays for the tiles to work in."""

from __future__ import annotations

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

LINE = 64  # bytes
KEPT = 1 << 25  # bytes of the largest workspace that a thread holds on to

_kept = threading.local()


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE, np.uint8)
    return raw[-raw.ctypes.data % LINE :][:size].view(dtype).reshape(shape)


def workspace(name: str, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An aligned array of any contents, valid until this thread asks for the same name again.

    Dask's workers hand freed memory straight back to the system, so a new array would fault on every page.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > KEPT:
        return aligned(shape, dtype)
    room = getattr(_kept, name, None)
    if room is None or len(room) < size:
        room = aligned((min(2 * size, KEPT),), np.uint8)
        setattr(_kept, name, room)
    return room[:size].view(dtype).reshape(shape)
