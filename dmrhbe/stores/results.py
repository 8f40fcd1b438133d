"""The Zarr group that `out=` names, and the parts from which a killed job resumes.

A block of queries ends as a part, whose rows may lie anywhere in the result. A part is sorted by row and cut
where the result's chunks are, so each chunk is assembled by one task from just its own share of every part.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.arrays import StoredArray, checksum, even_rows, remove_array
from dmrhbe.stores.changes import is_temporary
from dmrhbe.stores.location import Location, PathLike
from dmrhbe.stores.ownership import Owner, Superseded
from dmrhbe.stores.records import (
    OVERWRITE_ADVICE,
    Members,
    Record,
    check_shared,
    claim,
    peek_record,
    plain,
    read_record,
    verified,
)

ASSEMBLY_BYTES = 32 << 20  # One task assembles about this many bytes, which are all fields of some rows.
DIMENSIONS = ("row", "entry")  # These name the axes of a result's arrays.

Fields = dict[str, np.ndarray]
Layout = list[list[Any]]  # Each field is given as [name, type, shape after the first axis].


class Draft(str):
    """The path of a result that is a step to another output. It can be resumed until `remove_result` is called."""


@dataclass(frozen=True)
class ResultStore:
    owner: Owner
    parts: Location
    count: int
    spare_rows: int  # A chunk has this many rows beyond its even share. `restart` says why.
    draft: bool

    @classmethod
    def open(cls, path: PathLike, job: dict[str, Any], count: int, overwrite: bool = False) -> ResultStore:
        """Start this job's result, or resume it. `overwrite` starts afresh. A run that still writes here is refused."""
        job, owner = plain({**job, "count": count}), Owner(Location.of(path), "result")
        try:
            former = claim(owner.root, "result", overwrite)
        except InputError:
            # The job may have been killed after it finished the result, and before it removed the parts.
            with contextlib.suppress(StoreError):
                read_record(owner.root, "result")
                _remove_dead_parts(owner.root)
            raise
        if former is not None and not overwrite and _resumes(owner.root, former, job):
            record = verified(former, owner.root, "result")
            owner.take(former, record)
            _remove_dead_parts(owner.root)
        else:
            record = restart(owner, former, job)
        return cls(owner, owner.root / record["parts"], count, record["spare_rows"], isinstance(path, Draft))

    @property
    def location(self) -> Location:
        return self.owner.root

    def finished_parts(self) -> set[str]:
        return {name for name in self.parts.children() if not is_temporary(name)}

    def write_part(self, name: str, rows: np.ndarray, fields: Mapping[str, np.ndarray]) -> None:
        """Write a block's results.

        It needs no guard, as only runs of one job share the folder, and their bits agree.
        """
        if self.location.is_local:
            check_shared(self.location)
        layout = _layout(fields)
        order = np.argsort(rows, kind="stable")
        records = np.empty(len(rows), _record_type(layout))
        records["row"] = rows[order]
        for field, values in fields.items():
            records[field] = values[order]
        chunks, starts = np.unique(records["row"] // self._chunk_rows(layout), return_index=True)
        shares = {}
        for chunk, start, stop in zip(chunks, starts, [*starts[1:], len(rows)], strict=False):
            shares[str(chunk)] = [int(start), int(stop), checksum(records[start:stop].view(np.uint8))]
        header = json.dumps({"fields": layout, "shares": shares}).encode()
        prefix = np.array([len(header), checksum(header)], "<u4").tobytes()
        (self.parts / name).write(prefix, header, records.view(np.uint8).data)
        try:
            self.owner.check()
        except StoreError:
            _remove_dead_parts(self.location)  # The later run may have cleaned up before this part was written.
            raise

    def read_part(self, name: str) -> tuple[np.ndarray, Fields]:
        """Return a part's rows, in rising order, and its fields."""
        with self.owner.explaining():
            layout, records = self._read_records(name, None)
        return records["row"].copy(), {field: records[field].copy() for field, _, _ in layout}

    def prepare(self, like: Mapping[str, np.ndarray]) -> list[tuple[int, int]]:
        """Declare the fields, typed and shaped as in the parts, and return the ranges to assemble."""
        layout = _layout(like)
        refuse_taken(self.location, like)
        self.owner.record({**self.owner.check(), "fields": layout})
        step = self._chunk_rows(layout)
        return [(start, min(start + step, self.count)) for start in range(0, self.count, step)]

    def assemble(self, start: int, stop: int, part_names: Iterable[str]) -> dict[str, int]:
        """Write one chunk of each field, and return their checksums."""
        layout = self.owner.check()["fields"]
        chunk = start // self._chunk_rows(layout)
        merged = np.empty(stop - start, _record_type(layout))
        seen = np.zeros(stop - start, np.int32)
        for name in part_names:
            with self.owner.explaining():
                found, records = self._read_records(name, chunk)
            if found != layout:
                raise StoreError(f"{self.parts / name} holds the fields {found}, not {layout}")
            merged[records["row"] - start] = records
            np.add.at(seen, records["row"] - start, np.int32(1))
        if (seen != 1).any():
            self.owner.check()
            row = int(np.argmax(seen != 1))
            raise StoreError(f"{self.location} cannot be finished: {seen[row]} parts hold row {start + row}")
        arrays = _arrays(self.location, layout, self.count, self._chunk_rows(layout))
        return self.location.map(
            lambda field: arrays[field].write_chunk(chunk, merged[field], self.owner.check), arrays
        )

    def finish(self, report: dict[str, Any], checksums: Sequence[dict[str, int]] = ()) -> dict[str, zarr.Array]:
        """Complete the result, and return its arrays.

        With the `checksums` from `assemble`, the arrays refuse the numbers of a job that later replaces this result.
        """
        record = self.owner.check()
        arrays = _arrays(self.location, record["fields"], self.count, self._chunk_rows(record["fields"]))

        def shown(field: str) -> zarr.Array:
            arrays[field].write_metadata(self.owner.check)
            return replace(arrays[field], checksums=tuple(chunk[field] for chunk in checksums)).as_zarr()

        with self.owner.explaining():
            self.location.map(self._check_whole, arrays.values())
            opened = self.location.map(shown, arrays)
        if not self.draft:
            kept: Record = {key: record[key] for key in ("job", "fields", "spare_rows")}
            members = {name: array.metadata_text() for name, array in arrays.items()}
            self.owner.record({"complete": True, **kept, "report": report}, if_complete(self.location, members))
            self.parts.clear(_is_part)
        return opened

    def _check_whole(self, array: StoredArray) -> None:
        present = {array.location / name for name in array.location.children()}
        for chunk in map(array.chunk, range(array.chunk_count)):
            if chunk not in present:
                raise StoreError(f"{self.location} cannot be finished: {chunk} is missing")

    def _chunk_rows(self, layout: Layout) -> int:
        return even_rows(self.count, _record_type(layout).itemsize, ASSEMBLY_BYTES) + self.spare_rows

    def _read_records(self, name: str, chunk: int | None) -> tuple[Layout, np.ndarray]:
        """Read a part's share of one chunk, or all of the part if `chunk` is None."""
        file = self.parts / name
        damaged = StoreError(f"{file} is damaged: delete it and run the job again, which recomputes it")
        prefix = file.read(0, 8)
        size, expected = int.from_bytes(prefix[:4], "little"), int.from_bytes(prefix[4:], "little")
        text = file.read(8, 8 + size)
        if not text or checksum(text) != expected:
            raise damaged
        header = json.loads(text)
        kind = _record_type(header["fields"])
        content = bytearray()
        for key, (start, stop, expected) in header["shares"].items():
            if chunk is None or int(key) == chunk:
                share = file.read(8 + size + start * kind.itemsize, 8 + size + stop * kind.itemsize)
                if len(share) != (stop - start) * kind.itemsize or checksum(share) != expected:
                    raise damaged
                content += share
        return header["fields"], np.frombuffer(content, kind)


def restart(owner: Owner, former: Record | None, job: dict[str, Any], names: Iterable[str] = ()) -> Record:
    """Take the result for a job that starts afresh, remove what we wrote in it, and return the new record.

    The record goes on listing the former arrays, and those of these `names`, so that a later run knows them as ours.
    """
    found = former or {}
    old = _written_arrays(owner.root, found)
    # S3 tells objects apart by their content. A run that stalled while it removed a chunk could later remove a new
    # chunk with the same bytes, so after such a run the chunks grow by a row. A run names its parts only once it has
    # removed all old arrays, so a record without parts shows that it may still be removing them.
    was_removing = bool(old) and not found.get("complete") and "parts" not in found
    spare_rows = found.get("spare_rows", 0) + was_removing
    record = {"complete": False, "job": job, "arrays": sorted({*old, *names}), "spare_rows": spare_rows}
    # The parts get a new folder, so that a straggling task of an earlier job cannot add to this one.
    begun = {**record, "parts": f"parts-{owner.run[:16]}"}
    owner.take(former, record if old else begun)
    if former is not None:
        _remove_dead_parts(owner.root)
    if old:
        for name in {*old} & {*owner.root.children("directory")}:
            remove_array(owner.root / name, owner.check)
        owner.record(begun)
    return begun


def remove_result(location: Location) -> None:
    """Remove the result, unless another run takes it over meanwhile."""
    if (former := peek_record(location)) and former.get("kind") == "result":
        with contextlib.suppress(Superseded):
            restart(owner := Owner(location, "result"), former, {})
            location.clear(lambda file: file.name == "zarr.json", owner.check)


def refuse_taken(location: Location, names: Iterable[str]) -> None:
    """Raise if an array of one of these names would replace something that the user has put in the result."""
    for name in sorted({*names} & {*location.children()}):
        place = location / name
        # The record is read after the folder, since it lists an array before any run writes that.
        if place.is_file() or (
            {"zarr.json", ".zarray", ".zgroup"} & {*place.children()}
            and (os.path.islink(place.url) or name not in _written_arrays(location, peek_record(location) or {}))
        ):
            raise InputError(f"{place} is not from dmrhbe, and is in the way of the result: move it")


def if_complete(location: Location, members: Members) -> Members | None:
    """Return the members, unless the user keeps arrays of their own in the group, which a list of ours would hide."""
    others = (name for name in location.children() if name not in {*members, "zarr.json"} and not is_temporary(name))
    return None if any((location / name / "zarr.json").exists() for name in others) else members


def _resumes(location: Location, former: Record, job: dict[str, Any]) -> bool:
    """Tell whether the unfinished result that lies here has parts that this job may use."""
    other = verified(former, location, "result").get("job", {})
    # The sampler is compared first. Its parts are of no use to any job of this version, and its other keys may differ
    # only because of the version.
    if other and other.get("sampler") != job.get("sampler"):
        warnings.warn(
            f"{location} was begun by a version of dmrhbe with another sampler: "
            "its parts are dropped, and the job is computed again",
            stacklevel=2,
        )
        return False
    if other and (differences := sorted(key for key in {*job, *other} if job.get(key) != other.get(key))):
        raise StoreError(
            f"{location} is the unfinished result of a job that differs in {', '.join(differences)}",
            **{key: f"run that job again to finish it, {advice}" for key, advice in OVERWRITE_ADVICE.items()},
        )
    return bool(other) and "parts" in former


def _remove_dead_parts(location: Location) -> None:
    """Remove the parts of earlier jobs, and half-written ones. Even a run that has lost the store may do this."""
    # A run names its folder in the record before it makes it, so the folders are listed first.
    names = [name for name in location.children("directory") if re.fullmatch(r"parts-[0-9a-f]{16}", name)]
    live = (peek_record(location) or {}).get("parts") if names else None
    for name in names:
        (location / name).clear((lambda file: False) if name == live else _is_part)


def _arrays(location: Location, layout: Layout, count: int, chunk_rows: int) -> dict[str, StoredArray]:
    return {
        name: StoredArray(location / name, (count, *tail), kind, chunk_rows, dimensions=DIMENSIONS[: 1 + len(tail)])
        for name, kind, tail in layout
    }


def _written_arrays(location: Location, record: Record) -> list[str]:
    if "arrays" in record or "fields" in record or not record.get("complete"):
        return [*record.get("arrays", ()), *(name for name, _, _ in record.get("fields", ()))]
    # The command of version 0.1 lists no arrays. Its own have a row a query, a checksum and no compression.
    names = []
    for name in location.children("directory"):
        with contextlib.suppress(StoreError, ValueError, KeyError, TypeError):
            array = json.loads((location / name / "zarr.json").read())
            if array["shape"] == [record["job"]["count"]] and array["codecs"][1:] == [{"name": "crc32c"}]:
                names.append(name)
    return names


def _is_part(file: Location) -> bool:
    with contextlib.suppress(StoreError):  # S3 refuses to read a range of an empty file.
        return file.read(0, 18)[8:] == b'{"fields":'
    return False


def _layout(fields: Mapping[str, np.ndarray]) -> Layout:
    return [[name, fields[name].dtype.name, list(fields[name].shape[1:])] for name in sorted(fields)]


def _record_type(layout: Layout) -> np.dtype:
    fields = [(name, np.dtype(kind).newbyteorder("<"), tuple(tail)) for name, kind, tail in layout]
    return np.dtype([("row", "<i8"), *fields])
