"""What says which row a result belongs to: a frame's index and the kept columns. Results become frames through them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dmrhbe.errors import InputError

RESULT_COLUMNS = ("value", "log_value", "relative_stderr")

Results = Mapping[str, Any]  # Each array has one entry or one vector a row, and may be of NumPy, Dask or Zarr.


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels of rows that have only their numbers, as in an array. Subclasses know more."""

    names: tuple[Any, ...] = ()  # These are the kept columns.

    def frame(self, results: Results) -> Any:
        """Return the kept columns, and then the results."""
        columns = as_columns(results)
        refuse_clashes(self.names, columns)
        return self.read(len(next(iter(columns.values())))).beside(columns)

    def read(self, count: int) -> Held:
        """Bring the labels of all `count` rows into this process."""
        return self.read_rows(range(count))

    def read_rows(self, rows: Any) -> Held:
        import pandas as pd

        return Held((), pd.DataFrame(index=rows))

    def at(self, rows: np.ndarray) -> Labels:
        """The labels of these rows. Nothing is read that is not in memory."""
        return _Some(self.names, self, rows=rows)

    def at_few(self, rows: np.ndarray) -> Labels:
        """As `at`, for rows that people will look at, so that their labels are worth some work on the workers."""
        return self.at(rows)

    def of_own_rows(self) -> Labels:
        """The same, for results that may differ between rows of equal coordinates."""
        return self


@dataclass(frozen=True, eq=False)
class Held(Labels):
    """A pandas frame of the kept columns, with the input's index."""

    kept: Any = None

    def read(self, count: int) -> Held:
        return self

    def read_rows(self, rows: np.ndarray) -> Held:
        return Held(self.names, self.kept.iloc[rows])

    def at(self, rows: np.ndarray) -> Held:
        return self.read_rows(rows)

    def beside(self, columns: Mapping[str, np.ndarray]) -> Any:
        import pandas as pd

        # Rows are joined by position, since an index may repeat its values.
        frame = pd.concat([self.kept.reset_index(drop=True).copy(), pd.DataFrame(columns)], axis=1)
        frame.index = self.kept.index.copy()
        return frame


@dataclass(frozen=True, eq=False)
class HeldInPolars(Held):
    def read_rows(self, rows: np.ndarray) -> Held:
        return HeldInPolars(self.names, self.kept[rows]) if self.names else self

    def beside(self, columns: Mapping[str, np.ndarray]) -> Any:
        import polars as pl

        return pl.DataFrame([*self.kept.get_columns(), *(pl.Series(name, columns[name].copy()) for name in columns)])


@dataclass(frozen=True, eq=False)
class Unread(Labels):
    """The kept columns of large files, which are read whenever they are asked for."""

    reader: Callable[[], Held] = field(kw_only=True)

    def read(self, count: int) -> Held:
        return self.reader()

    def read_rows(self, rows: np.ndarray) -> Held:
        return self.reader().read_rows(rows)


@dataclass(frozen=True, eq=False)
class Lost(Labels):
    """Labels that could not be stored. A frame without them comes with a warning."""

    cause: str = ""

    def read_rows(self, rows: Any) -> Held:
        lacks = f"lacks the kept columns {list(self.names)}, and " if self.names else ""
        warnings.warn(f"{self.cause}, so this frame {lacks}is indexed by row number, from 0", stacklevel=5)
        return super().read_rows(rows)


@dataclass(frozen=True, eq=False)
class _Some(Labels):
    whole: Labels = field(default_factory=Labels)
    rows: np.ndarray = field(kw_only=True)

    def read(self, count: int) -> Held:
        return self.whole.read_rows(self.rows)

    def read_rows(self, rows: np.ndarray) -> Held:
        return self.whole.read_rows(self.rows[rows])


def as_columns(results: Results) -> dict[str, np.ndarray]:
    """The entries of a vector are called name[0], name[1] and so on, as those of an input are."""
    columns: dict[str, np.ndarray] = {}
    for name, array in results.items():
        values = np.asarray(array)
        columns |= {name: values} if values.ndim == 1 else {f"{name}[{k}]": each for k, each in enumerate(values.T)}
    return columns


def refuse_clashes(theirs: Iterable[Any], ours: Iterable[str]) -> None:
    if clashes := sorted({*ours} & {*theirs}):
        raise InputError(
            f"a frame of results has a column {clashes[0]!r} of its own, so the input's cannot stand in it: rename that"
        )
