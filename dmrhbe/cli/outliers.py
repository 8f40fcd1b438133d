"""What `dmrhbe outliers` does: it lists a table's most anomalous rows, each with the columns that set it apart."""

from __future__ import annotations

import unicodedata
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dmrhbe.anomalies.explanation import Explanation, value_text, values_of
from dmrhbe.anomalies.model import Model
from dmrhbe.anomalies.passes import take
from dmrhbe.anomalies.roles import Role
from dmrhbe.cli.cluster import cluster
from dmrhbe.cli.inputs import delimiter_of, listed_names, refuse_to_replace
from dmrhbe.cli.results import Destination
from dmrhbe.cli.status import STANDARD_OUTPUT, note, printable
from dmrhbe.errors import InputError
from dmrhbe.formats.cells import printable as plain_cells
from dmrhbe.formats.columns import is_id_name
from dmrhbe.formats.dialect import TextOptions
from dmrhbe.formats.mixed import open_mixed
from dmrhbe.options import whole_number
from dmrhbe.runtime.clients import runner_for
from dmrhbe.runtime.runner import Runner

MAX_REASONS = 3  # At most so many columns are named for a row.
MIN_SHARE = 0.15  # Beside the first, a column is named only if it has this share.
MAX_WIDTH = 32  # A user's text is cut to so many characters in the terminal.


class Reason(NamedTuple):
    column: str
    value: Any
    typical: Any
    share: float


class Findings(NamedTuple):
    rows: np.ndarray
    scores: np.ndarray
    ids: dict[str, pa.ChunkedArray]  # It has one column, or none.
    reasons: list[list[Reason]]


def outliers(options: Namespace) -> None:
    top, seed = whole_number(options.top, "--top", 1), whole_number(options.seed, "seed", 0)
    destination = None if options.out is None else Destination.of(options)
    if destination:
        refuse_to_replace(options.out, options.tables)
    text = TextOptions(delimiter_of(options), options.decimal, options.header_line)
    table = open_mixed(options.tables, options.missing, text, options.encoding)
    for each in table.notes:
        note(f"{table.where}: {each}")
    stated = None if options.id is None else table.find([options.id])[0]
    table = replace(table, index=table.index | {stated}, named=True) if stated else table
    with cluster(options, table.count * len(table.names)) as client:
        # Flagged rows never count as typical, so as many are flagged as the detector would by default.
        runner, flagged = runner_for(client), max(1, min(top, table.count // 2), table.count // 100)
        model = Model.fit(runner, table, listed_names(options.columns), flagged, seed)
        for doubt in model.doubts:
            note(f"{table.where}: {doubt.fact}; {doubt.command}")
        findings = _findings(runner, model, top, stated or _id_of(model))
    if options.out != STANDARD_OUTPUT and not options.quiet:
        print("\n".join(_lines(findings)), flush=True)
    if destination:
        data = _as_data(findings)
        if destination.output:
            destination.output.check_names(data.column_names)
        report = {"rows": table.count, "columns": model.encoder.names, "seed": seed}
        destination.write(lambda: [data], len(data), report)


def _id_of(model: Model) -> str | None:
    """A column that is called an id comes first, and the index of a frame last."""
    names = [name for name, role in model.roles.items() if role is Role.ID]
    return min(names, key=lambda name: (name in model.table.index, not is_id_name(name)), default=None)


def _findings(runner: Runner, model: Model, top: int, id_name: str | None) -> Findings:
    rows, names, spelling = model.lowest(top), model.encoder.names, model.table.spelling
    cells = take(runner, model.table, rows, list(dict.fromkeys([*names, *filter(None, [id_name])])))
    explanation = Explanation.of(runner, model, model.encoder.encode(cells, spelling))
    values, reasons = [values_of(column, cells, spelling) for column in model.encoder.columns], []
    for row, (shares, typical) in enumerate(zip(explanation.shares, explanation.typical(runner, model), strict=True)):
        first, *others = np.argsort(-shares, kind="stable")[:MAX_REASONS]
        named = [first, *(column for column in others if shares[column] >= MIN_SHARE)]
        reasons.append([Reason(names[k], values[k][row], typical[k], float(shares[k])) for k in named])
    return Findings(rows, model.scores[rows], {id_name: plain_cells(cells[id_name])} if id_name else {}, reasons)


def _lines(findings: Findings) -> list[str]:
    columns = [["row", *map(str, findings.rows)]]
    columns += [[_shown(name), *(_shown(str(cell)) for cell in ids.to_pylist())] for name, ids in findings.ids.items()]
    columns += [["score", *(f"{score:.2f}" for score in findings.scores)]]
    padded = [[" " * (max(map(_width, column)) - _width(cell)) + cell for cell in column] for column in columns]
    why = ["set apart by (and typical of similar rows)", *map(_sentence, findings.reasons)]
    return ["  ".join(cells) for cells in zip(*padded, why, strict=True)]


def _sentence(reasons: Sequence[Reason]) -> str:
    texts = ([_shown(each) for each in (r.column, value_text(r.value), value_text(r.typical))] for r in reasons)
    return ", ".join(f"{column} {value} ({typical})" for column, value, typical in texts)


def _shown(text: str) -> str:
    return printable(text if len(text) <= MAX_WIDTH else text[: MAX_WIDTH - 3] + "...")


def _width(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(each) in "WF" else 1 - bool(unicodedata.combining(each)) for each in text
    )


def _as_data(findings: Findings) -> pa.Table:
    """Values are text, since a reason's column differs from row to row."""
    columns: dict[str, Any] = {"score": findings.scores}
    for rank in range(MAX_REASONS):
        reasons = [each[rank] if rank < len(each) else Reason("", None, None, np.nan) for each in findings.reasons]
        for name, cells in zip(Reason._fields, zip(*reasons, strict=True), strict=True):
            values, kind = (cells, pa.float64()) if name == "share" else (map(_spelt, cells), pa.string())
            columns[f"{name}_{rank + 1}"] = pa.array(list(values), kind, from_pandas=True)
    for name in findings.ids:
        if name.casefold() in ("row", *columns):
            raise InputError(f"the output has a column {name!r} of its own, so that id cannot be copied: rename it")
    return pa.table({"row": findings.rows, **findings.ids, **columns})


def _spelt(value: Any) -> str | None:
    return None if value in (None, "") else repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
