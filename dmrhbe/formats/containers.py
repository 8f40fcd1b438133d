"""Arrays in memory that may mean more than their numbers. The meaning is kept, or the array is refused by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmrhbe.errors import InputError
from dmrhbe.formats.packing import Packing


def plain_array(data: Any, name: str) -> np.ndarray:
    """Not copied, unless it must be."""
    kind = type(data).__name__
    if hasattr(type(data), "toarray") or hasattr(type(data), "todense"):
        raise InputError(f"{name} are a sparse matrix; pass a dense one, such as {name}.toarray()")
    if isinstance(data, Mapping):
        listed = ", ".join(map(str, list(data)[:20]))
        raise InputError(f"{name} are a {kind} of the arrays {listed}: pass one of them, or a data frame")
    rows = data if isinstance(data, list | tuple) else [data]
    kinds = set(map(type, rows))
    _refuse_units(kinds | {type(getattr(data, "data", None)) if hasattr(data, "dims") else type(None)}, name)
    try:
        masked = rows is data and any(issubclass(each, np.ma.MaskedArray) for each in kinds)
        array = np.ma.array(data) if masked else np.asanyarray(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be rows of numbers, all of one length: {error}") from error
    if array.dtype == object and not array.ndim:
        raise InputError(f"{name} are a {kind}; such objects are not read: pass an array, a data frame or a path")
    refuse_masked(array, 0, name)
    array = np.asarray(array)
    attributes = getattr(data, "attrs", None)  # xarray's, if it did not decode them, and h5py's
    if not isinstance(attributes, Mapping):
        return array
    packing = Packing.of(attributes, array.dtype, f"the {kind} of {name}", getattr(data, "encoding", None))
    return packing.unpacked(array, 0) if packing and array.ndim else array


def column_labels(data: Any) -> tuple[str, ...] | None:
    """Of an xarray matrix whose second dimension is labelled with text."""
    dims: tuple[Any, ...] = getattr(data, "dims", ())
    if len(dims) != 2 or dims[1] not in getattr(data, "indexes", ()):
        return None
    labels = tuple(data.indexes[dims[1]])
    named = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)
    return labels if named else None


def refuse_masked(data: Any, first_row: int, name: str) -> None:
    if isinstance(data, np.ma.MaskedArray) and data.ndim and data.dtype.names is None and np.ma.is_masked(data):
        row = first_row + np.argwhere(data.mask)[0, 0]
        raise InputError(f"{name} have a masked value in row {row} (counting from 0): fill it or drop the row")


def working_type(dtype: np.dtype, name: str) -> np.dtype:
    """float32 where it holds every value exactly."""
    if dtype.kind in "mM":
        raise InputError(
            f"{name} must be real numbers, not dates or durations of type {dtype}: convert them to one unit, "
            "as in (times - start) / np.timedelta64(1, 'D')"
        )
    if dtype.kind not in "biuf":
        found = {"c": "complex numbers", "O": "Python objects", "V": "records", **dict.fromkeys("SUT", "text")}
        raise InputError(f"{name} must be real numbers, not {found.get(dtype.kind, 'values')} of type {dtype}")
    return np.dtype(np.float32 if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else np.float64)


def _refuse_units(kinds: set[type], name: str) -> None:
    """Metres and kilometres would be taken alike."""
    for kind in kinds:
        if hasattr(kind, "to_value") or hasattr(kind, "m_as"):  # astropy's and unyt's; pint's
            raise InputError(f"{name} are a {kind.__name__} with a unit: pass its plain numbers, always in one unit")
