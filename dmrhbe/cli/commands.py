"""What `dmrhbe kde`, `dmrhbe build` and `dmrhbe partition` do."""

from __future__ import annotations

import math
import os
import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

import dmrhbe
from dmrhbe.cli.cluster import cluster
from dmrhbe.cli.inputs import Rows, open_points, open_queries
from dmrhbe.errors import InputError
from dmrhbe.estimators.bandwidth import RULES, with_bandwidth
from dmrhbe.formats.outputs import BLOCK_ROWS, Output
from dmrhbe.graph.survey import Survey
from dmrhbe.kernels import RadialKernel
from dmrhbe.kernels.named import unit_kernel
from dmrhbe.options import Options
from dmrhbe.stores.location import Location
from dmrhbe.stores.records import claim, peek_record
from dmrhbe.stores.results import remove_result
from dmrhbe.stores.shards import open_shards
from dmrhbe.views import audit_text, count_text, kernel_text

HELD_QUERIES = 20_000_000  # results of more queries than this go through a store, whatever the output's format
RESULT_COLUMNS = ("row", "log_density", "relative_stderr", "below_floor")


def kde(options: Namespace) -> None:
    began = time.perf_counter()
    call = Options(options.rtol, options.confidence, options.floor, options.method, options.seed)
    _refuse_to_replace_an_input(options)
    output = Output.at(options.out, options.overwrite)
    points = None if _is_index(options.points) else open_points(options)
    (n, d), names = _saved_shape(options) if points is None else (points.source.shape, points.source.columns)
    queries = None if options.queries is None else open_queries(options, names, d)
    labels = _labels(queries or points, options)
    count = n if queries is None else queries.source.shape[0]
    # Workers leave finished blocks here, from which the same command resumes.
    work = Location(f"{output.location}.partial") if output.ending == ".zarr" or count > HELD_QUERIES else None
    afresh = work is not None and (options.overwrite or bool((peek_record(work) or {}).get("complete")))
    call = replace(call, out=str(work) if work else None, overwrite=afresh, progress=False if options.quiet else None)

    with cluster(options, max(n, count) * d) as client:
        index = _loaded(options, client) if points is None else _built(points, options, client)
        assert isinstance(index.kernel, RadialKernel)
        log_normaliser = index.kernel.log_normaliser(d)
        if queries is None:
            estimate = index.all_pairs(options.leave_one_out, **asdict(call))
        else:
            estimate = index.query(queries.source, **asdict(call))
        index.close()
    report = {**estimate.report, "kernel": index.kernel.to_json(), "leave_one_out": options.leave_one_out}
    output.write(_blocks(estimate, log_normaliser, labels), count, report)
    if work is not None:
        remove_result(work)
    _say(options, "method", f"{report['method']}, {report['work']['evaluations'] / count:,.0f} evaluations a query")
    _say(options, "audit", audit_text(report))
    _say(options, "wrote", f"{count_text(count, 'row')} to {options.out} in {time.perf_counter() - began:.1f} s")


def build(options: Namespace) -> None:
    _refuse_to_replace_an_input(options)
    claim(Location.of(options.out), "index", options.overwrite)
    points = open_points(options)
    with cluster(options, math.prod(points.source.shape)) as client, _built(points, options, client) as index:
        index.save(options.out, options.overwrite)
    _say_stored(options, "index")


def partition(options: Namespace) -> None:
    _refuse_to_replace_an_input(options)
    claim(Location.of(options.out), "partition", options.overwrite)
    points = open_points(options)
    settings = {name: getattr(options, name) for name in ("shard_rows", "seed", "overwrite")}
    with cluster(options, math.prod(points.source.shape)) as client:
        _say_points(options, points.source.shape, points.source.columns, client)
        dmrhbe.partition(points.source, options.out, weights=points.weights, client=client, **settings)
    _say_stored(options, "partition")


def _built(points: Rows, options: Namespace, client: Any) -> dmrhbe.Index:
    source, bandwidth = points.source, _bandwidth(options.bandwidth or "scott")
    _say_points(options, source.shape, source.columns, client)
    survey = Survey(source, points.weights, client)
    kernel = with_bandwidth(_unit_kernel(options, source.shape[1]), bandwidth, survey, options.seed)
    _say(options, "kernel", kernel_text(kernel.to_json()) + (f", by {bandwidth}" if bandwidth in RULES else ""))
    return dmrhbe.build(source, kernel, points.weights, client, options.shard_rows, options.seed)


