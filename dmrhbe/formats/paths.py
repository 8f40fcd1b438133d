"""Which format a path holds, and which of its arrays or sheets is meant."""

import os
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.location import Location, PathLike

JSON_LINES_ENDINGS = (".jsonl", ".ndjson")
TEXT_ENDINGS = (".csv", ".tsv", ".tab", ".txt", ".dat", *JSON_LINES_ENDINGS)
COMPRESSED_ENDINGS = (".gz", ".bz2", ".xz", ".zip")
PARQUET_ENDINGS = (".parquet", ".parq", ".pq")
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
_ARCHIVES = {".npz": "npz", ".xlsx": "excel", ".xlsm": "excel", ".zip": "zarr.zip"}
_FORMATS = {
    **dict.fromkeys(TEXT_ENDINGS, "text"),
    **dict.fromkeys(PARQUET_ENDINGS, "parquet"),
    **_ARCHIVES,
    ".npy": "npy",
    ".zarr": "zarr",
}
_SIGNATURES = {b"PAR1": "parquet", b"\x93NUMPY": "npy"}


class Place(NamedTuple):
    format: str
    location: Location
    member: str | None = None  # the array or sheet, as in data.npz/points


def identify(path: PathLike) -> Place:
    """A name without a known ending is judged by what lies there."""
    location = outer = Location.of(path)
    while (outer := outer.parent).name and (location.is_local or "://" in outer.url):
        if (found := format_by_name(outer.name)) and found in _ARCHIVES.values() and outer.is_file():
            return Place(found, outer, location.url[len(outer.url) + 1 :])
    found = format_by_name(location.name) or _format_by_content(location)
    return Place("text" if found == "zarr.zip" and _is_zipped_text(location) else found, location)


def format_by_name(name: str) -> str | None:
    stem, ending = os.path.splitext(name.lower())
    return "text" if ending in COMPRESSED_ENDINGS and stem.endswith(TEXT_ENDINGS) else _FORMATS.get(ending)


def has_ending(path: str) -> bool:
    """Whether the name, or that of the archive or store that it is in, is a known format's."""
    return any(map(format_by_name, path.split("/")))


def choose(names: Sequence[str], place: Place, noun: str) -> str:
    """The member that the path names, or the only one."""
    if place.member in names:
        return str(place.member)
    if not names:
        raise InputError(f"{place.location} has no {noun} in it")
    if place.member is None and len(names) == 1:
        return names[0]
    listed = ", ".join(names[:20]) + (f" and {len(names) - 20:,} more" if len(names) > 20 else "")
    lacks = "" if place.member is None else f"has no {noun} {place.member!r}, and "
    raise InputError(
        f"{place.location} {lacks}holds the {noun}{'s' * (len(names) > 1)} {listed}: "
        f"name one, as in {place.location / names[0]}"
    )


def _format_by_content(location: Location) -> str:
    """A file is text unless it begins as another format does. A folder without Parquet files is tried as Zarr."""
    # A web server has no listing to trust, and may answer for a folder as it does for a file.
    if location.is_web and "?" not in location.url and any((location / name).exists() for name in ZARR_METADATA):
        return "zarr"
    if location.is_file():
        head = location.read(0, max(map(len, _SIGNATURES)))
        return next((found for signature, found in _SIGNATURES.items() if head.startswith(signature)), "text")
    if location.is_web or {*ZARR_METADATA} & {*location.children()}:
        return "zarr"
    return "parquet" if any(name.lower().endswith(PARQUET_ENDINGS) for name in location.walk()) else "zarr"


def _is_zipped_text(archive: Location) -> bool:
    """Whether a zip archive holds no Zarr store. One that cannot be opened is left to that reader to explain."""
    if not archive.name.lower().endswith(".zarr.zip"):
        with suppress(StoreError), archive.trying("read"), archive.open() as file, zipfile.ZipFile(file) as members:
            return not {*ZARR_METADATA} & {*map(os.path.basename, members.namelist())}
    return False
