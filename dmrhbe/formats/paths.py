"""Which format a path holds, and which of its arrays or sheets is meant."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from dmrhbe.errors import InputError
from dmrhbe.stores.location import Location, PathLike

TEXT_ENDINGS = (".csv", ".tsv", ".tab", ".txt", ".dat")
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


class Place(NamedTuple):
    format: str
    location: Location
    member: str | None = None  # the array or sheet, as in data.npz/points


def identify(path: PathLike) -> Place:
    """A name without a known ending is a folder of Parquet files, or else is tried as Zarr."""
    location = outer = Location.of(path)
    while (outer := outer.parent).name and (location.is_local or "://" in outer.url):
        if (found := format_by_name(outer.name)) and found in _ARCHIVES.values() and outer.is_file():
            return Place(found, outer, location.url[len(outer.url) + 1 :])
    return Place(format_by_name(location.name) or ("parquet" if _holds_parquet(location) else "zarr"), location)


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


def _holds_parquet(folder: Location) -> bool:
    # A web server has no listing to trust.
    if folder.is_web or {*ZARR_METADATA} & {*folder.children()}:
        return False
    return any(name.lower().endswith(PARQUET_ENDINGS) for name in folder.walk())