def _loaded(options: Namespace, client: Any) -> dmrhbe.Index:
    """A saved index keeps its kernel and its bandwidth, unless the command gives others."""
    bandwidth = options.bandwidth and _bandwidth(options.bandwidth)
    if bandwidth in RULES:
        raise InputError(f"with a saved index, --bandwidth must be a number; give {bandwidth} to dmrhbe build")
    index = dmrhbe.load(options.points, client)
    _say_points(options, index.shape, index.columns, client)
    if not isinstance(kernel := index.kernel, RadialKernel):
        raise InputError(f"{options.points} has the kernel {type(kernel).__name__}, which is not a density")
    if options.kernel is not None or options.power is not None:
        kernel = replace(_unit_kernel(options, index.shape[1]), bandwidth=kernel.bandwidth)
    kernel = kernel if bandwidth is None else replace(kernel, bandwidth=bandwidth)
    _say(options, "kernel", kernel_text(kernel.to_json()))
    return index.with_kernel(kernel)


def _unit_kernel(options: Namespace, d: int) -> RadialKernel:
    kernel = unit_kernel(options.kernel or "gaussian", d, options.power)
    if options.power is not None and not hasattr(kernel, "power"):
        raise InputError("--power goes with --kernel student_t")
    return kernel


def _bandwidth(text: str) -> Any:
    if text.lower() in RULES:
        return text.lower()
    try:
        widths = [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"--bandwidth must be a number, one a column, or {' or '.join(RULES)}; got {text!r}") from None
    return widths if len(widths) > 1 else widths[0]


def _is_index(path: str) -> bool:
    return (peek_record(Location.of(path)) or {}).get("kind") == "index"


def _saved_shape(options: Namespace) -> tuple[tuple[int, int], tuple[str, ...] | None]:
    record, shards = open_shards(options.points, "index")
    # --id and --columns may still speak of the queries, unless those are matched by name.
    own = ["id", "columns"] if options.queries is None else ["columns"] if record["columns"] else []
    fixed = ["weights", "shard_rows", *own]
    if given := [name for name in fixed if getattr(options, name) is not None]:
        raise InputError(f"--{given[0].replace('_', '-')} cannot change the saved index {options.points}")
    shape = sum(shard["points"].shape[0] for shard in shards), shards[0]["points"].shape[1]
    return shape, record["columns"] and tuple(record["columns"])


def _refuse_to_replace_an_input(options: Namespace) -> None:
    def resolved(path: str) -> str:
        location = Location.of(path)
        return os.path.realpath(location.url) if location.is_local else location.url

    out = resolved(options.out)
    for path in filter(None, (options.points, options.weights, getattr(options, "queries", None))):
        source = resolved(path)
        if f"{out}/".startswith(f"{source}/") or source.startswith(f"{out}/"):
            raise InputError(f"--out {options.out} would change the input {path}: choose another name")


def _labels(rows: Rows | None, options: Namespace) -> dict[str, Any]:
    """The columns that say which query a result belongs to."""
    labels: dict[str, Any] = {}
    if rows is None or (table := rows.table) is None:
        return labels
    if table.id_name is not None:
        is_zarr = options.out.rstrip("/").lower().endswith(".zarr")
        unfit = is_zarr and (table.id_name.startswith((".", "__", "zarr.json")) or {*"/\\"} & {*table.id_name})
        if table.id_name.casefold() in RESULT_COLUMNS or unfit:
            raise InputError(f"the id column cannot be called {table.id_name!r} in the output: rename it")
        labels[table.id_name] = table.ids
    if options.skip_incomplete:
        labels["row"] = np.arange(rows.source.shape[0]) if table.rows is None else table.rows
    return labels


def _blocks(estimate: dmrhbe.Estimate, log_normaliser: float, labels: dict[str, Any]) -> Iterator[pa.Table]:
    for start in range(0, len(estimate), BLOCK_ROWS):
        span = slice(start, start + BLOCK_ROWS)
        columns = {name: values[span] for name, values in labels.items()}
        columns["log_density"] = estimate.log_value[span] - log_normaliser
        columns["relative_stderr"] = estimate.relative_stderr[span]
        if estimate.report["floor"]:
            columns["below_floor"] = estimate.below_floor[span]
        yield pa.table(columns)


def _say_points(options: Namespace, shape: tuple[int, int], names: tuple[str, ...] | None, client: Any) -> None:
    listed = f" ({', '.join(names[:12])}{', ...' if len(names) > 12 else ''})" if names else ""
    where = "threads" if client is None else count_text(len(client.nthreads()), "worker")
    _say(options, "points", f"{count_text(shape[0], 'row')} of {count_text(shape[1], 'column')}{listed}, on {where}")


def _say_stored(options: Namespace, kind: str) -> None:
    _say(options, "wrote", f"{count_text(len(open_shards(options.out, kind)[1]), 'shard')} to {options.out}")


def _say(options: Namespace, topic: str, text: str) -> None:
    if not options.quiet:
        print(f"{topic:8}{''.join(each if each.isprintable() else '?' for each in text)}", flush=True)
