"""A place on a disk or in an object store, with the few operations that our stores and readers need.

A name is never a pattern: fsspec's `rm`, `cat`, `glob` and `open_files` expand `*`, `?` and `[`, and are not used.
"""

from __future__ import annotations

import contextlib
import io
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, BinaryIO, TypeVar

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.changes import Guard, change_on_disk, change_on_s3, discard, is_temporary, temporary_name
from dmrhbe.stores.ranges import RangedFile, cut_to_range

PathLike = str | os.PathLike[str]
Item = TypeVar("Item")
Value = TypeVar("Value")

REQUESTS = 16  # An object store takes a request for each file, so this many are sent at once.


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL, so that it means the same on every worker."""

    url: str

    @classmethod
    def of(cls, path: PathLike | Location) -> Location:
        if isinstance(path, Location):
            return path
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"expected a path or a URL, not {path!r}")
        text = os.fspath(path).removeprefix("file://")
        if text.startswith("s3") and "?versionId=" in text:
            raise InputError(f"{text}: S3's client would drop all from ?versionId= on, and reach another object")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def name(self) -> str:
        """The last part, without a web address's query."""
        return os.path.basename(self.url.partition("?")[0] if self.is_web else self.url)

    @property
    def parent(self) -> Location:
        return Location(os.path.dirname(self.url))

    def zarr_store(self) -> Store:
        """Return a Zarr store. It is read-only, since Zarr would otherwise create a mistyped path."""
        with self.trying("open"):
            if self.is_local:
                return LocalStore(self.url, read_only=True)
            store = FsspecStore.from_url(self._address(), storage_options=self._options(), read_only=True)
            return FsspecStore(store.fs, read_only=True, path=self._files()[1])

    def exists(self) -> bool:
        with self.trying("read"):
            files, path = self._files()
            return bool(files.exists(path))

    def is_file(self) -> bool:
        with self.trying("read"):
            files, path = self._files()
            return bool(files.isfile(path))

    def size(self) -> int | None:
        """Return the size in bytes, or None if a web server does not tell it."""
        with self.trying("read"):
            files, path = self._files()
            return os.path.getsize(path) if self.is_local else files.size(path)

    def children(self, kind: str | None = None) -> list[str]:
        """List the names directly in this folder, or none if it is no folder.

        `kind` keeps only a "file" or a "directory". A link is neither.
        """
        with self.trying("list"):
            files, path = self._files()
            try:
                found = files.ls(path, detail=True)
            except (FileNotFoundError, NotADirectoryError):
                return []
        found = [each for each in found if kind is None or (each["type"] == kind and not each.get("islink"))]
        names = {each["name"].rstrip("/") for each in found} - {path}
        return sorted(name.rpartition("/")[2] for name in names)

    def walk(self) -> Iterator[str]:
        """Yield the relative paths of all files below. A folder that links lead to twice is visited once."""
        with self.trying("list"):
            files, path = self._files()
            if not self.is_local:
                yield from (name[len(path) + 1 :] for name in files.find(path) if name.startswith(f"{path}/"))
                return
            seen = set()
            for folder, folders, names in os.walk(path, onerror=_raise_unless_absent, followlinks=True):
                if (real := os.path.realpath(folder)) in seen:
                    folders.clear()
                    continue
                seen.add(real)
                folders.sort(key=lambda name: (os.path.islink(os.path.join(folder, name)), name))
                yield from (os.path.join(folder, name)[len(path) + 1 :].replace(os.sep, "/") for name in names)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        """Read the file, or a range of it. The range is cut short where the file ends."""
        content = self._fetch(start, stop)
        return content if stop is None else cut_to_range(content, start or 0, stop)

    def read_small(self) -> bytes:
        """Read a small file that is not empty, in one request. Without a range, s3fs would ask for the size first."""
        return self.read(0 if self.url.startswith("s3") else None)

    def open(self) -> BinaryIO:
        """Open the file for reading and seeking."""
        if self.is_local:
            with self.trying("read"):
                return open(self.url, "rb")
        size = self.size()
        return io.BytesIO(self.read()) if size is None else RangedFile.buffered(self._fetch, size, self.url)

    def read_into(self, target: memoryview) -> bytes:
        """Fill `target` from the start of the file and return the rest; a local file is copied only once."""
        if self.is_local:
            with self.trying("read"), open(self.url, "rb") as file:
                filled, rest = file.readinto(target), file.read()
        else:
            content = memoryview(self.read())
            filled, rest = min(len(content), len(target)), bytes(content[len(target) :])
            target[:filled] = content[:filled]
        if filled < len(target):
            raise StoreError(f"{self} is truncated")
        return rest

    def write(self, *pieces: bytes | memoryview, guard: Guard | None = None, likely_new: bool = False) -> None:
        """Replace the file in one step: a reader sees all of the old content or all of the new."""
        with self.trying("write"):
            if self.is_local:
                change_on_disk(self.url, partial(_write_through, pieces), guard)
            else:
                files, path = self._files()
                self._request(partial(files.pipe_file, path, b"".join(pieces)), guard, likely_new=likely_new)

    def move_in(self, file: str, guard: Guard | None = None) -> None:
        """Replace the file by a local one, which is on the same disk if this place is local."""
        with self.trying("write"):
            if self.is_local:
                change_on_disk(self.url, partial(_link_or_copy, file), guard)
            else:
                files, path = self._files()
                self._request(partial(files.put_file, file, path), guard)

    def remove(self, guard: Guard | None = None) -> None:
        """Remove the file, if it is there."""
        with self.trying("remove"), contextlib.suppress(FileNotFoundError):
            files, path = self._files()
            if guard and self.is_local:
                change_on_disk(self.url, None, guard)
            elif guard and _is_s3(files):
                bucket, key, _ = files.split_path(path)
                self._request(partial(files.call_s3, "delete_object", Bucket=bucket, Key=key), guard, removes=True)
            else:
                self._request(partial(files.rm_file, path), guard)

    def check_writable(self) -> None:
        """Write a trial file beside this one, and remove it again."""
        if self.is_web:
            raise InputError(f"cannot write {self}: a web address is only read")
        with self.trying("write"):
            if self.is_local:
                folder = self.parent
                while not os.path.exists(folder.url):
                    folder = folder.parent
                tempfile.TemporaryFile(dir=folder.url).close()
                return
            # The name is always the same, so that the next trial removes what a killed one left.
            files, path = (self.parent / temporary_name(self.name, "0" * 32))._files()
            try:
                files.pipe_file(path, b"")
            except FileNotFoundError as error:
                raise StoreError(f"cannot write {self}: its bucket or folder does not exist") from error
            with contextlib.suppress(PermissionError, FileNotFoundError):  # A job may have the right only to write.
                files.rm_file(path)

    def clear(self, is_ours: Callable[[Location], object], guard: Guard | None = None) -> None:
        """Remove our files directly in this folder, and then the folder if it is empty. All other files stay."""
        files, path = self._files()

        def remove(name: str) -> None:
            if is_temporary(name):
                (self / name).remove()
            elif is_ours(self / name):
                (self / name).remove(guard)

        self.map(remove, self.children("file"))
        if self.is_local:
            for name in filter(is_temporary, self.children("directory")):
                discard((self / name).url)
        # An object store has no folders, and its `rmdir` removes a bucket.
        if not files.async_impl:
            with contextlib.suppress(OSError):
                files.rmdir(path)

    def map(self, function: Callable[[Item], Value], items: Collection[Item]) -> dict[Item, Value]:
        """Apply a function that reads or writes here to each item. An object store gets several requests at once."""
        if self.is_local:
            return {item: function(item) for item in items}
        with ThreadPoolExecutor(REQUESTS) as pool:
            return dict(zip(items, pool.map(function, items), strict=True))

    @contextlib.contextmanager
    def trying(self, verb: str) -> Iterator[None]:
        """Name this place in whatever goes wrong; codecs and object stores share no error class."""
        try:
            yield
        except (InputError, StoreError, MemoryError):
            raise
        except ExceptionGroup as group:  # Zarr fetches the ranges of a shard as a group of tasks.
            with self.trying(verb):
                raise group.exceptions[0] from None
        except FileNotFoundError as error:
            raise StoreError(f"cannot {verb} {self}: it is missing") from error
        except ImportError as error:
            raise StoreError(f"cannot {verb} {self}: a package is not installed ({error})") from error
        except Exception as error:
            raise StoreError(f"cannot {verb} {self}: {getattr(error, 'strerror', None) or error}") from error

    def _fetch(self, start: int | None, stop: int | None) -> bytes:
        with self.trying("read"):
            files, path = self._files()
            return files.cat_file(path, start=start, end=stop)

    def _request(self, request: Callable[..., object], guard: Guard | None, **options: bool) -> None:
        """Change a remote file. Only S3 is told to refuse if the file has changed since the guard passed."""
        files, path = self._files()
        if guard and _is_s3(files):
            change_on_s3(files, path, request, guard, **options)
            return
        if guard:
            guard()
        request()

    def _address(self) -> str:
        """Return the part of the URL by which fsspec is to choose a file system.

        fsspec takes any `::` for a chain of file systems, even one that is part of a name.
        """
        first, _, rest = self.url.partition("::")
        chained = "://" not in first or "://" in rest or first.startswith(("zip://", "tar://"))
        return self.url if chained else first

    def _options(self) -> dict[str, Any]:
        # Other processes write here too, so a remembered listing would be stale.
        return {"use_listings_cache": False}

    def _files(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url.replace(os.sep, "/")
        files, path = fsspec.core.url_to_fs(self._address(), **self._options())
        return files, path if self._address() == self.url else files._strip_protocol(self.url)


def _is_s3(files: Any) -> bool:
    return hasattr(type(files), "call_s3")


def _write_through(pieces: Iterable[bytes | memoryview], path: str) -> None:
    with open(path, "wb") as file:
        file.writelines(pieces)
        file.flush()
        # Network file systems report a full disk only here.
        os.fsync(file.fileno())


def _link_or_copy(source: str, target: str) -> None:
    """Give the file a second name. The source stays, so that a failed change can be tried again."""
    try:
        os.link(source, target)
    except OSError:  # The file system has no hard links.
        shutil.copyfile(source, target)


def _raise_unless_absent(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error
