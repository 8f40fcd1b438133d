"""One run at a time writes a store: the one that the record names.

A run that was killed cannot be told from one that is slow, so a new run takes an unfinished store over at once. The
former run is refused from then on, because `Owner.check` guards each change that it makes to a file that both use.
"""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field

from dmrhbe.errors import StoreError
from dmrhbe.stores.location import Location
from dmrhbe.stores.records import Members, Record, check_shared, peek_record, verified, write_record


class Superseded(StoreError):
    """Another run is writing the store, or has written it."""

    @classmethod
    def of(cls, path: Location) -> Superseded:
        return cls(f"another job has taken over {path}, so this one stops: only one job may write a path at a time")


@dataclass(frozen=True)
class Owner:
    """A run's right to write a store. The client takes it, and its tasks carry it."""

    root: Location
    kind: str
    run: str = field(default_factory=lambda: uuid.uuid4().hex)

    def take(self, former: Record | None, contents: Record) -> None:
        """Write this run's first record, unless the record has changed since the run read it as `former`."""

        def unchanged() -> None:
            # A request that is sent twice finds its own record.
            if (found := peek_record(self.root)) != former and (found or {}).get("run") != self.run:
                raise Superseded.of(self.root)

        write_record(self.root, self.kind, {**contents, "run": self.run}, unchanged)

    def record(self, contents: Record, members: Members | None = None) -> None:
        write_record(self.root, self.kind, {**contents, "run": self.run}, self.check, members)

    def check(self) -> Record:
        """Return the record, or raise `Superseded` if it no longer names this run."""
        if (record := peek_record(self.root)) is None:
            check_shared(self.root)
        if record is None or record.get("run") != self.run:
            raise Superseded.of(self.root)
        return verified(record, self.root, self.kind)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """A later run removes the files of this one. If that is why something fails, say so."""
        try:
            yield
        except StoreError as error:
            record = None
            with contextlib.suppress(StoreError):
                record = peek_record(self.root)
            if record and record.get("run") != self.run and not isinstance(error, Superseded):
                raise Superseded.of(self.root) from error
            raise
