"""Have the workers write an index's shards and cell tables to a store, and read them back. See docs/formats.md."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from dmrhbe import kernels
from dmrhbe.errors import StoreError
from dmrhbe.formats.markers import Markers
from dmrhbe.graph.mapped import Keep, keeper, kept_as
from dmrhbe.graph.shards import Built, ShardSet
from dmrhbe.graph.tables import built
from dmrhbe.methods.cells.stages import CellSteps
from dmrhbe.methods.cells.tree import LAYOUT, CellTables
from dmrhbe.runtime.budget import check_room
from dmrhbe.runtime.runner import Runner, this_worker
from dmrhbe.stores.location import PathLike
from dmrhbe.stores.shards import ShardWriter, StoredShard, open_shards
from dmrhbe.summation.shard import Shard

Columns = tuple[str, ...] | None


def save_index(
    path: PathLike, shards: ShardSet, kernel: kernels.Kernel, columns: Columns, missing: Markers, overwrite: bool
) -> None:
    contents = {
        "kernel": kernel.to_json(),
        "columns": columns,
        "missing": sorted(missing.words),
        "in_callers_order": shards.in_callers_order,
        "radial": shards.radial,
        "scale": shards.scale,
        "seed": shards.seed,
        "cell_layout": LAYOUT,
    }
    with ShardWriter.begin(path, "index", overwrite) as writer:
        tables = built(shards, CellSteps()).handles
        entries = shards.runner.gather(shards.each(partial(_write, writer), tables, list(range(len(tables)))))
        for entry in entries:
            if isinstance(entry, StoreError):
                raise entry
        writer.commit([entry for entry in entries if isinstance(entry, dict)], **contents)


def load_index(
    path: PathLike, runner: Runner, replicate: bool | None
) -> tuple[ShardSet, kernels.Kernel, Columns, Markers]:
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
    if record["cell_layout"] == LAYOUT:
        tables = shards.each(_tables, stored)
        runner.gather([runner.submit(len, each, home=home) for each, home in zip(tables, homes, strict=True)])
        shards.built[CellSteps.name] = Built(CellSteps(), tables)
    columns = None if record["columns"] is None else tuple(record["columns"])
    return shards, kernel, columns, Markers.of(record.get("missing"))


def _write(writer: ShardWriter, shard: Shard, tables: CellTables, number: int) -> dict[str, Any] | StoreError:
    """An error is returned, so that every writer has stopped by the time that the client clears up after them."""
    arrays = {"points": shard.points, "rows": shard.rows}
    if shard.weights is not None:
        arrays["weights"] = shard.weights
    try:
        return writer.write(number, arrays | {f"cells.{name}": array for name, array in tables._asdict().items()})
    except StoreError as error:
        worker = this_worker()
        return StoreError(f"on the worker {worker.address}: {error}") if worker else error


def _shard(arrays: StoredShard, keep: Keep) -> Shard:
    weights = arrays["weights"].read() if "weights" in arrays else None
    return keep(Shard(arrays["points"].read(), arrays["rows"].read(), weights))


def _tables(shard: Shard, arrays: StoredShard) -> CellTables:
    return kept_as(shard, CellTables(*(arrays[f"cells.{name}"].read() for name in CellTables._fields)))
