"""What `dmrhbe kde`, `dmrhbe build` and `dmrhbe partition` do."""

from __future__ import annotations

import math
import time
from argparse import Namespace
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import dmrhbe
from dmrhbe.cli.cluster import cluster
from dmrhbe.cli.inputs import Rows, names_a_file, open_points, open_queries, refuse_to_replace
from dmrhbe.cli.results import Blocks, Destination, every_row, some_rows
from dmrhbe.cli.smoothing import bandwidth_of, shape_of, smoothing_record, smoothing_text
from dmrhbe.cli.status import STANDARD_OUTPUT, note, say, say_points
from dmrhbe.errors import InputError
from dmrhbe.estimate import Estimate
from dmrhbe.estimators.fitting import fit_density
from dmrhbe.estimators.model import Density
from dmrhbe.estimators.smoothing import Smoothing
from dmrhbe.formats.paths import has_ending
from dmrhbe.formats.sources import Source
from dmrhbe.kernels import RadialKernel
from dmrhbe.kernels.named import unit_kernel
from dmrhbe.options import Options
from dmrhbe.stores.location import Location
from dmrhbe.stores.records import claim, peek_record
from dmrhbe.stores.shards import open_shards
from dmrhbe.views import audit_text, count_text, kernel_text

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class SavedDensity:
    """A saved index, with as much of the interface of `Density` as the command uses."""

    index: dmrhbe.Index
    smoothing: Smoothing
    one_sum: bool = True

    def estimate(self, queries: Source | None, leave_one_out: bool, **options: Any) -> Estimate:
        if queries is None:
            return self.index.all_pairs(leave_one_out, **options)
        return self.index.query(queries, **options)

    def close(self) -> None:
        self.index.close()


def kde(options: Namespace) -> None:
    began = time.perf_counter()
    call = Options(options.rtol, options.confidence, options.floor, options.method, options.seed, options.guarantee)
    call = replace(call, progress=False if options.quiet else None)
    if options.top is not None and options.top < 1:
        raise InputError(f"--top must be at least 1, not {options.top}")
    _refuse_to_replace_an_input(options)
    destination = Destination.of(options)
    points = None if _is_index(options.points) else open_points(options)
    (n, d), names = _saved_shape(options) if points is None else (points.source.shape, points.source.columns)
    queries = None if options.queries is None else open_queries(options, names, d)
    asked, count = (None, n) if queries is None else (queries.source, queries.source.shape[0])
    if options.top is not None and options.top > count:
        raise InputError(f"--top must be from 1 to the number of rows, {count:,}, not {options.top:,}")
    labels = destination.labels(queries or points, count, options)
    leave_one_out = options.leave_one_out or (options.top is not None and queries is None)

    with cluster(options, max(n, count) * d) as client:
        density = _loaded(options, client) if points is None else _fitted(points, options, client)
        log_normaliser, draft = density.smoothing.log_normaliser, None
        if options.top is not None:
            rows, logs, report = _lowest(density, asked, options.top, call)
            blocks: Blocks = partial(some_rows, rows, logs - log_normaliser, labels)
        else:
            draft = destination.draft(count) if density.one_sum else None
            call = replace(call, out=draft, overwrite=_starts_afresh(draft, options))
            estimate = density.estimate(asked, leave_one_out, **asdict(call))
            blocks, report = partial(every_row, estimate, log_normaliser, labels), estimate.report
        density.close()
    written = options.top or count
    report = {**report, **smoothing_record(density.smoothing), "leave_one_out": leave_one_out}
    destination.write(blocks, written, report, draft)
    say(options, "method", f"{report['method']}, {report['work']['evaluations'] / count:,.0f} evaluations a query")
    if options.top is None:
        say(options, "audit", audit_text(report))
    else:
        kind = "leave-one-out density" if leave_one_out else "density"
        say(options, "top", f"the {written:,} of {count_text(count, 'row')} that certainly have the least {kind}")
    place = options.out if destination.output else "standard output"
    say(options, "wrote", f"{count_text(written, 'row')} to {place} in {time.perf_counter() - began:.1f} s")


