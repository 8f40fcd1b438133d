"""An array's file as the command sees it: a table whose columns count from 1, and whose rows may be incomplete."""

import itertools
from collections.abc import Sequence
from functools import partial

import dask
import numpy as np
import pyarrow as pa

from dmrhbe.errors import InputError
from dmrhbe.formats.cells import gathered, piece_of
from dmrhbe.formats.columns import MEMORY_BYTES, SKIP_ADVICE, Piece, Request, Selection, Table
from dmrhbe.formats.sources import Part, Source
from dmrhbe.formats.suspects import Sketch, marker_doubts

TASK_VALUES = 1 << 22  # One task looks at so many numbers, which bounds its memory.
HEAD_VALUES = 1 << 18  # Undeclared markers are sought among so many, which takes no time beside the job.


def complete_rows(source: Source, where: str, points: Sequence[int], kept: Sequence[int], request: Request) -> Table:
    """The rows that have a number in each of the columns `points`. The `kept` ones are carried."""
    selection = Selection(None, tuple(points), None, None, tuple(kept), request, dtype=source.dtype)
    used = source.take(selection.used)
    spans = itertools.pairwise(used.bounds(TASK_VALUES // source.shape[1]))
    pieces = [
        dask.delayed(partial(_piece, used.part(*span), selection, where, span[0]), pure=False)() for span in spans
    ]
    return gathered(pieces, source.shape[0], selection, where, (), MEMORY_BYTES)


def refusing_gaps(source: Source) -> Source:
    """The same rows, with an error for NaN that names its column by the source's label."""
    return source.checked(partial(_refuse_gaps, source.name, source.all_labels))


def marker_notes(source: Source) -> list[str]:
    """On markers that seem to be undeclared, in the first rows."""
    count, width = source.shape
    head = source.read(0, min(count, max(1, HEAD_VALUES // width)))
    doubts = marker_doubts(Sketch.of(head), source.all_labels)
    return [f"{doubt.fact}; {doubt.command}" for doubt in doubts]


def _piece(part: Part, selection: Selection, where: str, start: int) -> Piece:
    block = np.asarray(part() if callable(part) else part)
    # Markers are matched in the stored type, which Arrow may not have.
    block = np.asfortranarray(selection.missing.blanked(block), selection.dtype)
    return piece_of(dict(zip(selection.used, map(pa.array, block.T), strict=True)), selection, where, start)


def _refuse_gaps(name: str, labels: Sequence[str], rows: np.ndarray, first_row: int) -> np.ndarray:
    if rows.dtype.kind == "f" and not (finite := np.isfinite(rows)).all():
        row, column = np.argwhere(~finite)[0]
        place = f"in row {first_row + row} (counting from 0), {labels[column]}"
        if np.isnan(rows[row, column]):
            raise InputError(f"{name} have NaN {place}", **SKIP_ADVICE)
        raise InputError(f"{name} have an infinite value {place}")
    return rows
