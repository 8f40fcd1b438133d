"""The table that `dmrhbe kde` writes, and where it goes. A write that fails does not cost the job its work."""

from __future__ import annotations

import contextlib
import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dmrhbe.cli.inputs import Rows
from dmrhbe.cli.status import STANDARD_OUTPUT
from dmrhbe.errors import InputError, StoreError
from dmrhbe.estimate import Estimate
from dmrhbe.formats.outputs import BLOCK_ROWS, Output, print_csv
from dmrhbe.stores.location import Location
from dmrhbe.stores.records import claim
from dmrhbe.stores.results import Draft, remove_result

HELD_QUERIES = 20_000_000  # results of more queries than this go through a store, whatever the output's format
RESULT_COLUMNS = ("log_density", "relative_stderr", "below_floor")

Blocks = Callable[[], Iterable[pa.Table]]


@dataclass(frozen=True)
class Destination:
    """An output that has been checked; None stands for standard output."""

    output: Output | None

    @classmethod
    def of(cls, options: Namespace) -> Destination:
        return cls(None if options.out == STANDARD_OUTPUT else Output.at(options.out, options.overwrite))

    def draft(self, count: int) -> Draft | None:
        """Where workers leave the finished blocks of so many queries, from which the same command resumes."""
        if self.output is None or (self.output.ending != ".zarr" and count <= HELD_QUERIES):
            return None
        draft = Draft(f"{self.output.location}.partial")
        claim(Location(draft), "result", overwrite=True)
        return draft

    def labels(self, rows: Rows | None, count: int, options: Namespace) -> dict[str, Any]:
        """The columns that say which query a result belongs to."""
        labels: dict[str, Any] = dict(rows.carried) if rows else {}
        numbered = options.top is not None or bool(rows and rows.table and options.skip_incomplete)
        for name, cells in labels.items():
            if name.casefold() in (*RESULT_COLUMNS, *["row"] * numbered):
                raise InputError(
                    f"the output has a column {name!r} of its own, so that one cannot be copied: rename it"
                )
            # Zarr has no empty cell, and every block must come out in one type.
            if self.output and self.output.ending == ".zarr" and cells.null_count:
                labels[name] = cells if pa.types.is_floating(cells.type) else cells.cast(pa.string())
        if numbered:
            labels["row"] = rows.input_rows(np.arange(count)) if rows else np.arange(count)
        if self.output:
            self.output.check_names([*labels, "log_density", "relative_stderr"])
        return labels

    def write(self, blocks: Blocks, count: int, report: dict[str, Any], draft: Draft | None = None) -> None:
        try:
            if self.output is None:
                print_csv(blocks())
            else:
                self.output.write(blocks(), count, report)
        except (InputError, StoreError) as error:
            if saved := self._rescue(blocks, count, report):
                raise StoreError(f"{error.command_text}. The result was written to {saved} instead") from error
            if draft is not None:
                advice = "run the command again, without --overwrite, to write it"
                raise StoreError(f"{error.command_text}. The work is kept in {draft}: {advice}") from error
            raise
        if draft is not None:
            remove_result(Location(draft))

    def _rescue(self, blocks: Blocks, count: int, report: dict[str, Any]) -> str | None:
        """Write to a new folder, among the temporary files or else in the working directory."""
        name = "result.csv" if self.output is None else f"result{self.output.ending}"
        for parent in (None, os.curdir):
            with contextlib.suppress(OSError, InputError):
                folder = os.path.abspath(tempfile.mkdtemp(prefix="dmrhbe-result-", dir=parent))
                try:
                    Output.at(path := os.path.join(folder, name)).write(blocks(), count, report)
                except StoreError:
                    os.rmdir(folder)
                else:
                    return path
        return None


def every_row(estimate: Estimate, log_normaliser: float, labels: dict[str, Any]) -> Iterator[pa.Table]:
    for start in range(0, len(estimate), BLOCK_ROWS):
        span = slice(start, start + BLOCK_ROWS)
        columns = {name: values[span] for name, values in labels.items()}
        columns["log_density"] = estimate.log_value[span] - log_normaliser
        columns["relative_stderr"] = estimate.relative_stderr[span]
        if estimate.report["floor"]:
            columns["below_floor"] = estimate.below_floor[span]
        yield pa.table(columns)


def some_rows(rows: np.ndarray, log_density: np.ndarray, labels: dict[str, Any]) -> Iterator[pa.Table]:
    yield pa.table({**{name: values.take(rows) for name, values in labels.items()}, "log_density": log_density})
