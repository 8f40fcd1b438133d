"""NumPy's .npy and .npz files. Neither is ever unpickled, so reading one runs no code."""

from __future__ import annotations

import io
import math
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.containers import working_type
from dmrhbe.formats.limits import check_unpacked
from dmrhbe.formats.paths import Place, choose
from dmrhbe.stores.location import Location
from dmrhbe.stores.ranges import check_length

_HEAD_BYTES = 1 << 14  # NumPy allows a header 10,000


@dataclass(frozen=True)
class NpyReader:
    """Rows of a .npy file: mapped if it is local, and else read by byte range. It is small and picklable."""

    location: Location
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    offset: int

    @classmethod
    def of(cls, location: Location) -> NpyReader:
        if not location.exists():
            raise StoreError(f"{location} does not exist")
        reader = cls(location, *_header(location.read(0, _HEAD_BYTES), location))
        size, end = location.size(), reader.offset + math.prod(reader.shape) * reader.dtype.itemsize
        if size is not None and not reader.dtype.hasobject:
            if size < end:
                raise StoreError(f"{location} is truncated: it has {size:,} of {end:,} bytes")
            if size > end and location.read(end, end + 6) == np.lib.format.MAGIC_PREFIX:
                raise InputError(f"{location} holds several arrays, saved one after another: save them as one")
        return reader

    def __call__(self, start: int, stop: int) -> np.ndarray:
        with self.location.trying(f"read rows {start} to {stop - 1} of"):
            if self.location.is_local:
                order: Any = "F" if self.fortran else "C"
                mapped = np.memmap(self.location.url, self.dtype, "r", self.offset, self.shape, order)
                # A copy: a shard must not change, or fault, when the file is rewritten.
                return np.array(mapped[start:stop], order="C")
            count, width = self.shape[0], math.prod(self.shape[1:])
            if self.fortran:
                return np.column_stack([self._items(k * count + start, stop - start) for k in range(width)])
            return self._items(start * width, (stop - start) * width).reshape(-1, width)

    def _items(self, first: int, count: int) -> np.ndarray:
        start, length = self.offset + first * self.dtype.itemsize, count * self.dtype.itemsize
        content = self.location.read(start, start + length)
        check_length(len(content), length, self.location)
        return np.frombuffer(content, self.dtype)


def read_npz(place: Place, name: str) -> np.ndarray:
    """The whole array, in this process: a compressed member cannot be entered in the middle."""
    location = place.location
    if not location.exists():
        raise StoreError(f"{location} does not exist")
    with location.trying("read"), location.open() as file, zipfile.ZipFile(file) as archive:
        names = [each.removesuffix(".npy") for each in archive.namelist() if each.endswith(".npy")]
        if {"data", "format", "shape"} < {*names} and {"indptr", "row", "coords", "offsets"} & {*names}:
            raise InputError(f"{location} is a sparse matrix of SciPy's: save a dense one")
        member = choose(names, place, "array")
        with archive.open(f"{member}.npy") as content:
            shape, _, dtype, _ = _header(content.read(_HEAD_BYTES), location / member)
            nbytes = math.prod(shape) * working_type(dtype, f"{name} in {location}").itemsize
            check_unpacked(str(location / member), nbytes, "save it as .npy or Zarr, which workers read in pieces")
            content.seek(0)
            return np.lib.format.read_array(content, allow_pickle=False)


def _header(head: bytes, location: Location) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """The shape, whether the order is Fortran's, the type, and where the numbers start."""
    file, npy = io.BytesIO(head), np.lib.format
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        return *read_header(file), file.tell()
    except ValueError as error:
        raise InputError(f"{location} is not a .npy file: {error}") from error
