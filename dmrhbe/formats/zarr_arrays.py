"""A user's Zarr array, of any version, chunking and codecs, in a folder or a zip archive. It is only ever read."""

from __future__ import annotations

import itertools
import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from dmrhbe.errors import InputError, StoreError
from dmrhbe.formats.limits import SUSPECT_RATIO, check_unpacked
from dmrhbe.formats.packing import Packing
from dmrhbe.formats.paths import ZARR_METADATA, Place, choose
from dmrhbe.stores.location import REQUESTS, Location
from dmrhbe.stores.ranges import RangeCheckedStore

ASKED_CHUNKS = 1000  # at most, evenly spread, of a store that cannot list them

Opener = Callable[[], AbstractContextManager[zarr.Array]]


@dataclass(frozen=True)
class ZarrReader:
    """Rows of the array. If it is `portable`, it is small and picklable, and opens its store where it is called."""

    opener: Opener
    location: Location
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_rows: int
    packing: Packing | None
    portable: bool
    witnessed: bool  # whether the store showed the array's metadata where it was opened

    @classmethod
    def of(cls, array: zarr.Array, address: Location | None = None) -> ZarrReader:
        """Messages give the `address`, where the array was opened by one."""
        store = _innermost(array.store)
        if isinstance(store, LocalStore):
            # Opened by a relative path, an array would read as zeros in another working directory.
            location = Location.of(os.path.join(store.root, array.path))
            with location.trying("open"):
                return cls._checked(partial(_as_it_is, zarr.open_array(location.zarr_store(), mode="r")), location)
        # Once closed, a ZipStore that wrote would empty its file at the next read.
        if isinstance(store, ZipStore) and (is_portable(array) or not store._is_open):
            return cls._zipped(Location.of(store.path), array.path)
        path = StorePath(RangeCheckedStore(array.store), array.path)
        location = address or Location(str(array.store_path))
        with location.trying("open"):
            # A group's consolidated metadata goes stale when an array grows, so the array's own comes first.
            metadata = _reopened(array).metadata if _has_metadata(array) else array.metadata
        checked: Any = zarr.Array(zarr.AsyncArray(cast(Any, metadata), path))
        return cls._checked(partial(_as_it_is, checked), location, is_portable(array))

    @classmethod
    def at(cls, place: Place) -> ZarrReader:
        """The array at this place, or the only array of the group there."""
        location = place.location
        if place.format == "zarr.zip":
            return cls._zipped(location, _path_in_archive(place))
        with location.trying("open"):
            try:
                node = zarr.open(StorePath(location.zarr_store()), mode="r")
            except FileNotFoundError:
                if not location.exists():
                    raise StoreError(f"{location} does not exist") from None
                raise StoreError(
                    f"{location} is not a Zarr store, a folder of Parquet files or a regular file"
                ) from None
            array = only_array(node, place)
            return cls.of(array, location / array.path if array.path else location)

    def with_gaps(self) -> ZarrReader:
        """A reader that gives NaN for the values that the array's attributes mark as missing."""
        if self.packing is None:
            return self
        packing = replace(self.packing, gaps=True)
        return replace(self, packing=packing, dtype=packing.dtype)

    def __call__(self, start: int, stop: int) -> np.ndarray:
        with self.location.trying(f"read rows {start} to {stop - 1} of"), self.opener() as array:
            # A worker that does not share the client's disk would otherwise see only absent chunks.
            if self.witnessed and not _has_metadata(array):
                raise StoreError(f"cannot read {self.location}: it is missing here; all workers must see this path")
            block = np.asarray(array[start:stop])
        return self.packing.unpacked(block, start) if self.packing else block

    @classmethod
    def _zipped(cls, archive: Location, path: str) -> ZarrReader:
        opener, advice = partial(_in_archive, archive, path), "unpack it, and read the folder"
        with archive.trying("open"), archive.open() as file, zipfile.ZipFile(file) as members:
            largest = max(members.infolist(), key=lambda member: member.file_size)
            check_unpacked(f"{archive}: its file {largest.filename}", largest.file_size, advice)
            packed = sum(member.compress_size for member in members.infolist())
            with opener() as array:
                check_unpacked(f"a chunk of {archive}", math.prod(array.chunks) * array.dtype.itemsize, advice)
                if array.nbytes > SUSPECT_RATIO * packed:
                    check_unpacked(str(archive), array.nbytes, advice)
        return cls._checked(opener, archive / path if path else archive)

    @classmethod
    def _checked(cls, opener: Opener, location: Location, portable: bool = True) -> ZarrReader:
        with location.trying("open"), opener() as array:
            attributes = dict(array.attrs)
            if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
                attributes.setdefault("_FillValue", array.fill_value)  # as xarray has it
            packing = Packing.of(attributes, array.dtype, str(location))
            if array.ndim in (1, 2) and array.dtype.kind in "biuf":
                _warn_of_absent_chunks(array, location)
            dtype = packing.dtype if packing else array.dtype
            return cls(
                opener, location, array.shape, dtype, (*array.chunks, 1)[0], packing, portable, _has_metadata(array)
            )


