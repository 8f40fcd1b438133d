"""Replace or remove one file in one step, where other writers may be after the same file.

A change may have a guard, which raises unless the writer still has the right to make it. A writer can stall for any
time between the guard and the change, so the change must fail if another writer has touched the file meanwhile. It is
then tried again, guard first. Nothing is locked, so a killed writer holds nobody up.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Callable
from typing import Any

Guard = Callable[[], object]

MAX_ATTEMPTS = 10  # A change is tried again only where it meets another writer, so a few attempts are plenty.
NAME_CHARACTERS = 50  # A temporary repeats only this much of its file's name, to stay within the usual 255 bytes.
S3_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


def _stem(name: str) -> str:
    """Shorten a file's name for use in its temporaries.

    A long name ends in a checksum, so that files whose names begin alike do not discard each other's temporaries.
    """
    return name if len(name) <= NAME_CHARACTERS else f"{name[:NAME_CHARACTERS]}{zlib.crc32(os.fsencode(name)):08x}"


def temporary_name(name: str, token: str | None = None) -> str:
    return f".{_stem(name)}.{token or uuid.uuid4().hex}.partial"


def is_temporary(name: str, of: str | None = None) -> bool:
    """Tell whether the name is that of a change under way, or of what a killed one left.

    With `of`, only a change of that file counts.
    """
    stem = ".+" if of is None else re.escape(_stem(of))
    return name.endswith(".partial") and re.fullmatch(rf"\.{stem}\.[0-9a-f]{{32}}\.partial", name) is not None


def temporaries(path: str) -> list[str]:
    """Return the paths of a local file's temporaries."""
    folder, name = os.path.split(path)
    with contextlib.suppress(PermissionError):  # A folder may allow writing and forbid listing.
        return [os.path.join(folder, each) for each in os.listdir(folder) if is_temporary(each, of=name)]
    return []


def discard(temporary: str) -> None:
    """Remove a local temporary, which is a file or a folder."""
    if os.path.isdir(temporary):
        shutil.rmtree(temporary, ignore_errors=True)
    else:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(temporary)


def change_on_disk(path: str, make: Callable[[str], object] | None, guard: Guard | None) -> None:
    """Replace a file by the one that `make` writes at the path that it is given. Without `make`, remove it.

    Either change is a rename that needs a temporary: the new file, or a folder to move the old one into. A guarded
    writer first discards the file's other temporaries, so that a stalled writer's rename fails.
    """
    folder, name = os.path.split(path)
    for attempts_left in reversed(range(MAX_ATTEMPTS)):
        temporary = os.path.join(folder, temporary_name(name))
        try:
            os.makedirs(folder, exist_ok=True)
            (make or os.mkdir)(temporary)
            if guard:
                for other in set(temporaries(path)) - {temporary}:
                    discard(other)
                guard()
            os.replace(*((temporary, path) if make else (path, os.path.join(temporary, name))))
            return
        except FileNotFoundError:
            if not (make or os.path.lexists(path)):
                return
            if not attempts_left:
                raise
        finally:
            discard(temporary)


def change_on_s3(
    files: Any, path: str, request: Callable[..., object], guard: Guard, removes: bool = False, likely_new: bool = False
) -> None:
    """Make a change by `request`, under the condition that the object is as it was before the guard ran.

    An object that is `likely_new` is first tried as absent, which saves asking for it.
    """
    bucket, key, _ = files.split_path(path)
    for attempt in range(MAX_ATTEMPTS):
        conditions = {"mode": "create"}
        try:
            if attempt or not likely_new:
                conditions = {"IfMatch": files.call_s3("head_object", Bucket=bucket, Key=key)["ETag"]}
        except FileNotFoundError:
            if removes:
                return
        guard()
        try:
            request(**conditions)
            return
        except OSError as error:
            code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
            if code == "NotImplemented":
                break
            if code not in S3_CONFLICTS:
                raise
    # Some services that speak S3 refuse these conditions, or never find them met.
    guard()
    request()
