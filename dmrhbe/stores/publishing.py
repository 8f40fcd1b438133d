"""The command's outputs, which are built in a scratch folder and then moved into place."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.changes import MAX_ATTEMPTS, discard, temporaries, temporary_name
from dmrhbe.stores.location import Location
from dmrhbe.stores.ownership import Owner, Superseded
from dmrhbe.stores.records import OVERWRITE_ADVICE, Record, claim, write_record
from dmrhbe.stores.results import if_complete, refuse_taken, restart


def check_free(location: Location, overwrite: bool) -> Record | None:
    """Refuse a place that an output may not take. Return the record of any Zarr group that lies there."""
    if not location.exists():
        return None
    record, taken = None, True
    if location.name.lower().endswith(".zarr"):
        record = claim(location, "result", overwrite=True)
        # An output whose move was cut short holds no work that would be lost. An unfinished `out=` job does.
        taken = record is not None and bool(record.get("complete") or "sampler" in record.get("job", ()))
    elif not location.is_file():
        raise InputError(f"{location} is a folder: choose another name")
    if taken and not overwrite:
        raise InputError(f"{location} already exists; {OVERWRITE_ADVICE['command']}")
    return record


@dataclass(frozen=True)
class Staged:
    """An output in its scratch folder. The caller builds it at `path`, and then publishes it."""

    location: Location
    overwrite: bool
    folder: str

    @property
    def path(self) -> str:
        return os.path.join(self.folder, "new")

    def publish_file(self) -> None:
        self.location.move_in(self.path, lambda: check_free(self.location, self.overwrite))

    def publish_group(self, arrays: list[str], rows: int, report: dict[str, Any]) -> None:
        location, job = self.location, {"count": rows}
        record = {"complete": True, "job": job, "arrays": arrays, "report": report}
        # The chunks come before their metadata.
        files = sorted(Location(self.path).walk(), key=lambda name: -name.count("/"))
        members = {name: (Location(self.path) / name / "zarr.json").read() for name in arrays}
        write_record(Location(self.path), "result", record, members=members)
        self._check_kept()
        if location.is_local and not location.exists():
            with contextlib.suppress(OSError):  # Another job may just have made it.
                os.rename(self.path, location.url)
                return
        # Files are moved one by one, so that what the user keeps in the group stays. The record says when it is whole.
        owner = self._take(job, arrays)
        for name in files:
            (location / name).move_in(os.path.join(self.path, name), owner.check)
        owner.record(record, if_complete(location, members))

    def _take(self, job: dict[str, Any], arrays: list[str]) -> Owner:
        """Take the group over. An earlier job, though it cannot finish, may change the record, so this tries again."""
        for _ in range(MAX_ATTEMPTS):
            former, owner = check_free(self.location, self.overwrite), Owner(self.location, "result")
            self._check_kept()
            refuse_taken(self.location, arrays)
            with contextlib.suppress(Superseded):
                restart(owner, former, job, arrays)
                return owner
        raise Superseded.of(self.location)

    def _check_kept(self) -> None:
        """Raise if a later job has removed the scratch folder.

        Zarr makes a missing folder anew, so only the file "mark" shows that none of the output was lost.
        """
        if not os.path.exists(os.path.join(self.folder, "mark")):
            raise Superseded.of(self.location)


@contextlib.contextmanager
def staging(location: Location, overwrite: bool) -> Iterator[Staged]:
    """Make a scratch folder for this output, and remove those of earlier jobs, which may have been killed."""
    parent = location.parent.url if location.is_local else tempfile.gettempdir()
    name = f"{location.name}.new" if location.is_local else temporary_name("dmrhbe")
    with location.trying("write"):
        for earlier in temporaries(os.path.join(parent, name)):
            # It is renamed first, so that a job that still runs sees either all of its folder or none.
            with contextlib.suppress(OSError):
                os.rename(earlier, taken := os.path.join(parent, temporary_name(name)))
                discard(taken)
        os.mkdir(folder := os.path.join(parent, temporary_name(name)))
        staged = Staged(location, overwrite, folder)
        try:
            open(os.path.join(folder, "mark"), "x").close()
            yield staged
        except (OSError, StoreError):
            staged._check_kept()
            raise
        finally:
            discard(folder)
