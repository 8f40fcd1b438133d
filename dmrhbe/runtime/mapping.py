"""A file mapped into memory that needs no open file. Python's `mmap` keeps one, and macOS allows a process 256."""

from __future__ import annotations

import ctypes
import functools
import mmap
import os
import weakref
from typing import IO, Any

import numpy as np


class Mapping:
    """The first `size` bytes of a file, read-only. It lasts while any of its arrays does."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._size = size
        if os.name == "posix":
            self._address = _libc().mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
            if self._address == ctypes.c_void_p(-1).value:
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
            # At exit, other threads may still be reading it.
            weakref.finalize(self, _libc().munmap, self._address, size).atexit = False
        else:  # Windows has no small limit on open files.
            self._bytes = np.frombuffer(mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ), np.uint8)
            self._address = self._bytes.ctypes.data

    @property
    def __array_interface__(self) -> dict[str, Any]:
        return {"version": 3, "shape": (self._size,), "typestr": "|u1", "data": (self._address, True)}

    def array(self, like: np.ndarray, start: int) -> np.ndarray:
        """Of that array's shape and type, from this byte on."""
        return np.ndarray(like.shape, like.dtype, np.asarray(self), start)

    def release_pages(self) -> None:
        """They stop counting as this process's memory, and come back when they are read."""
        if os.name == "posix":
            _libc().madvise(self._address, self._size, mmap.MADV_DONTNEED)


def is_mapped(array: np.ndarray) -> bool:
    base: object = array
    while isinstance(base, np.ndarray):
        base = base.base
    return isinstance(base, Mapping)


@functools.cache
def _libc() -> ctypes.CDLL:
    libc, region = ctypes.CDLL(None, use_errno=True), (ctypes.c_void_p, ctypes.c_size_t)
    libc.mmap.argtypes = [*region, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
    libc.mmap.restype, libc.munmap.argtypes, libc.madvise.argtypes = ctypes.c_void_p, region, [*region, ctypes.c_int]
    return libc
