"""A store of shards, which is what a partitioned data set and a saved index both are.

Each writing goes into a folder of its own, a generation. The root record names the current one and is
replaced in one step at the end, so the former contents stay whole until the new ones are.
"""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dmrhbe.errors import StoreError
from dmrhbe.stores.arrays import StoredArray, remove_array
from dmrhbe.stores.location import REQUESTS, Location, PathLike
from dmrhbe.stores.ownership import Owner, Superseded
from dmrhbe.stores.parcels import Parcels
from dmrhbe.stores.records import (
    Record,
    check_shared,
    claim,
    group_json,
    peek_record,
    read_record,
    verified,
    write_group,
)

StoredShard = dict[str, StoredArray]


@dataclass(frozen=True)
class ShardWriter:
    """The client begins and commits a store, and workers write its shards.

    In a `with` block, a failure removes what was written.
    """

    owner: Owner

    @classmethod
    def begin(cls, path: PathLike, kind: str, overwrite: bool) -> ShardWriter:
        root = Location.of(path)
        former, owner = claim(root, kind, overwrite), Owner(root, kind)
        # The former contents stay readable under the new owner, unless their record cannot be read.
        contents: Record = {"complete": False}
        with contextlib.suppress(StoreError):
            contents = verified(former, root, kind) if former else contents
        try:
            owner.take(former, contents)
        except Superseded:
            raise
        except StoreError:
            # What a killed writer left may be what fills the disk.
            if former is None or peek_record(root) != former:
                raise
            _remove_generations(root, _generations(root), keep=former.get("generation"))
            owner.take(former, contents)
        writer = cls(owner)
        writer._remove_others(keep=(former or {}).get("generation"))
        return writer

    @property
    def root(self) -> Location:
        return self.owner.root

    @property
    def generation(self) -> str:
        return f"g-{self.owner.run[:12]}"

    @property
    def parcels(self) -> Parcels:
        return _parcels(self.root / self.generation)

    def write(self, number: int, arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """Write one shard and return its entry for the record."""
        check_shared(self.root)
        folder = _folder(self.root, self.generation, number)
        # The group lists its arrays before they are written, so that what a killed writer leaves is known to be ours.
        write_group(folder, {"arrays": list(arrays)})
        return {name: StoredArray.write(folder / name, array).to_json() for name, array in arrays.items()}

    def commit(self, entries: Sequence[dict[str, Any]], **contents: Any) -> None:
        for number in range(len(entries)):
            folder = _folder(self.root, self.generation, number)
            if not (folder / "zarr.json").exists():
                raise StoreError(f"a worker wrote {folder}, but it is not here: use a path that all machines share")
        with contextlib.suppress(StoreError):  # A job may have the right only to write.
            self.parcels.remove()
        write_group(self.root / self.generation)
        self.owner.record({"complete": True, "generation": self.generation, "shards": entries, **contents})
        with contextlib.suppress(StoreError):
            self._remove_others(keep=self.generation)

    def __enter__(self) -> ShardWriter:
        return self

    def __exit__(self, _: object, error: BaseException | None, traceback: object) -> None:
        if error is None:
            return
        with contextlib.suppress(StoreError):
            record = peek_record(self.root) or {}
            if record.get("generation") != self.generation:
                _remove_generation(self.root / self.generation, own=True)
        with self.owner.explaining():
            raise error

    def _remove_others(self, keep: str | None) -> None:
        # A later run takes the record before it makes its folder, so no folder listed before the check belongs to it.
        names = _generations(self.root)
        self.owner.check()
        _remove_generations(self.root, names, keep)


def open_shards(path: PathLike | Location, kind: str) -> tuple[Record, list[StoredShard]]:
    """Read only the record; the arrays are read where they are needed."""
    root = Location.of(path)
    record = read_record(root, kind)
    shards = []
    for number, entry in enumerate(record["shards"]):
        folder = _folder(root, record["generation"], number)
        shards.append({name: StoredArray.from_json(folder / name, layout) for name, layout in entry.items()})
    return record, shards


def _folder(root: Location, generation: str, number: int) -> Location:
    return root / generation / f"shard-{number:05d}"


def _parcels(generation: Location) -> Parcels:
    return Parcels(generation / "scratch")


def _generations(root: Location) -> list[str]:
    return [name for name in root.children("directory") if re.fullmatch(r"g-[0-9a-f]{12}", name)]


def _remove_generations(root: Location, names: list[str], keep: str | None) -> None:
    for name in names:
        if name != keep:
            _remove_generation(root / name)


def _remove_generation(folder: Location, own: bool = False) -> None:
    """Remove the files that we wrote in a generation's folder.

    A run removes its `own` shards even without their `zarr.json`, which a later run may have removed first.
    """
    shards = [folder / name for name in folder.children("directory") if re.fullmatch(r"shard-\d{5,}", name)]
    with ThreadPoolExecutor(REQUESTS) as pool:
        list(pool.map(partial(_remove_shard, own=own), shards))
    if "scratch" in folder.children("directory"):
        _parcels(folder).remove()
    folder.clear(lambda file: _group_attributes(file) is not None)


def _remove_shard(folder: Location, own: bool) -> None:
    attributes = {} if own else _group_attributes(folder / "zarr.json")
    if attributes is not None:
        # Version 0.1 lists no arrays, and wrote only these.
        ours = "|".join(map(re.escape, attributes.get("arrays", ()))) or r"points|rows|weights|cells\.\w+"
        for name in folder.children("directory"):
            if re.fullmatch(ours, name):
                remove_array(folder / name)
    folder.clear(lambda file: file.name == "zarr.json" and attributes is not None)


def _group_attributes(file: Location) -> dict[str, Any] | None:
    """Return a group's attributes, or None unless the file is byte for byte what `write_group` would write."""
    with contextlib.suppress(StoreError, ValueError, KeyError, TypeError):
        if file.name == "zarr.json" and (content := file.read()) == group_json(json.loads(content)["attributes"]):
            return json.loads(content)["attributes"]
    return None
