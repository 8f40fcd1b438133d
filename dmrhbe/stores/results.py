"""The Zarr group that `out=` names, and the parts from which a killed job resumes.

A block of queries ends as a part, whose rows may lie anywhere in the result. A part is sorted by row and cut
where the result's chunks are, so each chunk is assembled by one task from just its own share of every part.
"""

from __future__ import annotations

import contextlib
import json
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.arrays import StoredArray, checksum, even_rows, remove_array
from dmrhbe.stores.location import Location, PathLike, is_temporary
from dmrhbe.stores.records import (
    OVERWRITE_ADVICE,
    Record,
    check_shared,
    claim,
    fingerprint,
    peek_record,
    plain,
    read_record,
    write_record,
)

ASSEMBLY_BYTES = 32 << 20  # all fields of the rows that one task assembles

Fields = dict[str, np.ndarray]
Layout = list[list[Any]]  # each field as [name, type, shape after the first axis]


class Draft(str):
    """The path of a result that is a step to another output. It can be resumed until `remove_result` is called."""


@dataclass(frozen=True)
class ResultStore:
    location: Location
    job: str  # the fingerprint of the inputs
    count: int
    draft: bool = False

    @classmethod
    def open(cls, path: PathLike, job: dict[str, Any], count: int, overwrite: bool = False) -> ResultStore:
        """Start this job's result, or resume it. `overwrite` starts afresh."""
        job = plain({**job, "count": count})
        store = cls(Location.of(path), fingerprint(job)[:16], count, isinstance(path, Draft))
        resumes = claim(store.location, "result", overwrite) is not None and not overwrite and store._resumes(job)
        reset_result(store.location, job, keep=store._parts.name if resumes else None)
        return store

    def finished_parts(self) -> set[str]:
        return {name for name in self._parts.children() if not is_temporary(name)}

    def write_part(self, name: str, rows: np.ndarray, fields: Mapping[str, np.ndarray]) -> None:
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
        (self._parts / name).write(prefix, header, records.view(np.uint8).data)

    def read_part(self, name: str) -> tuple[np.ndarray, Fields]:
        """A part's rows, in rising order, and its fields."""
        layout, records = self._read_records(name, None)
        return records["row"].copy(), {field: records[field].copy() for field, _, _ in layout}

    def prepare(self, like: Mapping[str, np.ndarray]) -> list[tuple[int, int]]:
        """Declare the fields, typed and shaped as in the parts, and return the ranges to assemble."""
        layout = _layout(like)
        job = read_record(self.location, "result", unfinished=True)["job"]
        refuse_taken(self.location, like)
        write_record(self.location, "result", complete=False, job=job, fields=layout)
        step = self._chunk_rows(layout)
        return [(start, min(start + step, self.count)) for start in range(0, self.count, step)]

    def assemble(self, start: int, stop: int, part_names: Iterable[str]) -> None:
        layout = read_record(self.location, "result", unfinished=True)["fields"]
        chunk = start // self._chunk_rows(layout)
        merged = np.empty(stop - start, _record_type(layout))
        seen = np.zeros(stop - start, np.int32)
        for name in part_names:
            found, records = self._read_records(name, chunk)
            if found != layout:
                raise StoreError(f"{self._parts / name} holds the fields {found}, not {layout}")
            merged[records["row"] - start] = records
            np.add.at(seen, records["row"] - start, np.int32(1))
        if (seen != 1).any():
            row = int(np.argmax(seen != 1))
            raise StoreError(f"{self.location} cannot be finished: {seen[row]} parts hold row {start + row}")
        for field, array in self._arrays(layout).items():
            array.write_chunk(chunk, merged[field])

    def finish(self, report: dict[str, Any]) -> dict[str, zarr.Array]:
        record = read_record(self.location, "result", unfinished=True)
        arrays = self._arrays(record["fields"])
        for array in arrays.values():
            present = {array.location / name for name in array.location.children()}
            for chunk in map(array.chunk, range(array.chunk_count)):
                if chunk not in present:
                    raise StoreError(f"{self.location} cannot be finished: {chunk} is missing")
        for array in arrays.values():
            array.write_metadata()
        if not self.draft:
            contents = {"job": record["job"], "fields": record["fields"], "report": report}
            write_record(self.location, "result", complete=True, **contents)
            self._parts.clear(_is_part)
        return {field: array.as_zarr() for field, array in arrays.items()}

    @property
    def _parts(self) -> Location:
        # Named for the job, so that a straggling task of an abandoned job cannot add to this one.
        return self.location / f"parts-{self.job}"

    def _resumes(self, job: dict[str, Any]) -> bool:
        """Whether the unfinished result that lies here has parts that this job may use."""
        other = read_record(self.location, "result", unfinished=True).get("job", {})
        # Before the other keys: the parts are of no use to any job of this version, whose digests may differ too.
        if other and other.get("sampler") != job.get("sampler"):
            warnings.warn(
                f"{self.location} was begun by a version of dmrhbe with another sampler: "
                "its parts are dropped, and the job is computed again",
                stacklevel=2,
            )
            return False
        if other and (differences := sorted(key for key in {*job, *other} if job.get(key) != other.get(key))):
            raise StoreError(
                f"{self.location} is the unfinished result of a job that differs in {', '.join(differences)}",
                **{key: f"run that job again to finish it, {advice}" for key, advice in OVERWRITE_ADVICE.items()},
            )
        return bool(other)

    def _chunk_rows(self, layout: Layout) -> int:
        return even_rows(self.count, _record_type(layout).itemsize, ASSEMBLY_BYTES)

    def _arrays(self, layout: Layout) -> dict[str, StoredArray]:
        rows = self._chunk_rows(layout)
        return {name: StoredArray(self.location / name, (self.count, *tail), kind, rows) for name, kind, tail in layout}

    def _read_records(self, name: str, chunk: int | None) -> tuple[Layout, np.ndarray]:
        """A part's share of one chunk, or all of it."""
        file = self._parts / name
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


