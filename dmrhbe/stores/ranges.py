"""Ranged reads, checked by their length: a server may ignore `Range` and send the whole file, or send too little."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

from zarr.abc.buffer import Buffer
from zarr.abc.store import ByteRequest, RangeByteRequest, SuffixByteRequest

from dmrhbe.errors import StoreError
from dmrhbe.stores.checked import CheckedStore

BUFFER_BYTES = 1 << 20  # One request asks for at least this many bytes.

Content = TypeVar("Content", bytes, Buffer)


def cut_to_range(content: Content, start: int, stop: int) -> Content:
    """Return the range. If the server sent more than was asked for, it sent the whole file."""
    return content[start:stop] if len(content) > stop - start else content


def check_length(found: int, wanted: int, name: object) -> None:
    if found != wanted:
        raise StoreError(
            f"cannot read {name}: asked for {wanted:,} bytes and got {found:,}; it is truncated or changed"
        )


class RangedFile(io.RawIOBase):
    """A remote file. Once a server has sent all of it, it is not asked again."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int, name: str) -> None:
        self._fetch, self._size, self._name = fetch, size, name
        self._position, self._whole = 0, b""

    @classmethod
    def buffered(cls, fetch: Callable[[int, int], bytes], size: int, name: str) -> BinaryIO:
        return io.BufferedReader(cls(fetch, size, name), BUFFER_BYTES)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(f"{self._name} is too short")
        self._position = position
        return position

    def readinto(self, target: Any) -> int:
        start, stop = self._position, min(self._position + len(target), self._size)
        if start >= stop:
            return 0
        content = self._whole or self._fetch(start, stop)
        if len(content) == self._size:
            self._whole, content = content, content[start:stop]
        check_length(len(content), stop - start, self._name)
        target[: stop - start], self._position = content, stop
        return stop - start


class RangeCheckedStore(CheckedStore):
    """A store that checks the ranged reads by which Zarr takes chunks from its own shards."""

    def checked(self, key: str, byte_range: ByteRequest | None, content: Buffer | None) -> Buffer | None:
        if content is not None and isinstance(byte_range, RangeByteRequest):
            content = cut_to_range(content, byte_range.start, byte_range.end)
            check_length(len(content), byte_range.end - byte_range.start, f"{self}/{key}")
        elif content is not None and isinstance(byte_range, SuffixByteRequest):
            content = content[-byte_range.suffix :]
            check_length(len(content), byte_range.suffix, f"{self}/{key}")
        return content
