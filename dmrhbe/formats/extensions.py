"""Arrow's extension types, whose stored numbers are not their values: pandas keeps January 2020 as 600.

Arrow shows such a column as plain numbers unless its type happens to be registered in this process. The type's name
is then left in the field's metadata, and is restored from there.
"""

import json

import pandas as pd
import pyarrow as pa

PERIOD = "pandas.period"
_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"


class _Unregistered(pa.ExtensionType):
    def __init__(self, storage: pa.DataType, name: str, details: bytes) -> None:
        self.details = details
        super().__init__(storage, name)

    def __arrow_ext_serialize__(self) -> bytes:
        return json.dumps([self.extension_name, self.details.hex()]).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage: pa.DataType, serialized: bytes) -> "_Unregistered":
        name, details = json.loads(serialized)
        return cls(storage, name, bytes.fromhex(details))

    def __str__(self) -> str:
        return self.extension_name


def meant_schema(schema: pa.Schema) -> pa.Schema:
    """The schema with the extension types that its metadata names."""
    # fastparquet names no Arrow type, and leaves it to pandas' own metadata to tell a period.
    described = (schema.pandas_metadata or {}).get("columns", ())
    kinds = {column.get("field_name", column.get("name")): str(column.get("numpy_type")) for column in described}
    fields = [field.with_type(_meant(field, kinds.get(field.name, ""))) for field in schema]
    return pa.schema(fields, schema.metadata)


def as_meant(cells: pa.Array | pa.ChunkedArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    """A stored column, in its type from `meant_schema`."""
    return kind.wrap_array(cells) if isinstance(kind, _Unregistered) else cells


def extension_name(kind: pa.DataType) -> str | None:
    return kind.extension_name if isinstance(kind, pa.BaseExtensionType) else None


def storage_of(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pa.chunked_array([chunk.storage for chunk in cells.chunks], cells.type.storage_type)


def periods_as_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """As pandas prints them, such as 2020-01."""
    kind = cells.type
    frequency = json.loads(kind.details)["freq"] if isinstance(kind, _Unregistered) else kind.freq
    ordinals = storage_of(cells).fill_null(0).to_numpy()
    spelt = pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).astype(str).to_numpy(object)
    return pa.chunked_array([pa.array(spelt, pa.string(), mask=cells.is_null().to_numpy())])


def _meant(field: pa.Field, pandas_type: str) -> pa.DataType:
    """Text and lists keep their stored type, as an embedding does under any name, unless their items have one."""
    kind = field.type
    if isinstance(kind, pa.BaseExtensionType):
        return kind
    item = getattr(kind, "value_field", field)
    metadata = item.metadata or {}
    if _NAME in metadata and (pa.types.is_integer(item.type) or pa.types.is_floating(item.type)):
        name = metadata[_NAME].decode(errors="replace")
        return _Unregistered(kind, name if item is field else f"list of {name}", metadata.get(_DETAILS, b""))
    if pandas_type.startswith("period[") and pa.types.is_int64(kind):
        return _Unregistered(kind, PERIOD, json.dumps({"freq": pandas_type[len("period[") : -1]}).encode())
    return kind