def open_result(path: PathLike) -> tuple[dict[str, zarr.Array], dict[str, Any]]:
    """The fields and the report of a finished result."""
    location = Location.of(path)
    record = read_record(location, "result")
    arrays = ResultStore(location, "", record["job"]["count"])._arrays(record["fields"])
    return {field: array.as_zarr() for field, array in arrays.items()}, record["report"]


def reset_result(location: Location, job: dict[str, Any], keep: str | None = None) -> None:
    """Mark the result as this job's and unfinished, and remove what we wrote in it, but for the parts `keep`."""
    arrays = _written_arrays(location)
    # The record goes on naming the former arrays until they are gone, in case this is killed.
    write_record(location, "result", complete=False, job=job, arrays=arrays)
    for name in location.children("directory"):
        if name in arrays:
            remove_array(location / name)
        elif name != keep and re.fullmatch(r"parts-[0-9a-f]{16}", name):
            (location / name).clear(_is_part)
    if arrays:
        write_record(location, "result", complete=False, job=job)


def remove_result(location: Location) -> None:
    if (peek_record(location) or {}).get("kind") == "result":
        reset_result(location, {})
        location.clear(lambda file: file.name == "zarr.json")


def refuse_taken(location: Location, names: Iterable[str]) -> None:
    """Arrays of these names are to be written, and must not replace what the user has put in the result."""
    for name in sorted({*names} & {*location.children()} - {*_written_arrays(location)}):
        if (location / name).is_file() or {"zarr.json", ".zarray", ".zgroup"} & {*(location / name).children()}:
            raise InputError(f"{location / name} is not from dmrhbe, and is in the way of the result: move it")


def _written_arrays(location: Location) -> list[str]:
    record: Record = peek_record(location) or {}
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
    with contextlib.suppress(StoreError):  # S3 has no range of an empty file
        return file.read(0, 18)[8:] == b'{"fields":'
    return False


def _layout(fields: Mapping[str, np.ndarray]) -> Layout:
    return [[name, fields[name].dtype.name, list(fields[name].shape[1:])] for name in sorted(fields)]


def _record_type(layout: Layout) -> np.dtype:
    fields = [(name, np.dtype(kind).newbyteorder("<"), tuple(tail)) for name, kind, tail in layout]
    return np.dtype([("row", "<i8"), *fields])
