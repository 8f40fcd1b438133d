"""Undo a side effect of how Dask's nanny sets up glibc's allocator."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import os
import sys

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h
NANNY_DEFAULT = "65536"


@functools.cache
def keep_small_arrays() -> None:
    """Let this worker reuse freed arrays of up to 16 MB, and keep up to 64 MB for that.

    Under the nanny's default every array over 128 kB is mapped afresh, and its page faults cost about a microsecond a
    query. Larger arrays still go straight back to the system. Any other setting is the user's, and stands.
    """
    default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == NANNY_DEFAULT and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if default and sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, 16 << 20)
            mallopt(M_TRIM_THRESHOLD, 64 << 20)
