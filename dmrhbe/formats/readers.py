"""Row ranges of stored arrays. A reader is small and picklable, and opens its file where it is called."""

from __future__ import annotations

import io
import itertools
import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.core.sync import collect_aiterator
from zarr.storage import LocalStore, StorePath

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.arrays import StoredArray
from dmrhbe.stores.location import Location


@dataclass(frozen=True)
class ZarrReader:
    """A user's Zarr array, of any version, chunking and codecs."""

    array: zarr.Array
    location: Location

    @classmethod
    def of(cls, array: zarr.Array) -> ZarrReader:
        if not isinstance(array.store, LocalStore):
            return cls(array, Location(str(array.store_path)))
        # Opened by a relative path, an array would read as zeros in another working directory.
        location = Location.of(os.path.join(array.store.root, array.path))
        with location.trying("open"):
            return cls(zarr.open_array(location.zarr_store(), mode="r"), location)

    def __call__(self, start: int, stop: int) -> np.ndarray:
        # A worker that does not share the client's disk would otherwise see only absent chunks.
        if isinstance(self.array.store, LocalStore) and not self.location.exists():
            raise StoreError(f"cannot read {self.location}: it is missing here; all workers must see this path")
        with self.location.trying(f"read rows {start} to {stop - 1} of"):
            return np.asarray(self.array[start:stop])

    def warn_of_absent_chunks(self) -> None:
        """Zarr omits a chunk that holds only the fill value, so an absent one may be honest, or lost."""
        array = self.array
        if not array.store.supports_listing:
            return
        prefix = f"{array.path}/" if array.path else ""
        with self.location.trying("list"):
            present = {key.removeprefix(prefix) for key in collect_aiterator(array.store.list_prefix(prefix))}
        grid = [
            range(math.ceil(size / step)) for size, step in zip(array.shape, array.shards or array.chunks, strict=True)
        ]
        absent = [key for key in map(array.metadata.encode_chunk_key, itertools.product(*grid)) if key not in present]
        if absent:
            names = ", ".join(absent[:3]) + (f" and {len(absent) - 3} more" if len(absent) > 3 else "")
            warnings.warn(
                f"{self.location} has no chunk {names}; those values read as the fill value, {array.fill_value}",
                stacklevel=2,
            )


def open_zarr(location: Location) -> zarr.Array:
    """The array at this place, or the only array of the group there."""
    with location.trying("open"):
        try:
            node = zarr.open(StorePath(location.zarr_store()), mode="r")
        except FileNotFoundError:
            if not location.exists():
                raise StoreError(f"{location} does not exist") from None
            raise StoreError(f"{location} is not a Zarr store, a .npy file or a table") from None
        if isinstance(node, zarr.Array):
            return node
        arrays = {name: item for name, item in node.members(max_depth=None) if isinstance(item, zarr.Array)}
    if not arrays:
        raise InputError(f"{location} is a Zarr group with no array in it")
    if len(arrays) > 1:
        names = sorted(arrays)
        raise InputError(f"{location} holds the arrays {', '.join(names[:8])}: name one, as in {location / names[0]}")
    return next(iter(arrays.values()))


@dataclass(frozen=True)
class NpyReader:
    """A .npy file: mapped if it is local, and else read by byte range."""

    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    fortran: bool
    offset: int

    @classmethod
    def of(cls, location: Location) -> NpyReader:
        if not location.exists():
            raise StoreError(f"{location} does not exist")
        head = io.BytesIO(location.read(0, 1 << 14))
        npy = np.lib.format
        try:
            read_header = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
            shape, fortran, dtype = read_header(head)
        except ValueError as error:
            raise InputError(f"{location} is not a .npy file: {error}") from error
        return cls(location, shape, dtype, fortran, head.tell())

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
        start = self.offset + first * self.dtype.itemsize
        return np.frombuffer(self.location.read(start, start + count * self.dtype.itemsize), self.dtype, count)


def read_spans(spans: list[tuple[StoredArray, int, int]]) -> np.ndarray:
    """Row ranges of our own arrays, one after another."""
    blocks = [array.read(start, stop) for array, start, stop in spans]
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
