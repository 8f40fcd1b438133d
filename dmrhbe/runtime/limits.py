"""How much memory this process may take. In a container or a batch job that is less than the machine has."""

from __future__ import annotations

import contextlib
import functools
import sys
from pathlib import Path, PurePosixPath

import psutil

# /proc/self/cgroup names a controller, which is "" in version 2 of control groups. Each has a folder and limit files.
LIMIT_FILES = {"": ("", ["memory.max", "memory.high"]), "memory": ("memory", ["memory.limit_in_bytes"])}


def memory_limit() -> int:
    """In bytes: the least of the machine's memory, the control group's limit, and `ulimit -m`."""
    limits = [_machine_bytes(), *group_limits(Path("/"))]
    if sys.platform != "win32":
        import resource

        limits += resource.getrlimit(resource.RLIMIT_RSS)
    return int(min(limit for limit in limits if limit > 0))


@functools.cache
def _machine_bytes() -> int:
    return psutil.virtual_memory().total


@functools.cache
def group_limits(root: Path) -> tuple[int, ...]:
    """The limits of our control group and those above it. Dask reads only the topmost, and so misses a SLURM job's."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:  # This is not Linux.
        return ()
    limits = []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        group = PurePosixPath(path.lstrip("/"))
        for folder, names in (LIMIT_FILES[each] for each in controllers.split(",") if each in LIMIT_FILES):
            for file in (level / name for level in (group, *group.parents) for name in names):
                with contextlib.suppress(OSError, ValueError):  # A group without a limit has no file, or says "max".
                    limits.append(int((root / "sys/fs/cgroup" / folder / file).read_text()))
    return tuple(limits)
