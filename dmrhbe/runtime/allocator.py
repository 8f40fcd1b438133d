"""How much freed memory glibc's allocator keeps on a worker."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import sys

import dask

from dmrhbe.runtime.runner import this_worker

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h
NANNY_DEFAULT = "65536"
ROOMY = 2e9  # bytes a thread, from which a worker spends memory on speed


@functools.cache
def keep_small_arrays() -> None:
    """Let this worker reuse freed arrays of up to 16 MB, and keep up to 64 MB for that.

    Under the nanny's default every array over 128 kB is mapped afresh, and its page faults cost about a microsecond a
    query. Larger arrays still go straight back to the system. Any other setting is the user's, and stands.
    A small worker keeps the default too: the gaps between reused arrays come to some 200 MB.
    """
    default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == NANNY_DEFAULT and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if default and _may_tune() and _thread_memory() >= ROOMY:
        with contextlib.suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, 16 << 20)
            mallopt(M_TRIM_THRESHOLD, 64 << 20)


def release_freed() -> None:
    """Give the gaps between a worker's small arrays back to the system, before large ones come that cannot use them."""
    if _may_tune() and this_worker():
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)


def _may_tune() -> bool:
    return sys.platform == "linux" and bool(dask.config.get("dmrhbe.tune-allocator", True))


def _thread_memory() -> float:
    if worker := this_worker():
        return float(worker.memory_manager.memory_limit or math.inf) / int(worker.state.nthreads)
    return math.inf
