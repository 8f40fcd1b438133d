"""Have the workers write an index's shards and tables to a store, and read them back. See docs/formats.md."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmrhbe import kernels
from dmrhbe.errors import StoreError
from dmrhbe.formats.labels import Labels, Lost
from dmrhbe.formats.markers import Markers
from dmrhbe.graph.mapped import Keep, keeper, kept_as
from dmrhbe.graph.shards import Built, ShardSet
from dmrhbe.graph.steps import Steps
from dmrhbe.graph.tables import built
from dmrhbe.methods.cells import tree
from dmrhbe.methods.cells.stages import CellSteps
from dmrhbe.methods.ivf import tables as ivf
from dmrhbe.methods.ivf.stages import IvfSteps
from dmrhbe.runtime.budget import check_room
from dmrhbe.runtime.runner import Runner, this_worker
from dmrhbe.stores.location import PathLike
from dmrhbe.stores.shards import ShardWriter, StoredShard, open_shards
from dmrhbe.summation.shard import Shard

Columns = tuple[str, ...] | None


class _Kind(NamedTuple):
    """One method's stored tables. Its arrays are named for the method and the fields of `tables`."""

    steps: Steps
    tables: Any
    key: str  # The record holds the layout under this key.
    layout: int


KINDS = (
    _Kind(CellSteps(), tree.CellTables, "cell_layout", tree.LAYOUT),
    _Kind(IvfSteps(), ivf.IvfTables, "ivf_layout", ivf.LAYOUT),
)


def save_index(
    path: PathLike,
    shards: ShardSet,
    kernel: kernels.Kernel,
    columns: Columns,
    missing: Markers,
    labels: Labels,
    overwrite: bool,
) -> None:
    """The tables of `cells` serve any kernel and `outliers`, so they are built now. Others are saved if they exist."""
    kinds = [KINDS[0], *(kind for kind in KINDS[1:] if kind.steps.name in shards.built)]
    contents = {
        "kernel": kernel.to_json(),
        "columns": columns,
        "kept": list(map(str, labels.names)),
        "missing": sorted(missing.words),
        "in_callers_order": shards.in_callers_order,
        "radial": shards.radial,
        "scale": shards.scale,
        "seed": shards.seed,
        **{kind.key: kind.layout for kind in kinds},
    }
    with ShardWriter.begin(path, "index", overwrite) as writer:
        names, tables = [kind.steps.name for kind in kinds], [built(shards, kind.steps).handles for kind in kinds]
        entries = shards.runner.gather(
            shards.each(partial(_write, writer, names), list(range(len(tables[0]))), *tables)
        )
        for entry in entries:
            if isinstance(entry, StoreError):
                raise entry
        writer.commit([entry for entry in entries if isinstance(entry, dict)], **contents)


def load_index(
    path: PathLike, runner: Runner, replicate: bool | None
) -> tuple[ShardSet, kernels.Kernel, Columns, Markers, Labels]:
    """Every chunk is read and checked before this returns."""
    record, stored = open_shards(path, "index")
    try:
        kernel = kernels.from_json(record["kernel"])
    except (ValueError, TypeError) as error:
        raise StoreError(f"{path} has a kernel that this dmrhbe cannot read ({error}): upgrade dmrhbe") from error
    homes = runner.spread(len(stored))
    d, dtype = stored[0]["points"].shape[1], np.dtype(stored[0]["points"].dtype)
    sizes = [arrays["points"].shape[0] for arrays in stored]
    check_room(runner, sizes, d * dtype.itemsize, "build and save the index with a lower shard_rows")
    keep = keeper(runner, sum(sizes) * d * dtype.itemsize)
    handles = [
        runner.submit(partial(_shard, arrays, keep), home=home) for arrays, home in zip(stored, homes, strict=True)
    ]
    geometry = {"radial": record["radial"], "scale": np.array(record["scale"]), "seed": record["seed"]}
    shards = ShardSet.of(runner, handles, d=d, dtype=dtype, replicate=replicate, **geometry)
    shards.in_callers_order = record.get("in_callers_order", True)
    # Tables of another layout are left unread, and are built again from the points when they are needed.
    for kind in (kind for kind in KINDS if record.get(kind.key) == kind.layout):
        tables = shards.each(partial(_tables, kind), stored)
        runner.gather([runner.submit(len, each, home=home) for each, home in zip(tables, homes, strict=True)])
        shards.built[kind.steps.name] = Built(kind.steps, tables)
    columns = None if record["columns"] is None else tuple(record["columns"])
    kept = tuple(record.get("kept", ()))
    labels = Lost(kept, "a saved index holds only the names of its kept columns") if kept else Labels()
    return shards, kernel, columns, Markers.of(record.get("missing")), labels


def _write(
    writer: ShardWriter, names: list[str], shard: Shard, number: int, *tables: Any
) -> dict[str, Any] | StoreError:
    """An error is returned, so that every writer has stopped by the time that the client clears up after them."""
    arrays = {"points": shard.points, "rows": shard.rows}
    if shard.weights is not None:
        arrays["weights"] = shard.weights
    for method, each in zip(names, tables, strict=True):
        arrays |= {f"{method}.{name}": array for name, array in each._asdict().items()}
    try:
        return writer.write(number, arrays)
    except StoreError as error:
        worker = this_worker()
        return StoreError(f"on the worker {worker.address}: {error}") if worker else error


def _shard(arrays: StoredShard, keep: Keep) -> Shard:
    weights = arrays["weights"].read() if "weights" in arrays else None
    return keep(Shard(arrays["points"].read(), arrays["rows"].read(), weights))


def _tables(kind: _Kind, shard: Shard, arrays: StoredShard) -> Any:
    """Version 0.2 stored no codes, and tables without them take float32."""
    names = [f"{kind.steps.name}.{field}" for field in kind.tables._fields]
    absent = {"cells.codes": np.empty((0, 0), np.int32)}
    fields = (absent[name] if name in absent.keys() - arrays.keys() else arrays[name].read() for name in names)
    return kept_as(shard, kind.tables(*fields))
