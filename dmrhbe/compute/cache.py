"""Compiled code on disk, in a folder for each version of the package's source. A fault here costs only time.

Numba's own cache will not do. It stamps a function with its own file alone, so it keeps the constants and callees of a
former version. And its index can pair a signature with another's code when two processes save at once. Here each
signature has one file, which is named for all that it depends on, carries a checksum, and is renamed into place.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

KEPT_VERSIONS = 3  # The code of this many versions stays, the last used, since environments may share a folder.
CHECKSUM_BYTES = hashlib.sha256().digest_size
PACKAGE = Path(__file__).absolute().parents[1]


class PackageFiles:
    """The package's files as they were when it was imported."""

    def __init__(self) -> None:
        root, state = next(path for path in (PACKAGE, *PACKAGE.parents) if path.exists()), hashlib.sha256()
        # A package that is imported from an archive has that as its one file.
        self._files = [root] if root.is_file() else sorted(PACKAGE.rglob("[!.]*.py"))
        try:
            self._stamps = self._stamps_now()
            for file in self._files:
                state.update(
                    repr((file.relative_to(root).as_posix(), file.stat().st_size)).encode() + file.read_bytes()
                )
        except OSError:
            self._files = []
        self.digest = state.hexdigest()[:32]

    def is_current(self) -> bool:
        """After an upgrade or an edit, a running process may mix two versions. It must not load or save code."""
        return bool(self._files) and self._stamps_now() == self._stamps

    def _stamps_now(self) -> list[tuple[int, int]]:
        return [(status.st_mtime_ns, status.st_size) for status in map(os.stat, self._files)]


PACKAGE_FILES = PackageFiles()


class FunctionCache(NullCache):
    """It takes the place of Numba's cache in one compiled function."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    @property
    def cache_path(self) -> str | None:
        written = _folders()[1]
        return None if written is None else str(written)

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        context.refresh()
        for body in stored(self._name, (signature, context.codegen().magic_tuple())):  # The magic tuple names the CPU.
            with contextlib.suppress(Exception):
                saved, code = pickle.loads(body)
                if saved == signature:  # Two types may have one name.
                    return CompileResult._rebuild(context, *code)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            if not result.library.has_dynamic_globals:  # Code that holds an address is of no use to another process.
                store(self._name, (signature, result.codegen.magic_tuple()), dumps((signature, result._reduce())))


def stored(name: str, key: object) -> list[bytes]:
    """Return each sound copy of a function's code. The `repr` of the key must tell all else that it depends on."""
    found = []
    for folder in _folders()[0]:
        with contextlib.suppress(OSError):
            content = (folder / _file_name(name, key)).read_bytes()
            checksum, body = content[:CHECKSUM_BYTES], content[CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(body).digest() and PACKAGE_FILES.is_current():
                found.append(body)
    return found


def store(name: str, key: object, body: bytes) -> None:
    with contextlib.suppress(OSError):
        if (folder := _folders()[1]) and PACKAGE_FILES.is_current():
            _remove_old_versions(folder)
            _write(folder / _file_name(name, key), hashlib.sha256(body).digest() + body)


def _file_name(name: str, key: object) -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return f"{name.rpartition('.')[2]}-{hashlib.sha256(repr((name, key, versions)).encode()).hexdigest()[:32]}.code"


@functools.cache
def _folders() -> tuple[list[Path], Path | None]:
    """Return the folders to read and the one to write. Code is read from each up to the first that is writable."""
    read: list[Path] = []
    configured = getattr(numba.config, "CACHE_DIR", "")  # NUMBA_CACHE_DIR
    for parent in filter(None, [configured, PACKAGE / "__pycache__", user_cache_dir("numba", False)]):
        with contextlib.suppress(OSError):
            read.append(folder := Path(parent).absolute() / f"dmrhbe-{PACKAGE_FILES.digest}")
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            with contextlib.suppress(OSError):
                os.utime(folder)  # marks this version as in use
            return read, folder
    return read, None


@functools.cache
def _remove_old_versions(current: Path) -> None:
    with contextlib.suppress(OSError):
        others = [each for each in current.parent.iterdir() if re.fullmatch(r"dmrhbe-[0-9a-f]{32}", each.name)]
        for folder in sorted({*others} - {current}, key=os.path.getmtime, reverse=True)[KEPT_VERSIONS - 1 :]:
            shutil.rmtree(folder, ignore_errors=True)
        # Versions that used Numba's own cache left these, and an installer does not remove them.
        for file in PACKAGE.rglob("__pycache__/*.nb[ci]"):
            file.unlink()


def _write(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    temporary = file.with_suffix(f".{uuid.uuid4().hex}")
    try:
        temporary.write_bytes(content)
        temporary.replace(file)
    finally:
        temporary.unlink(missing_ok=True)
