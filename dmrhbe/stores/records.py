"""The record at the root of each of our stores: kind, format version, contents and whether it is complete."""

from __future__ import annotations

import hashlib
import json
import math
from typing import Any

import numpy as np

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.changes import Guard, is_temporary
from dmrhbe.stores.location import Location

FORMAT_VERSION = 1
KINDS = {"index": "a saved index", "partition": "a partitioned data set", "result": "a result"}
OVERWRITE_ADVICE = {
    "python": "choose another path, or pass overwrite=True",
    "command": "choose another name, or pass --overwrite",
}

Record = dict[str, Any]
Members = dict[str, bytes]  # This is the metadata of each array in a group, which xarray expects to find in the root.


def plain(value: Any) -> Any:
    """Convert the value to what strict JSON can hold. A number that is not finite becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value


def fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def group_json(attributes: dict[str, Any], members: Members | None = None) -> bytes:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members:
        listed = {name: json.loads(text) for name, text in members.items()}
        group["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": listed}
    return json.dumps(group).encode()


def write_group(location: Location, attributes: dict[str, Any] | None = None) -> None:
    (location / "zarr.json").write(group_json(attributes or {}))


def write_record(
    location: Location, kind: str, contents: Record, guard: Guard | None = None, members: Members | None = None
) -> None:
    """Write the root record. `contents` must say whether the store is `complete`."""
    record = plain({"kind": kind, "version": FORMAT_VERSION, **contents})
    attributes = {"dmrhbe": {**record, "sha256": fingerprint(record)}}
    (location / "zarr.json").write(group_json(attributes, members), guard=guard)


def peek_record(location: Location) -> Record | None:
    """Return the record without checking it, or None if no store of ours lies there."""
    file = location / "zarr.json"
    try:
        record = json.loads(file.read_small()).get("attributes", {}).get("dmrhbe")
    except StoreError as error:
        if isinstance(error.__cause__, FileNotFoundError) or not file.exists():
            return None
        raise
    except (ValueError, AttributeError) as error:
        raise StoreError(f"{file} is damaged: it is not the JSON of a Zarr node") from error
    return record if isinstance(record, dict) else None


def read_record(location: Location, kind: str) -> Record:
    record = peek_record(location)
    if record is None:
        if not location.exists():
            raise StoreError(f"{location} does not exist")
        raise StoreError(f"{location} is not {KINDS[kind]}: {location / 'zarr.json'} is missing or not from dmrhbe")
    record = verified(record, location, kind)
    if not record["complete"]:
        raise StoreError(f"{location} is unfinished: the job that writes it is still running or was interrupted")
    return record


def verified(record: Record, location: Location, kind: str) -> Record:
    """Check the record's version, checksum and kind, and return a copy without the checksum."""
    record, version = dict(record), record.get("version")
    # The version is checked first, because a later format may compute its checksum in another way.
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{location} has format version {version}, and this dmrhbe reads up to {FORMAT_VERSION}: upgrade dmrhbe"
        )
    if record.pop("sha256", None) != fingerprint(record):
        raise StoreError(f"{location / 'zarr.json'} is damaged: its checksum does not match")
    if record["kind"] != kind:
        raise StoreError(f"{location} is {KINDS.get(record['kind'], record['kind'])}, not {KINDS[kind]}")
    return record


def check_shared(location: Location) -> None:
    """Check that a worker sees the store that the client began. It might otherwise write to a disk of its own."""
    if not (location / "zarr.json").exists():
        raise StoreError(
            f"cannot write {location}: it is missing here; use a path that all machines share and no other job writes"
        )


def claim(location: Location, kind: str, overwrite: bool) -> Record | None:
    """Check that a store of this kind may be written here, and return the record that lies there.

    Even `overwrite` replaces only a store of the same kind, so a slip cannot delete the input or a home folder.
    """
    if (record := peek_record(location)) is None:
        if not location.is_file() and all(map(is_temporary, location.children())):
            return None
        record = peek_record(location)  # Another job may just have begun here.
    if record is None:
        raise InputError(f"{location} already exists and is not {KINDS[kind]}: remove it or choose another path")
    if record.get("kind") != kind:
        found = KINDS.get(str(record.get("kind")), "another store")
        raise InputError(f"{location} already exists and is {found}, not {KINDS[kind]}: choose another path")
    if record.get("complete") is not False and not overwrite:
        raise InputError(f"{location} already exists", **OVERWRITE_ADVICE)
    return record
