"""Dask input whose rows have no fixed order, as after a merge. It is computed once, with all that belongs to its rows.

Rows are paired by position, and are read in several graphs. That holds only if every graph gives them in one order.
"""

from __future__ import annotations

import re
import warnings
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.sizeof import sizeof
from dask.task_spec import Task
from dask.utils import format_bytes

from dmrhbe.errors import InputError
from dmrhbe.runtime.clients import computed
from dmrhbe.runtime.limits import memory_limit

# The tasks by which Dask moves a frame's rows. Their order follows the timing, or the columns that a graph asks for.
SHUFFLE = re.compile(r"diskshuffle|p2pshuffle|hashjoinp2p|taskshuffle|simpleshuffle|broadcastjoin")
STORED = ("array-", "from-zarr-")  # Arrays whose names begin so only read stored rows, whose order is fixed.
TRIED_ROWS = 1000  # The first part is computed twice, and this many of its rows are compared.
HELD_SHARE = 0.2  # Computed input may take this share of memory, since joining and indexing it make copies.
REMEDY = "call persist() on the Dask frame or write it to a file, and take every input from that"


def in_fixed_order(inputs: dict[str, Any]) -> list[Any]:
    """These inputs, which are paired row by row, in a form that gives the same rows at every read.

    Either all come back as they are, or those that are not None or a number come back in this process's memory.
    """
    given = {name: data for name, data in inputs.items() if not (data is None or isinstance(data, int | float))}
    causes = {name: disorder(data) for name, data in given.items()}
    if not any(causes.values()):
        return list(inputs.values())
    first = next(name for name in causes if causes[name])
    for name in causes:
        if causes[name] != causes[first]:
            raise unpaired(first, name)
    held = dict(zip(given, _computed_together(list(given.values()), first), strict=True))
    warnings.warn(
        f"{_unordered(first)}, so they were computed once, into this process; results by row follow that order, which "
        f"Dask will not repeat. To match them with your rows, use to_frame(), or {REMEDY}",
        stacklevel=3,
    )
    return [held.get(name, data) for name, data in inputs.items()]


def unpaired(name: str, other: str) -> InputError:
    return InputError(f"{_unordered(name)}, so they cannot be paired with {other}: {REMEDY}")


def disorder(data: Any) -> set[str]:
    """What may reorder the rows, if anything. Inputs with the same causes stay together within one graph."""
    if not (isinstance(data, da.Array) or hasattr(data, "to_dask_array")):
        return set()
    if isinstance(data, da.Array) and data.name.startswith(STORED):
        return set()
    # A part that was persisted keeps the name of the task that made it.
    graph = data.__dask_graph__().items()
    names = {key[0] for key, work in graph if isinstance(key, tuple) and isinstance(work, Task | tuple)}
    if shuffles := set(filter(SHUFFLE.search, map(str, names))):
        return set() if _is_sorted_by_index(data) else shuffles
    # The caller's own function may draw at random, or ask a database. It is tried on the first part.
    head = dask.delayed(_head)(_parts(data, optimized=True)[0])
    if _are_equal(*computed([head]), *computed([head])):
        return set()
    # Each array has its own copy of a frame's tasks, so no two arrays can be trusted to share the draws.
    return {data.name if isinstance(data, da.Array) else "a function"}


def refuse_unstable_sort(frame: Any) -> None:
    """Raise if a column that is mapped from this Dask frame, and assigned to it, could come to lie beside other rows.

    For the head or the tail of a sorted frame Dask selects rows without sorting. It does not do so for the mapped
    column, so the two may break ties differently.
    """
    try:
        selects = any(type(step).__name__ == "NFirst" for step in frame.head(1, compute=False).simplify().expr.walk())
    except KeyError:  # That selection fails where the sorted column has been dropped.
        selects = True
    if selects and not _is_sorted_by_index(frame):
        raise InputError(
            "the Dask frame ends in sort_values, or in set_index on a column with ties, after which Dask could put a "
            f"result beside the wrong row: sort it after you have assigned the results, or {REMEDY}"
        )


def _unordered(name: str) -> str:
    return f"the rows of {name} have no fixed order, as after a merge, a shuffle or an unseeded draw in Dask"


def _is_sorted_by_index(data: Any) -> bool:
    """Whether the index fixes the order, as it does after `set_index` on a column without ties."""
    known = getattr(data, "known_divisions", False)
    return known and all(computed(map(dask.delayed(_has_rising_index), data.to_delayed())))


def _has_rising_index(part: Any) -> bool:
    return bool(part.index.is_unique and part.index.is_monotonic_increasing)


def _head(part: Any) -> Any:
    return (part.iloc if hasattr(part, "iloc") else np.atleast_1d(part))[:TRIED_ROWS].copy()


def _are_equal(first: Any, second: Any) -> bool:
    if hasattr(first, "iloc"):
        return bool(first.reset_index(drop=True).equals(second.reset_index(drop=True)))
    # Anything but numbers is refused later, by its type.
    return first.dtype.kind not in "biuf" or np.array_equal(first, second, equal_nan=True)


def _parts(data: Any, optimized: bool) -> list[Delayed]:
    """Runs of whole rows, in order."""
    if not isinstance(data, da.Array):
        return list(data.to_delayed(optimize_graph=optimized))
    whole_rows = data.rechunk(dict.fromkeys(range(1, data.ndim), -1)) if data.ndim > 1 else data
    return list(whole_rows.to_delayed(optimize_graph=optimized).ravel())


def _computed_together(inputs: list[Any], name: str) -> list[Any]:
    # Optimising would give each input a shuffle of its own, of just its columns.
    parts = [_parts(data, optimized=len(inputs) == 1) for data in inputs]
    every = [part for some in parts for part in some]
    size, room = sum(computed(map(dask.delayed(sizeof), every))), int(HELD_SHARE * memory_limit())
    if size > room:
        raise InputError(
            f"{_unordered(name)}, and their {format_bytes(size)} are over the {format_bytes(room)} that this process "
            f"may hold: {REMEDY}"
        )
    found = iter(computed(every))
    return [_joined([next(found) for _ in some]) for some in parts]


def _joined(parts: list[Any]) -> Any:
    if isinstance(parts[0], np.ndarray):
        return (np.ma if any(map(np.ma.is_masked, parts)) else np).concatenate(parts)
    import pandas as pd

    return pd.concat([part for part in parts if len(part)] or parts)
