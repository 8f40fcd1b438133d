"""The CF attributes with which xarray and netCDF store numbers: a scale, an offset, and which of them are missing."""

from __future__ import annotations

import base64
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmrhbe.errors import InputError

ANY_NUMBER = (-math.inf, math.inf)
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


@dataclass(frozen=True)
class Packing:
    name: str
    stored: np.dtype  # as the bytes are to be read: netCDF 3 keeps unsigned numbers in signed types
    scale: float
    offset: float
    missing: tuple[float, ...]
    valid: tuple[float, float]  # The least and the greatest valid number, as `stored`.
    gaps: bool = False  # Whether a missing value becomes NaN, for a caller that drops its row, or is refused.

    @classmethod
    def of(
        cls, attributes: Mapping[str, Any], dtype: np.dtype, name: str, undone: Mapping[str, Any] | None = None
    ) -> Packing | None:
        """None where the stored numbers are the values. `undone` is the encoding that xarray has already applied."""
        if dtype.kind not in "iuf":
            return None
        units = str(attributes.get("units", ""))
        if re.match(r"\s*\w+ since \d", units) or str(attributes.get("dtype", "")).startswith("timedelta"):
            raise InputError(
                f"{name} holds dates or durations ({units}), and each file has a unit of its own: "
                "open it with xarray, and convert them to numbers in one unit"
            )
        stored = _stored_type(attributes, dtype)
        try:
            scale, offset = _scaling(attributes)
            marks = [mark for key in ("_FillValue", "missing_value") for mark in _numbers(attributes.get(key))]
            valid = _valid_numbers(attributes, dtype, undone or {})
        except (ValueError, TypeError, ZeroDivisionError):
            raise InputError(
                f"{name}: its scale_factor, add_offset, _FillValue, missing_value or valid_range is no number"
            ) from None
        missing = tuple(mark for mark in marks if mark == mark)  # NaN is refused in any case
        plain = (stored, scale, offset, missing, valid) == (dtype, 1, 0, (), ANY_NUMBER)
        return None if plain else cls(name, stored, scale, offset, missing, valid)

    @property
    def dtype(self) -> np.dtype:
        if (self.scale, self.offset) != (1, 0):
            return np.dtype(np.float64)
        return np.promote_types(self.stored, np.float32) if self.gaps else self.stored

    def unpacked(self, block: np.ndarray, first_row: int) -> np.ndarray:
        stored = block.astype(self.stored, copy=False)
        values = stored.astype(self.dtype, copy=self.gaps)
        if (self.scale, self.offset) != (1, 0):
            values = values * self.scale + self.offset
        for found, reason in self._missing_values(block, stored):
            if self.gaps:
                values[found] = np.nan
            elif found.any():
                raise InputError(
                    f"{self.name} has a missing value in row {first_row + np.argwhere(found)[0, 0]} (counting from 0), "
                    f"{reason}",
                    python="fill it or drop the row, or else remove that attribute",
                    command="fill it, or drop such rows with --skip-incomplete",
                )
        return values

    def _missing_values(self, block: np.ndarray, stored: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
        for mark in self.missing:
            yield (block == mark) | (stored == mark), f"marked by its _FillValue or missing_value, {mark:g}"
        if self.valid != ANY_NUMBER:
            # Rounded as the numbers were, so that 0.1 in float32 is not beyond 0.1.
            with np.errstate(over="ignore"):
                low, high = np.array(self.valid, self.stored if self.stored.kind == "f" else np.float64)
            yield (stored < low) | (stored > high), "which lies outside its valid_range, valid_min or valid_max"


def _stored_type(attributes: Mapping[str, Any], dtype: np.dtype) -> np.dtype:
    sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower(), dtype.kind)
    return dtype if dtype.kind == "f" else np.dtype(dtype.str.replace(dtype.kind, sign))


def _scaling(attributes: Mapping[str, Any]) -> tuple[float, float]:
    [scale], [offset] = _numbers(attributes.get("scale_factor", 1)), _numbers(attributes.get("add_offset", 0))
    return scale, offset


def _valid_numbers(attributes: Mapping[str, Any], dtype: np.dtype, undone: Mapping[str, Any]) -> tuple[float, float]:
    """The valid range, in the numbers of this array.

    CF states it in packed numbers, and xarray leaves it so when it unpacks them.
    """
    stated = _numbers(attributes.get("valid_range"))
    if not stated:
        stated = (_numbers(attributes.get("valid_min")) or [-math.inf]) + (
            _numbers(attributes.get("valid_max")) or [math.inf]
        )
    low, high = stated
    if (low, high) == ANY_NUMBER:
        return ANY_NUMBER
    decoded = not {*_PACKING} & {*attributes} and bool({*_PACKING} & {*undone})
    packing, packed = (undone, np.dtype(undone.get("dtype", dtype))) if decoded else (attributes, dtype)
    scale, offset = _scaling(packing)
    if packed.kind != "f" and _are_unpacked(stated, _stored_type(packing, packed), scale, offset):
        low, high = sorted(np.round([(low - offset) / scale, (high - offset) / scale]).tolist())
    elif (packed.kind, _stored_type(packing, packed).kind) == ("i", "u"):
        low, high = (limit % 256**packed.itemsize if math.isfinite(limit) else limit for limit in (low, high))
    if decoded:
        # Half a step is more than the rounding in xarray's arithmetic, and less than the way to the next number.
        slack = 0.0 if packed.kind == "f" else 0.5
        low, high = sorted([(low - slack) * scale + offset, (high + slack) * scale + offset])
    return low, high


def _are_unpacked(limits: list[Any], packed: np.dtype, scale: float, offset: float) -> bool:
    """Many files give packed integers a range in floats, which are values unless they fit only as packed numbers."""
    floats, reach = [limit for limit in limits if isinstance(limit, float) and math.isfinite(limit)], np.iinfo(packed)
    fit_packed = all(limit.is_integer() and reach.min <= limit <= reach.max for limit in floats)
    fit_unpacked = all(reach.min <= round((limit - offset) / scale) <= reach.max for limit in floats)
    return bool(floats) and (fit_unpacked or not fit_packed)


def _numbers(value: Any) -> list[Any]:
    if isinstance(value, str):
        # In Zarr 3, xarray writes a float's bytes in base 64. GDAL writes a list as text.
        if value.endswith("="):
            return np.frombuffer(base64.b64decode(value), "<f8").tolist()
        words = re.findall(r"[^\s,{}\[\]]+", value)
        return [int(word) if word.lstrip("+-").isdecimal() else float(word) for word in words]
    return [] if value is None else [each + 0 for each in np.ravel(value).tolist()]