def only_array(node: zarr.Array | zarr.Group, place: Place) -> zarr.Array:
    if isinstance(node, zarr.Array):
        return node
    arrays = {}
    if node.metadata.consolidated_metadata is not None:
        # It may list arrays that are gone and lack new ones, so it serves only where the store cannot be listed.
        with suppress(StoreError), place.location.trying("list"):
            own = zarr.AsyncGroup.open(node.store_path, node.metadata.zarr_format, use_consolidated=False)
            arrays = _arrays(zarr.Group(sync(own)))
    arrays = arrays or _arrays(node)
    return arrays[choose(sorted(arrays), place, "array")]


def is_portable(array: zarr.Array) -> bool:
    """Whether a pickle of the array is small and harmless."""
    return not (isinstance(_innermost(array.store), MemoryStore) or writes_a_zip(array))


def writes_a_zip(array: zarr.Array) -> bool:
    """Such a store opens its file for writing again wherever it is unpickled."""
    store = _innermost(array.store)
    return isinstance(store, ZipStore) and store._zmode != "r"


def _arrays(group: zarr.Group) -> dict[str, zarr.Array]:
    return {name: item for name, item in group.members(max_depth=None) if isinstance(item, zarr.Array)}


def _reopened(array: zarr.Array) -> Any:
    return sync(zarr.AsyncArray.open(array.store_path, array.metadata.zarr_format))


def _innermost(store: Store) -> Store:
    return _innermost(store._store) if isinstance(store, WrapperStore) else store


@contextmanager
def _as_it_is(array: zarr.Array) -> Iterator[zarr.Array]:
    yield array


def _has_metadata(array: zarr.Array) -> bool:
    return sync((array.store_path / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")).exists())


@contextmanager
def _zip_store(archive: Location) -> Iterator[ZipStore]:
    with archive.open() as file:
        store = ZipStore(archive.name, mode="r")
        store.path = file  # type: ignore[assignment]  # it goes to zipfile, which takes a remote file as well
        yield store


@contextmanager
def _in_archive(archive: Location, path: str) -> Iterator[zarr.Array]:
    with _zip_store(archive) as store:
        yield zarr.open_array(store, path=path, mode="r")


def _path_in_archive(place: Place) -> str:
    """The store is the archive's root, or the one folder that was zipped."""
    archive = place.location
    if not archive.exists():
        raise StoreError(f"{archive} does not exist")
    with archive.trying("open"), archive.open() as file, zipfile.ZipFile(file) as members:
        nodes = [each for each in members.infolist() if os.path.basename(each.filename) in (*ZARR_METADATA, ".zattrs")]
        check_unpacked(f"the metadata of {archive}", sum(each.file_size for each in nodes), "it is damaged", 256 << 20)
    if not nodes:
        raise InputError(f"{archive} holds no Zarr store: unpack it, or end its name in plain .zip if it holds a table")
    root = os.path.commonpath([os.path.dirname(each.filename) for each in nodes]).replace(os.sep, "/")
    with archive.trying("open"), _zip_store(archive) as store:
        node = zarr.open(store, path=root, mode="r")
        if isinstance(node, zarr.Array):
            choose([node.basename or place.location.name], place, "array")
        return only_array(node, place).path


def _warn_of_absent_chunks(array: zarr.Array, location: Location) -> None:
    """Zarr omits a chunk that holds only the fill value, so an absent one may be honest, or lost."""
    prefix = f"{array.path}/" if array.path else ""
    listed: Iterable[str] = ()
    with suppress(StoreError), location.trying("list"):  # one may be let to read and not to list
        listed = collect_aiterator(array.store.list_prefix(prefix))
    grid = [range(math.ceil(size / step)) for size, step in zip(array.shape, array.shards or array.chunks, strict=True)]
    keys = map(array.metadata.encode_chunk_key, itertools.product(*grid))
    if present := {key.removeprefix(prefix) for key in listed}:
        absent = [key for key in keys if key not in present]
    else:  # not even the metadata: a web server that lists nothing
        asked = list(itertools.islice(keys, 0, None, max(1, math.ceil(math.prod(map(len, grid)) / ASKED_CHUNKS))))
        with ThreadPoolExecutor(REQUESTS) as pool:
            found = pool.map(lambda key: sync((array.store_path / key).exists()), asked)
        absent = [key for key, there in zip(asked, found, strict=True) if not there]
    if absent:
        names = ", ".join(absent[:3]) + (f" and {len(absent) - 3} more" if len(absent) > 3 else "")
        warnings.warn(
            f"{location} has no chunk {names}; those values read as the fill value, {array.fill_value}", stacklevel=2
        )
