"""The CF attributes with which xarray and netCDF store numbers: a scale, an offset and marks for missing values."""

from __future__ import annotations

import base64
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.errors import InputError


@dataclass(frozen=True)
class Packing:
    name: str
    stored: np.dtype  # as the bytes are to be read: netCDF 3 keeps unsigned numbers in signed types
    scale: float
    offset: float
    missing: tuple[float, ...]

    @classmethod
    def of(cls, attributes: Mapping[str, Any], dtype: np.dtype, name: str) -> Packing | None:
        """None where the stored numbers are the values."""
        if dtype.kind not in "iuf":
            return None
        units = str(attributes.get("units", ""))
        if re.match(r"\s*\w+ since \d", units) or str(attributes.get("dtype", "")).startswith("timedelta"):
            raise InputError(
                f"{name} holds dates or durations ({units}), and each file has a unit of its own: "
                "open it with xarray, and convert them to numbers in one unit"
            )
        sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower(), dtype.kind)
        stored = dtype if dtype.kind == "f" else np.dtype(dtype.str.replace(dtype.kind, sign))
        try:
            [scale], [offset] = _numbers(attributes.get("scale_factor", 1)), _numbers(attributes.get("add_offset", 0))
            marks = [mark for key in ("_FillValue", "missing_value") for mark in _numbers(attributes.get(key))]
        except (ValueError, TypeError):
            raise InputError(
                f"{name}: its scale_factor, add_offset, _FillValue or missing_value is no number"
            ) from None
        missing = tuple(mark for mark in marks if mark == mark)  # NaN is refused in any case
        plain = (stored, scale, offset, missing) == (dtype, 1, 0, ())
        return None if plain else cls(name, stored, scale, offset, missing)

    @property
    def dtype(self) -> np.dtype:
        return self.stored if (self.scale, self.offset) == (1, 0) else np.dtype(np.float64)

    def unpacked(self, block: np.ndarray, first_row: int) -> np.ndarray:
        values = block.astype(self.stored, copy=False)
        for mark in self.missing:
            if (found := (block == mark) | (values == mark)).any():
                raise InputError(
                    f"{self.name} has a missing value in row {first_row + np.argwhere(found)[0, 0]} (counting from 0), "
                    f"marked by its _FillValue or missing_value, {mark:g}: fill it or drop the row"
                )
        return values if (self.scale, self.offset) == (1, 0) else values.astype(np.float64) * self.scale + self.offset


def _numbers(value: Any) -> list[Any]:
    if isinstance(value, str):
        # In Zarr 3, xarray writes a float's bytes in base 64.
        return np.frombuffer(base64.b64decode(value), "<f8").tolist() if value.endswith("=") else [float(value)]
    return [] if value is None else [each + 0 for each in np.ravel(value).tolist()]
