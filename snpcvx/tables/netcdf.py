"""The attributes by which netCDF changes what a stored number means."""

from typing import Any

import numpy as np

from snpcvx._errors import InputError

# What netCDF leaves where nothing was written. Bytes have no such value, as all 256 may be data.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_SIGNS = ("_Netcdf4Dimid", "_Netcdf4Coordinates", "DIMENSION_LIST", "scale_factor", "add_offset")
_COUNTS = {"scale_factor": 1, "add_offset": 1, "valid_min": 1, "valid_max": 1, "valid_range": 2}


def attribute_text(item: Any, name: str) -> str:
    value = item.attrs.get(name, "")
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def decoded(raw: Any, item: Any, place: str) -> Any:
    """Return what the values of an HDF5 dataset stand for, with NaN where they are marked as missing."""
    if raw.dtype.kind not in "iuf":
        for name in item.attrs.keys() & {"scale_factor", "add_offset"}:
            raise InputError(f"{place} has a {name}, but several fields. Save each field as its own array.")
        return raw
    marks = {
        name: _numbers(item, name, place)
        for name in (*_COUNTS, "_FillValue", "missing_value")
        if name in item.attrs
    }
    stored = raw.dtype
    if "_FillValue" not in marks and (fill := _default_fill(item, stored)) is not None:
        marks["_FillValue"] = np.array([fill], stored)
    sign = {"true": "u", "false": "i"}.get(attribute_text(item, "_Unsigned").casefold())
    if sign and stored.kind in "iu":
        raw = raw.view(stored.str.replace(stored.kind, sign))
    with np.errstate(all="ignore"):
        values = raw.astype(float, copy=bool(marks))
        if "scale_factor" in marks:
            values *= marks["scale_factor"][0]
        if "add_offset" in marks:
            values += marks["add_offset"][0]

        def compared(mark: Any) -> tuple[Any, Any]:
            """Pair a mark with the values in its units, in a type in which equal numbers are equal."""
            if stored.kind == "f":
                return raw, mark.astype(stored)
            if mark.dtype.kind == "f":
                return values, mark
            return raw, mark.astype(raw.dtype) if mark.dtype.str[1:] == stored.str[1:] else mark

        missing = np.zeros(raw.shape, bool)
        for name, mark in marks.items():
            among, mark = compared(mark)
            if name in ("_FillValue", "missing_value"):
                missing |= np.isin(raw, mark)
            if name in ("valid_min", "valid_range"):
                missing |= among < mark[0]
            if name in ("valid_max", "valid_range"):
                missing |= among > mark[-1]
    values[missing] = np.nan
    return values


def _default_fill(item: Any, stored: np.dtype[Any]) -> float | None:
    fill = _DEFAULT_FILL.get(stored.str[1:])
    # In other HDF5 files, an integer such as 65535 is a reading like any other.
    netcdf = "_NCProperties" in item.file.attrs or any(name in item.attrs for name in _SIGNS)
    return fill if stored.kind == "f" or netcdf or np.array_equal(item.fillvalue, fill or np.nan) else None


def _numbers(item: Any, name: str, place: str) -> Any:
    mark = np.ravel(item.attrs[name])
    if mark.dtype.kind not in "iuf" or not mark.size or mark.size != _COUNTS.get(name, mark.size):
        wanted = {1: "one number", 2: "two numbers"}.get(_COUNTS.get(name, 0), "numbers")
        raise InputError(
            f"The {name} of {place} is {attribute_text(item, name)[:40]!r}, where netCDF calls for {wanted}. "
            "Correct the attribute, or save the unpacked values."
        )
    return mark
