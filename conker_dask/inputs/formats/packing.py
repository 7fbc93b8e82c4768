"""From stored numbers to values: the one rule for missing cells and packing."""

import base64
import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from conker_dask.inputs.table import decode, numbers, with_missing

_NO_PACKING = {"scale_factor": 1, "add_offset": 0, "_Unsigned": "false"}
_MARKS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_ATTRIBUTES = {key.lower(): key for key in (*_NO_PACKING, *_MARKS, "units", "cell_size")}
_ATTRIBUTES["unit"] = "units"


@dataclass(frozen=True)
class Encoding:
    nulls: tuple[Any, ...] = ()  # as stored
    unpack: Callable[[np.ndarray], np.ndarray] | None = None
    valid: tuple[Any, Any] | None = None  # the lowest and highest value, once unpacked

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        values = self.unpack(stored) if self.unpack else stored
        missing = [stored == null for null in self.nulls]
        if self.valid:
            missing += [values < self.valid[0], values > self.valid[1]]
        return with_missing(values, np.logical_or.reduce(missing)) if missing else values


def declared(item: Any) -> dict[str, Any]:
    """The attributes that we heed of an h5py, Zarr or xarray object, as plain values."""
    own, attrs = getattr(item, "attrs", {}), {}
    for key in own:
        if (name := _ATTRIBUTES.get(str(key).lower())) and (value := np.ravel(own[key])).size:
            first = decode(value[0]) if isinstance(value[0], bytes) else value[0]
            attrs[name] = first if value.size == 1 else value
    version = getattr(getattr(item, "metadata", None), "zarr_format", 0)
    if version == 3 and isinstance(fill := attrs.get("_FillValue"), str):
        with contextlib.suppress(ValueError):  # xarray writes a float in base 64
            attrs["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")
    # xarray keeps its mark in the fill value of format 2; but 0 is only Zarr's default.
    if version == 2 and "_ARRAY_DIMENSIONS" in own and item.fill_value:
        attrs.setdefault("_FillValue", item.fill_value)
    return attrs


def cf_encoding(
    attrs: Mapping[str, Any], dtype: np.dtype, undone: Mapping[str, Any] | None = None
) -> Encoding:
    """By the CF conventions. `undone` is the `encoding` of an array that xarray has unpacked.

    xarray unpacks, but does not mask: it would round long integers, and ignore the valid range.
    """

    def marks(key: str) -> list[Any]:
        return numbers(np.ravel(attrs.get(key, []))).tolist()

    if dtype.kind not in "fiu":
        return Encoding()
    unpack = _CfPacking.of(attrs)
    nulls = tuple(null for null in marks("_FillValue") + marks("missing_value") if null == null)
    ranged = marks("valid_range")
    low, high = marks("valid_min") or ranged[:1], marks("valid_max") or ranged[1:]
    valid = [*(low or [-math.inf])[:1], *(high or [math.inf])[:1]]
    if packing := unpack or _CfPacking.of(undone or {}):
        stored = np.dtype((undone or {}).get("dtype", dtype))
        # Bounds are packed like the data, though many files give floats for packed integers.
        if stored.kind == "f" or all(isinstance(bound, int) for bound in low + high):
            sign = np.sign(packing.attrs.get("scale_factor", 1))
            valid = sorted(
                sign * bound if math.isinf(bound) else packing(np.array(bound).astype(stored))[()]
                for bound in valid
            )
    return Encoding(nulls, unpack, (valid[0], valid[1]) if low or high else None)


@dataclass(frozen=True)
class _CfPacking:
    attrs: Mapping[str, Any]

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "_CfPacking | None":
        own = {key: attrs[key] for key in _NO_PACKING if key in attrs}
        return cls(own) if any(np.any(own[key] != _NO_PACKING[key]) for key in own) else None

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        import xarray as xr

        packed = xr.Dataset({"values": ("cell", stored.ravel(), dict(self.attrs))})
        return xr.decode_cf(packed)["values"].to_numpy().reshape(stored.shape)
