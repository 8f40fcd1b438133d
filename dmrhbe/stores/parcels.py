"""Scratch files through which `partition` regroups rows. They lie in the unfinished output, which all workers share.

A parcel holds one piece of the input, sorted by shard, so that a shard takes one range from each.
"""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from dmrhbe.errors import StoreError
from dmrhbe.stores.arrays import checksum
from dmrhbe.stores.location import REQUESTS, Location

MARK = b"dmrhbe parcel 1\n"  # A parcel begins with this, which shows that the file is ours to remove.
# This locates one shard's records in a parcel. `start` and `count` are in records.
SHARE = np.dtype([("start", np.int64), ("count", np.int64), ("checksum", np.uint32)])


@dataclass(frozen=True)
class Parcels:
    folder: Location

    def write(self, number: int, records: np.ndarray, shard_of: np.ndarray, shards: int) -> np.ndarray:
        """Write the records, sorted by shard, and return each shard's `SHARE`."""
        records, shares = records[np.argsort(shard_of, kind="stable")], np.zeros(shards, SHARE)
        shares["count"] = np.bincount(shard_of, minlength=shards)
        shares["start"] = np.cumsum(shares["count"]) - shares["count"]
        shares["checksum"] = [checksum(run.view(np.uint8)) for run in np.split(records, shares["start"][1:])]
        self._file(number).write(MARK, records.view(np.uint8).data)
        return shares

    def read(self, shares: np.ndarray, record: np.dtype) -> Iterator[np.ndarray]:
        """Yield one shard's records from its share of every parcel, in the parcels' order."""

        def fetch(number: int) -> np.ndarray:
            start, count, expected = shares[number].item()
            offset = len(MARK) + start * record.itemsize
            content = self._file(number).read(offset, offset + count * record.itemsize)
            if len(content) != count * record.itemsize or checksum(content) != expected:
                raise StoreError(f"{self._file(number)} is damaged: partition the points again")
            return np.frombuffer(content, record)

        numbers = iter(np.flatnonzero(shares["count"]).tolist())
        if self.folder.is_local:
            yield from map(fetch, numbers)
            return
        with ThreadPoolExecutor(REQUESTS) as pool:
            while batch := list(itertools.islice(numbers, 4 * REQUESTS)):
                yield from pool.map(fetch, batch)

    def remove(self) -> None:
        self.folder.clear(_is_parcel)

    def _file(self, number: int) -> Location:
        return self.folder / f"parcel-{number:05d}"


def _is_parcel(file: Location) -> bool:
    with contextlib.suppress(StoreError):  # S3 refuses to read a range of an empty file.
        return bool(re.fullmatch(r"parcel-\d{5,}", file.name)) and file.read(0, len(MARK)) == MARK
    return False
