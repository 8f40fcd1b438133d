"""Arrays in our own stores: Zarr v3, cut by rows, uncompressed, each chunk followed by its CRC-32C.

Any Zarr reader opens them. We move the chunks ourselves, because Zarr reads an absent chunk as the
fill value, does not say which chunk failed its checksum, and copies each chunk on the way.
"""

from __future__ import annotations

import hashlib
import math
import re
from dataclasses import dataclass, replace
from typing import Any

import google_crc32c
import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.abc.store import ByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.codecs import Crc32cCodec
from zarr.storage import StorePath

from dmrhbe.errors import StoreError
from dmrhbe.stores.changes import Guard
from dmrhbe.stores.checked import CheckedStore
from dmrhbe.stores.location import Location

CHUNK_BYTES = 8 << 20  # A chunk of this size is worth a request's latency, and takes little of a worker's memory.


def checksum(content: bytes | memoryview | np.ndarray) -> int:
    return int(google_crc32c.value(np.frombuffer(content, np.uint8)))


def digest(*arrays: np.ndarray | None) -> str:
    """Identify arrays by shape, type and content, to tell one job's inputs from another's."""
    state = hashlib.sha256()
    for array in arrays:
        state.update(repr(None if array is None else (array.shape, array.dtype.str)).encode())
        if array is not None:
            state.update(_bytes(np.ascontiguousarray(array)).data)
    return state.hexdigest()[:32]


def even_rows(count: int, row_bytes: int, limit: int) -> int:
    """Return a number of rows for each chunk that keeps it near `limit` bytes, and the last one nearly full."""
    chunks = max(1, math.ceil(count * row_bytes / limit))
    return max(1, math.ceil(count / chunks))


def remove_array(folder: Location, guard: Guard | None = None) -> None:
    """Remove the metadata and chunks of an array that we wrote. Whatever else lies in its folder stays."""
    if "c" in folder.children("directory"):  # The command's outputs have Zarr's usual keys, in a folder.
        (folder / "c").clear(lambda file: file.name.isdecimal(), guard)
    folder.clear(lambda file: re.fullmatch(r"zarr\.json|c(\.\d+)+", file.name), guard)


@dataclass(frozen=True)
class StoredArray:
    """Where an array lies and how it is cut. With `checksums`, a sound chunk in the wrong place is caught too."""

    location: Location
    shape: tuple[int, ...]
    dtype: str
    chunk_rows: int
    checksums: tuple[int, ...] = ()
    dimensions: tuple[str, ...] | None = None  # xarray needs a name for each axis.

    @classmethod
    def write(cls, location: Location, array: np.ndarray) -> StoredArray:
        rows = even_rows(len(array), array[:1].nbytes, CHUNK_BYTES)
        stored = cls(location, array.shape, array.dtype.name, rows)
        sums = tuple(stored.write_chunk(k, array[k * rows : (k + 1) * rows]) for k in range(stored.chunk_count))
        stored.write_metadata()
        return replace(stored, checksums=sums)

    @classmethod
    def from_json(cls, location: Location, entry: dict[str, Any]) -> StoredArray:
        return cls(location, tuple(entry["shape"]), entry["dtype"], entry["chunk_rows"], tuple(entry["checksums"]))

    def to_json(self) -> dict[str, Any]:
        return {"shape": self.shape, "dtype": self.dtype, "chunk_rows": self.chunk_rows, "checksums": self.checksums}

    @property
    def chunk_count(self) -> int:
        return math.ceil(self.shape[0] / self.chunk_rows) if math.prod(self.shape) else 0

    def chunk(self, number: int) -> Location:
        return self.location / (f"c.{number}" + ".0" * (len(self.shape) - 1))

    def write_chunk(self, number: int, rows: np.ndarray, guard: Guard | None = None) -> int:
        body = np.ascontiguousarray(rows, self._little_endian)
        padding = np.full((self.chunk_rows - len(body), *self.shape[1:]), self._fill, body.dtype)
        total = int(google_crc32c.extend(checksum(_bytes(body)), _bytes(padding)))
        pieces = _bytes(body).data, _bytes(padding).data, total.to_bytes(4, "little")
        self.chunk(number).write(*pieces, guard=guard, likely_new=True)
        return total

    def write_metadata(self, guard: Guard | None = None) -> None:
        """Make the array visible to Zarr. It comes after the chunks, so no reader sees half an array."""
        (self.location / "zarr.json").write(self.metadata_text(), guard=guard, likely_new=True)

    def metadata_text(self) -> bytes:
        return bytes(self._metadata().to_buffer_dict(default_buffer_prototype())["zarr.json"].to_bytes())

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        stop = self.shape[0] if stop is None else stop
        first, last = start // self.chunk_rows, min(self.chunk_count, math.ceil(stop / self.chunk_rows))
        skipped = first * self.chunk_rows
        rows = np.empty((max(stop - skipped, (last - first) * self.chunk_rows), *self.shape[1:]), self._little_endian)
        for number in range(first, last):
            body = _bytes(rows[(number - first) * self.chunk_rows :][: self.chunk_rows])
            self.verify(number, body, self.chunk(number).read_into(body.data))
        return rows[start - skipped : stop - skipped]

    def verify(self, number: int, body: np.ndarray, trailer: bytes) -> None:
        total = checksum(body)
        if trailer != total.to_bytes(4, "little"):
            raise StoreError(f"{self.chunk(number)} is damaged: its checksum does not match")
        if self.checksums and total != self.checksums[number]:
            raise StoreError(
                f"{self.chunk(number)} is damaged or was replaced: it is not the chunk that was written here"
            )

    def as_zarr(self) -> zarr.Array:
        """Return a read-only Zarr array that raises StoreError at a missing or damaged chunk."""
        return zarr.Array(zarr.AsyncArray(self._metadata(), StorePath(_VerifiedChunks(self))))

    def _metadata(self) -> Any:
        return zarr.create_array(
            {},
            shape=self.shape,
            chunks=(self.chunk_rows, *(max(1, size) for size in self.shape[1:])),
            dtype=self.dtype,
            fill_value=self._fill,
            compressors=Crc32cCodec(),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=self.dimensions,
            zarr_format=3,
        ).metadata

    @property
    def _little_endian(self) -> np.dtype:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def _fill(self) -> Any:
        return np.dtype(self.dtype).type(np.nan if np.dtype(self.dtype).kind == "f" else 0)


class _VerifiedChunks(CheckedStore):
    def __init__(self, array: StoredArray) -> None:
        super().__init__(array.location.zarr_store())
        self._array = array

    def checked(self, key: str, byte_range: ByteRequest | None, content: Buffer | None) -> Buffer | None:
        if key.startswith("c.") and byte_range is None:
            if content is None:
                raise StoreError(f"cannot read {self._array.location / key}: it is missing")
            raw = content.as_numpy_array()
            self._array.verify(int(key.split(".")[1]), raw[:-4], raw[-4:].tobytes())
        return content


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)
