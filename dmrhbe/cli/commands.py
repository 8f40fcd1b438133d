"""What `dmrhbe kde`, `dmrhbe build` and `dmrhbe partition` do."""

from __future__ import annotations

import math
import os
import time
from argparse import Namespace
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import dmrhbe
from dmrhbe.cli.cluster import cluster
from dmrhbe.cli.inputs import Rows, open_points, open_queries
from dmrhbe.cli.results import Destination, every_row
from dmrhbe.cli.status import STANDARD_OUTPUT, say, say_points
from dmrhbe.errors import InputError
from dmrhbe.estimators.bandwidth import RULES, with_bandwidth
from dmrhbe.graph.survey import Survey
from dmrhbe.kernels import RadialKernel
from dmrhbe.kernels.named import unit_kernel
from dmrhbe.options import Options
from dmrhbe.stores.location import Location
from dmrhbe.stores.records import claim, peek_record
from dmrhbe.stores.shards import open_shards
from dmrhbe.views import audit_text, count_text, kernel_text


def kde(options: Namespace) -> None:
    began = time.perf_counter()
    call = Options(options.rtol, options.confidence, options.floor, options.method, options.seed, options.guarantee)
    _refuse_to_replace_an_input(options)
    destination = Destination.of(options)
    points = None if _is_index(options.points) else open_points(options)
    (n, d), names = _saved_shape(options) if points is None else (points.source.shape, points.source.columns)
    queries = None if options.queries is None else open_queries(options, names, d)
    labels = destination.labels(queries or points, options)
    count = n if queries is None else queries.source.shape[0]
    draft = destination.draft(count)
    # Version 0.1 marked a draft as complete, and dropped its parts.
    afresh = draft is not None and (options.overwrite or bool((peek_record(Location(draft)) or {}).get("complete")))
    call = replace(call, out=draft, overwrite=afresh, progress=False if options.quiet else None)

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
    destination.write(partial(every_row, estimate, log_normaliser, labels), count, report, draft)
    say(options, "method", f"{report['method']}, {report['work']['evaluations'] / count:,.0f} evaluations a query")
    say(options, "audit", audit_text(report))
    place = options.out if destination.output else "standard output"
    say(options, "wrote", f"{count_text(count, 'row')} to {place} in {time.perf_counter() - began:.1f} s")


def build(options: Namespace) -> None:
    _check_store(options, "index")
    points = open_points(options)
    with cluster(options, math.prod(points.source.shape)) as client, _built(points, options, client) as index:
        index.save(options.out, options.overwrite)
    _say_stored(options, "index")


def partition(options: Namespace) -> None:
    _check_store(options, "partition")
    points = open_points(options)
    settings = {name: getattr(options, name) for name in ("shard_rows", "seed", "overwrite")}
    with cluster(options, math.prod(points.source.shape)) as client:
        say_points(options, points.source.shape, points.source.columns, client)
        dmrhbe.partition(points.source, options.out, weights=points.weights, client=client, **settings)
    _say_stored(options, "partition")


def _built(points: Rows, options: Namespace, client: Any) -> dmrhbe.Index:
    source, bandwidth = points.source, _bandwidth(options.bandwidth or "scott")
    say_points(options, source.shape, source.columns, client)
    survey = Survey(source, points.weights, client)
    kernel = with_bandwidth(_unit_kernel(options, source.shape[1]), bandwidth, survey, options.seed)
    say(options, "kernel", kernel_text(kernel.to_json()) + (f", by {bandwidth}" if bandwidth in RULES else ""))
    return dmrhbe.build(source, kernel, points.weights, client, options.shard_rows, options.seed)


def _loaded(options: Namespace, client: Any) -> dmrhbe.Index:
    """A saved index keeps its kernel and its bandwidth, unless the command gives others."""
    bandwidth = options.bandwidth and _bandwidth(options.bandwidth)
    if bandwidth in RULES:
        raise InputError(f"with a saved index, --bandwidth must be a number; give {bandwidth} to dmrhbe build")
    index = dmrhbe.load(options.points, client)
    say_points(options, index.shape, index.columns, client)
    if not isinstance(kernel := index.kernel, RadialKernel):
        raise InputError(f"{options.points} has the kernel {type(kernel).__name__}, which is not a density")
    if options.kernel is not None or options.power is not None:
        kernel = replace(_unit_kernel(options, index.shape[1]), bandwidth=kernel.bandwidth)
    kernel = kernel if bandwidth is None else replace(kernel, bandwidth=bandwidth)
    say(options, "kernel", kernel_text(kernel.to_json()))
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
    own = ["id", "keep", "columns"] if options.queries is None else ["columns"] if record["columns"] else []
    fixed = ["weights", "shard_rows", *own]
    if given := [name for name in fixed if getattr(options, name) is not None]:
        raise InputError(f"--{given[0].replace('_', '-')} cannot change the saved index {options.points}")
    shape = sum(shard["points"].shape[0] for shard in shards), shards[0]["points"].shape[1]
    return shape, record["columns"] and tuple(record["columns"])


def _check_store(options: Namespace, kind: str) -> None:
    if options.out == STANDARD_OUTPUT:
        raise InputError(f"dmrhbe {options.command} writes a Zarr store, which cannot go to standard output")
    _refuse_to_replace_an_input(options)
    out = Location.of(options.out)
    claim(out, kind, options.overwrite)
    (out / "zarr.json").check_writable()


def _refuse_to_replace_an_input(options: Namespace) -> None:
    def resolved(path: str) -> str:
        location = Location.of(path)
        return os.path.realpath(location.url) if location.is_local else location.url

    out = resolved(options.out)
    for path in filter(None, (options.points, options.weights, getattr(options, "queries", None))):
        source = resolved(path)
        if f"{out}/".startswith(f"{source}/") or source.startswith(f"{out}/"):
            raise InputError(f"--out {options.out} would change the input {path}: choose another name")


def _say_stored(options: Namespace, kind: str) -> None:
    say(options, "wrote", f"{count_text(len(open_shards(options.out, kind)[1]), 'shard')} to {options.out}")
