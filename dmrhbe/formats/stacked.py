"""The rows of several files, one file after another, as one source."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed

from dmrhbe.errors import InputError
from dmrhbe.formats.sources import Source
from dmrhbe.runtime.runner import Part


def stacked(sources: Sequence[Source], paths: Sequence[str]) -> Source:
    """Columns that have names may come in another order in each file."""
    first = sources[0]
    for source, path in zip(sources, paths, strict=True):
        if source.row_numbers is not None:
            raise InputError(f"{path} is a partitioned store, which cannot be one of a list: pass it alone")
        if sorted(_described(source)) != sorted(_described(first)):
            raise InputError(
                f"the files of a list must have the same columns, but {paths[0]} has {', '.join(_described(first))} "
                f"and {path} has {', '.join(_described(source))}"
            )
    sources = [source.select(first.columns) for source in sources]
    starts = [0, *itertools.accumulate(source.shape[0] for source in sources)]

    def fetch(start: int, stop: int) -> Part:
        touched = range(int(np.searchsorted(starts, start, "right")) - 1, int(np.searchsorted(starts, stop)))
        parts = [sources[k].part(max(start - starts[k], 0), min(stop, starts[k + 1]) - starts[k]) for k in touched]
        if len(parts) == 1:
            return parts[0]
        if all(isinstance(part, np.ndarray) for part in parts):
            return _joined(*parts)
        if any(isinstance(part, Delayed) for part in parts):
            return delayed(_joined)(*(part if isinstance(part, Delayed) else _task(part) for part in parts))
        return partial(_joined, *parts)

    edges = {at + edge for at, source in zip(starts, sources, strict=False) for edge in source.edges or ()}
    return replace(
        first,
        shape=(starts[-1], first.shape[1]),
        dtype=np.result_type(*(source.dtype for source in sources)),
        fetch=fetch,
        edges=sorted({*starts, *edges}),
        picked=None,
    )


def _described(source: Source) -> list[str]:
    return list(map(repr, source.columns)) if source.columns else [f"{source.shape[1]} without names"]


def _task(part: Any) -> Delayed:
    return delayed(partial(_joined, part))()


def _joined(*parts: Any) -> np.ndarray:
    return np.concatenate([part() if callable(part) else part for part in parts])
