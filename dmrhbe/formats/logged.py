"""Tables whose log says which of their Parquet files and rows still count. Without the log they would read wrong."""

import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from dmrhbe.errors import InputError, StoreError
from dmrhbe.stores.location import REQUESTS, Location

_LOG_FOLDERS = {"Delta Lake": "_delta_log", "Hudi": ".hoodie"}
_ICEBERG_LOG = re.compile(r"(v\d+|\d+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?")
_PROBLEM = "whose files also hold deleted rows: export it as plain Parquet"


def refuse_logged_table(folder: Location, files: Sequence[str]) -> None:
    """`files` are the paths of all that lies below the folder."""
    logs = {system: re.escape(name) + "/" for system, name in _LOG_FOLDERS.items()}
    for system, log in (logs | {"Iceberg": r"metadata/.*\.metadata\.json"}).items():
        if any(re.match(f"(.*/)?{log}", name) for name in files):
            raise InputError(f"{folder} is a table of {system}, {_PROBLEM}")


def refuse_part_of_logged_table(part: Location) -> None:
    """A partition's folder or a single file has its log in some folder above it."""
    steps = list(_steps_up(part))
    with ThreadPoolExecutor(1 if part.is_local else REQUESTS) as pool:
        for step, system in zip(steps, pool.map(_system_beside, steps), strict=True):
            if system:
                raise InputError(f"{part} is part of the {system} table {step.parent}, {_PROBLEM}")


def _steps_up(part: Location) -> Iterator[Location]:
    """The place and the folders that hold it. A web server's answers about folders cannot be trusted."""
    step = Location(os.path.realpath(part.url)) if part.is_local else part
    while not step.is_web and step.name and (step.is_local or "://" in step.parent.url):
        # These systems keep no data in hidden folders, so what lies there is somebody's export.
        if step.name.startswith(("_", ".")) and "=" not in step.name:
            return
        yield step
        step = step.parent


def _system_beside(step: Location) -> str | None:
    """The system whose log lies in the same folder as this place."""
    with suppress(StoreError):  # One may be allowed to read a table and not the folders above it.
        for system, name in _LOG_FOLDERS.items():
            if (step.parent / name).exists():
                return system
        if step.name == "data" and any(map(_ICEBERG_LOG.fullmatch, (step.parent / "metadata").children())):
            return "Iceberg"
    return None
