"""A place on a disk or in an object store, with the few operations that our stores need."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from dmrhbe.errors import InputError, StoreError

PathLike = str | os.PathLike[str]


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
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def zarr_store(self) -> Store:
        """Read-only, since Zarr would otherwise create a mistyped path."""
        with self.trying("open"):
            if self.is_local:
                return LocalStore(self.url, read_only=True)
            return FsspecStore.from_url(self.url, storage_options=self._options(), read_only=True)

    def exists(self) -> bool:
        with self.trying("read"):
            files, path = self._files()
            return bool(files.exists(path))

    def is_file(self) -> bool:
        with self.trying("read"):
            files, path = self._files()
            return bool(files.isfile(path))

    def children(self) -> list[str]:
        """Names directly below; none if this is no folder."""
        with self.trying("list"):
            files, path = self._files()
            try:
                found = files.ls(path, detail=False)
            except (FileNotFoundError, NotADirectoryError):
                return []
        return sorted(name.rstrip("/").rpartition("/")[2] for name in found if name.rstrip("/") != path)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        with self.trying("read"):
            files, path = self._files()
            return files.cat_file(path, start=start, end=stop)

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

    def write(self, *pieces: bytes | memoryview) -> None:
        """Replace the file in one step: a reader sees all of the old content or all of the new."""
        with self.trying("write"):
            if not self.is_local:
                files, path = self._files()
                files.pipe_file(path, b"".join(pieces))
                return
            folder, name = os.path.split(self.url)
            os.makedirs(folder, exist_ok=True)
            partial = os.path.join(folder, f".{name}.{uuid.uuid4().hex}.partial")
            try:
                with open(partial, "wb") as file:
                    file.writelines(pieces)
                    file.flush()
                    # Network file systems report a full disk only here.
                    os.fsync(file.fileno())
                os.replace(partial, self.url)
            finally:
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(partial)

    def remove(self) -> None:
        with self.trying("remove"), contextlib.suppress(FileNotFoundError):
            files, path = self._files()
            files.rm(path, recursive=True)

    @contextlib.contextmanager
    def trying(self, verb: str) -> Iterator[None]:
        """Name this place in whatever goes wrong; codecs and object stores share no error class."""
        try:
            yield
        except (InputError, StoreError, MemoryError):
            raise
        except FileNotFoundError as error:
            raise StoreError(f"cannot {verb} {self}: it is missing") from error
        except ImportError as error:
            raise StoreError(f"cannot {verb} {self}: a package is not installed ({error})") from error
        except Exception as error:
            raise StoreError(f"cannot {verb} {self}: {getattr(error, 'strerror', None) or error}") from error

    def _options(self) -> dict[str, Any]:
        # Other processes write here too, so a remembered listing would be stale.
        return {"use_listings_cache": False}

    def _files(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url.replace(os.sep, "/")
        return fsspec.core.url_to_fs(self.url, **self._options())
