"""A read-only view of a Zarr store, in which every read is checked."""

from __future__ import annotations

import asyncio
from abc import abstractmethod
from collections.abc import AsyncIterator, Iterable

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store


class CheckedStore(Store):
    """A store that passes every read through `checked`.

    Zarr's `WrapperStore` would pass each new way to read, such as `get_ranges`, straight to the inner store. A plain
    `Store` builds them all on `get`.
    """

    supports_writes = supports_deletes = False

    def __init__(self, inner: Store) -> None:
        super().__init__(read_only=True)
        self.inner = inner

    @abstractmethod
    def checked(self, key: str, byte_range: ByteRequest | None, content: Buffer | None) -> Buffer | None:
        """Return what the reader gets, given what the inner store returned."""

    async def get(self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None) -> Buffer | None:
        return self.checked(key, byte_range, await self.inner.get(key, prototype, byte_range))

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, byte_range) for key, byte_range in key_ranges))

    async def exists(self, key: str) -> bool:
        return await self.inner.exists(key)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    @property
    def supports_listing(self) -> bool:
        return self.inner.supports_listing

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self.inner.list_dir(prefix)

    def list(self) -> AsyncIterator[str]:
        return self.inner.list()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and type(self) is type(other) and self.inner == other.inner

    def __str__(self) -> str:
        return str(self.inner)