def build(options: Namespace) -> None:
    _check_store(options, "index")
    points = open_points(options)
    with cluster(options, math.prod(points.source.shape)) as client:
        density = _fitted(points, options, client)
        if not density.smoothing.plain:
            raise InputError("a saved index has one bandwidth a column: give the covariance to dmrhbe kde")
        density.index.save(options.out, options.overwrite)
        density.close()
    _say_stored(options, "index")


def partition(options: Namespace) -> None:
    _check_store(options, "partition")
    points = open_points(options)
    settings = {name: getattr(options, name) for name in ("shard_rows", "seed", "overwrite")}
    with cluster(options, math.prod(points.source.shape)) as client:
        say_points(options, points.source.shape, points.source.columns, client)
        dmrhbe.partition(points.source, options.out, weights=points.weights, client=client, **settings)
    _say_stored(options, "partition")


def _fitted(points: Rows, options: Namespace, client: Client | None) -> Density:
    source = points.source
    settings = {"scales": points.scales, "client": client, "shard_rows": options.shard_rows, "seed": options.seed}
    shape = shape_of(options, source.shape[1])
    say_points(options, source.shape, source.columns, client)
    density = fit_density(source, points.weights, **shape, **settings)
    say(options, "kernel", smoothing_text(density.smoothing, options))
    return density


def _loaded(options: Namespace, client: Client | None) -> SavedDensity:
    """A saved index keeps its kernel and its bandwidth, unless the command gives others."""
    bandwidth = bandwidth_of(options.bandwidth) if options.bandwidth else None
    if isinstance(bandwidth, str):
        raise InputError(f"with a saved index, --bandwidth must be a number; give {bandwidth} to dmrhbe build")
    if isinstance(bandwidth, np.ndarray) and bandwidth.ndim == 2:
        raise InputError("with a saved index, --bandwidth must be a number or one a column, not a covariance")
    index = dmrhbe.load(options.points, client)
    say_points(options, index.shape, index.columns, client)
    if not isinstance(kernel := index.kernel, RadialKernel):
        raise InputError(f"{options.points} has the kernel {type(kernel).__name__}, which is not a density")
    d = index.shape[1]
    if options.kernel is not None or options.power is not None:
        kernel = replace(unit_kernel(shape_of(options, d)["kernel"], d, options.power), bandwidth=kernel.bandwidth)
    kernel = kernel if bandwidth is None else replace(kernel, bandwidth=bandwidth)
    say(options, "kernel", kernel_text(kernel.to_json()))
    return SavedDensity(index.with_kernel(kernel), Smoothing(kernel, d))


def _lowest(
    density: Density | SavedDensity, queries: Source | None, k: int, call: Options
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The k rows of least Z, their log Z, and the report."""
    if queries is None and density.one_sum:
        found = density.index.outliers(k, progress=call.progress)
        return found.rows, found.log_value, found.report
    note("with --queries, --bounds or --scales, --top sums every row exactly")
    exact = density.estimate(queries, queries is None, rtol=0, progress=call.progress)
    rows = np.argsort(exact.log_value, kind="stable")[:k]
    return rows, exact.log_value[rows], exact.report


def _starts_afresh(draft: str | None, options: Namespace) -> bool:
    # Version 0.1 marked a draft as complete, and dropped its parts.
    return draft is not None and (options.overwrite or bool((peek_record(Location(draft)) or {}).get("complete")))


def _is_index(path: str) -> bool:
    return (peek_record(Location.of(path)) or {}).get("kind") == "index"


def _saved_shape(options: Namespace) -> tuple[tuple[int, int], tuple[str, ...] | None]:
    record, shards = open_shards(options.points, "index")
    # --id, --missing and --columns may still speak of the queries, unless those are matched by name.
    own = ["id", "keep", "columns", "missing"] if options.queries is None else ["columns"] if record["columns"] else []
    fixed = ["weights", "shard_rows", "metric", "bounds", "scales", *own]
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
    bandwidth = getattr(options, "bandwidth", None) or ""
    files = [text for text in (options.weights, options.scales) if text and names_a_file(text)]
    files += [bandwidth] * has_ending(bandwidth)
    refuse_to_replace(options.out, filter(None, (options.points, getattr(options, "queries", None), *files)))


def _say_stored(options: Namespace, kind: str) -> None:
    say(options, "wrote", f"{count_text(len(open_shards(options.out, kind)[1]), 'shard')} to {options.out}")
