"""Read a Parquet file, or a folder of them, as a Dask frame."""

import fsspec
import pyarrow as pa
import pyarrow.parquet

from dmrhbe.errors import InputError
from dmrhbe.formats.columns import Request, Table, check_width, quoted
from dmrhbe.formats.frames import read_frame
from dmrhbe.formats.tables import PARQUET_ENDINGS


def parquet_files(path: str) -> list[str]:
    """The data files of a folder, without the markers and checksums that Spark and Dask leave there."""
    filesystem, inner = fsspec.core.url_to_fs(path)
    if not filesystem.isdir(inner):
        return [inner]
    found = [name for name in filesystem.find(inner) if name.lower().endswith(PARQUET_ENDINGS)]
    return [name for name in found if not name.rsplit("/", 1)[-1].startswith(("_", "."))]


def read_parquet(path: str, request: Request, memory_bytes: int) -> Table:
    """A folder's rows come in the natural order of its files' names: part.2 before part.10."""
    import dask.dataframe as dd

    try:
        _check_schemas(path)
        frame = dd.read_parquet(
            path, parquet_file_extension=PARQUET_ENDINGS, blocksize="64MiB", split_row_groups="adaptive"
        )
        return read_frame(frame, request, path, memory_bytes)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"cannot read {path} as Parquet: {str(error).splitlines()[0]}") from error


def _check_schemas(path: str) -> None:
    """Dask trusts the first file to speak for all."""
    filesystem, _ = fsspec.core.url_to_fs(path)
    files = parquet_files(path)
    if not files:
        raise InputError(f"{path} holds no Parquet files")
    first: dict[str, pa.DataType] = {}
    for name in files:
        with filesystem.open(name) as file:
            types = {field.name: field.type for field in pyarrow.parquet.read_schema(file)}
        check_width(len(types), name)
        first = first or types
        for column in sorted(first.keys() | types.keys()):
            if first.get(column) != types.get(column) and not column.startswith("__"):
                raise InputError(
                    f"{path}: column {quoted(column)} is {first.get(column, 'absent')} in {files[0]} "
                    f"but {types.get(column, 'absent')} in {name}"
                )
