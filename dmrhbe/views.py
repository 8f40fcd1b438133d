"""Describe an index or a result as HTML for a notebook. The command prints some of the same phrases."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice
from typing import Any

import numpy as np
from dask.utils import format_bytes, format_time

MAX_LISTED = 16  # Up to this many shards, columns or bandwidths are shown one by one.
MAX_ROWS = 50  # A table shows up to this many outliers.
MAX_CELL = 80  # It shows up to this many characters of a cell.


def index_html(description: dict[str, Any]) -> str:
    """Render what `Index.describe` returns."""
    shards, names = description["shards"], description["columns"]
    points = sum(shard["bytes"] for shard in shards)
    tables = {name: sum(shard["table_bytes"][name] for shard in shards) for name in shards[0]["table_bytes"]}
    memory = [f"{format_bytes(points)} of points", *(f"{format_bytes(n)} of {k} tables" for k, n in tables.items())]
    workers = f"{description['workers']}, with {count_text(description['threads'], 'thread')} in all"
    facts = {
        "Points": f"{description['points']:,} × {description['dimensions']:,}, {description['dtype']}",
        **({"Columns": _listed(names)} if names else {}),
        "Kernel": description["kernel"][:200],
        "Shards": f"{len(shards):,}",
        "Memory": ", ".join(memory),
        "Workers": workers + ("; each keeps every shard" if description["replicated"] else ""),
    }
    rows = [
        [number, f"{shard['points']:,}", shard["annuli"]]
        + [format_bytes(shard["bytes"]), format_bytes(sum(shard["table_bytes"].values())), shard["worker"]]
        for number, shard in enumerate(shards[:MAX_LISTED])
    ]
    table = _table(["Shard", "Points", "Annuli", "Memory", "Tables", "Worker"], rows)
    summary = "Each shard" if len(shards) <= MAX_LISTED else f"The first {MAX_LISTED} shards"
    return _card(
        "Index", facts, f"<details{' open' * (len(shards) <= 4)}><summary>{summary}</summary>{table}</details>"
    )


def estimate_html(estimate: Any) -> str:
    """Render the estimate's report alone, so that showing an estimate reads and computes nothing."""
    report = estimate.report
    work, seconds = report["work"], report["seconds"]
    each = work["evaluations"] / work["queries"]
    promise = f"within {_percent(report['rtol'])} for {_percent(report['confidence'])} of the queries"
    if report["guarantee"] == "worst_case":
        promise = f"each query within {_percent(report['rtol'])} with probability {_percent(report['confidence'])}"
    if report["floor"]:
        promise += f", with a floor of {report['floor']:g}"
    facts = {
        "Queries": f"{work['queries']:,}",
        "Method": report["method"],
        "Promise": promise if report["rtol"] else "exact",
        "Audit": audit_text(report),
        "Work": f"{each:,.0f} evaluations a query, {_percent(each / work['points'], 2)} of the exact sum's",
        "Time": f"{format_time(seconds['total'])}, of which {format_time(seconds['plan'])} for the plan",
    }
    return _card("Estimate", facts)


def outliers_html(columns: Sequence[tuple[Any, Any]]) -> str:
    """Render named columns, of which the last two are the results."""
    count, notes = len(columns[0][1]), []
    if (hidden := len(columns) - MAX_LISTED) > 0:
        columns = [*columns[: MAX_LISTED - 2], *columns[-2:]]
        notes.append(count_text(hidden, "more column"))
    if count > MAX_ROWS:
        notes.append(count_text(count - MAX_ROWS, "more row"))
    rows = zip(*(map(_cell_text, islice(cells, MAX_ROWS)) for _, cells in columns), strict=True)
    rest = f"<p><code>to_frame()</code> has {' and '.join(notes)}.</p>" if notes else ""
    return _card("Outliers", {}, _table([_cell_text(name) for name, _ in columns], rows) + rest)


def audit_text(report: dict[str, Any]) -> str:
    audit = report["audit"]
    if not audit["queries"]:
        return "not needed: every sum is exact" if report["method"] == "exact" else "none in this call"
    low = audit.get("lowest")  # The report of an earlier version has none.
    tail = low and f"; of the {low['queries']} lowest estimates, the worst is off by {max(low['errors']):.1%}"
    return (
        f"{audit['within_tolerance']:.1%} of {audit['queries']:,} exactly summed queries are within "
        f"{_percent(report['rtol'])} (asked for: {_percent(report['confidence'])}){tail or ''}"
    )


def kernel_text(record: dict[str, Any]) -> str:
    """Describe a radial kernel from its `to_json` record."""
    widths = record["bandwidth"] if isinstance(record["bandwidth"], Sequence) else [record["bandwidth"]]
    power = f" of power {record['power']:g}" if "power" in record else ""
    shown = ",".join(f"{width:.4g}" for width in widths)
    if len(widths) > MAX_LISTED:
        shown = f"from {min(widths):.4g} to {max(widths):.4g}"
    return f"{record['name']}{power}, bandwidth {shown}"


def count_text(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _percent(share: float, digits: int = 6) -> str:
    return f"{float(f'{100 * share:.{digits}g}'):g}%"


def _cell_text(cell: Any) -> str:
    text = f"{cell:.6g}" if isinstance(cell, float | np.floating) else str(cell)
    return text if len(text) <= MAX_CELL else text[: MAX_CELL - 1] + "…"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:MAX_LISTED]) + (f" and {len(names) - MAX_LISTED:,} more" if len(names) > MAX_LISTED else "")


def _card(title: str, facts: dict[str, str], more: str = "") -> str:
    rows = "".join(f"<tr>{_cells('th', [name])}{_cells('td', [fact])}</tr>" for name, fact in facts.items())
    # The classes keep a notebook from typesetting a name such as $x$ as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>dmrhbe.{title}</b><table>{rows}</table>{more}</div>'


def _table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    body = "".join(f"<tr>{_cells('td', row, 'right')}</tr>" for row in rows)
    return f"<table><tr>{_cells('th', head, 'right')}</tr>{body}</table>"


def _cells(tag: str, values: Iterable[Any], align: str = "left") -> str:
    return "".join(f'<{tag} style="text-align:{align}">{escape(str(value))}</{tag}>' for value in values)
