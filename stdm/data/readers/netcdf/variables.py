"""What a file says about a variable: whether it is a field, and which of its values are data."""

import re

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

_NAMED = (
    r"(^|_)(err|stderr|unc|count|cnt|stn|flags?|qc|mask|attributes)(_|$)"
    r"|(^|_)n(um)?_?(obs|gauge|station|sample|pixel)"
    r"|(errors?|uncertainty|stde?v?|std_?dev)$"
)
# After another variable's name. Alone, `sd` is snow depth.
_SPREAD = r"_(sd|se|var|variance|sigma|spread|rmse?)"
_DESCRIBED = (
    r"(number|count) of (\w+ )?(obs|station|sample|gauge|pixel|retrieval)|^variance"
    r"|standard (error|deviation)|^(uncertainty|error)\b|\b(uncertainty|error)$|^(\w+ ){0,2}flags?$"
)
_MISSING = r"_?(missing|fill|no_?data|undef)_?(values?|data)?"
LIMITS = ("valid_range", "valid_min", "valid_max")


def companions(dataset: xr.Dataset, variables: list[str]) -> list[str]:
    """The counts, errors and flags among the variables."""
    attached = " ".join(
        str(variable.attrs.get("ancillary_variables", "")) for variable in dataset.values()
    )

    def interval(name: str) -> set[str]:
        return {f"{name}_{part}" for part in ("sd", "lower", "upper")}

    def is_companion(name: str) -> bool:
        attrs = dataset[name].attrs
        texts = [str(attrs.get(key, "")) for key in ("standard_name", "long_name", "description")]
        return (
            name in attached.split()
            or _is_flag(attrs)
            or bool(re.search(_NAMED, name.lower()))
            or any(re.fullmatch(re.escape(other) + _SPREAD, name) for other in variables)
            or any(
                name in interval(other) and interval(other) <= {*variables} for other in variables
            )
            or any(re.search(_DESCRIBED, text.lower().replace("_", " ")) for text in texts)
        )

    return [name for name in variables if is_companion(name)]


def _is_flag(attrs: dict) -> bool:
    """A field may list flag values too: large codes for land or a coast, among its data."""
    values = np.ravel(attrs.get("flag_values", []))
    are_large_codes = values.dtype.kind in "iuf" and (np.abs(values) > 100).all()
    return "flag_masks" in attrs or (values.size > 0 and not are_large_codes)


def is_a_coordinate(values: np.ndarray) -> bool:
    """Whether values (time, lat, lon) are the same in every month, or the same in every cell."""
    flat = values.reshape(len(values), -1)
    varies = [(np.fmax.reduce(flat, axis) > np.fmin.reduce(flat, axis)).any() for axis in (0, 1)]
    return values.size > 1 and not all(varies)


def is_a_climatology(values: np.ndarray) -> bool:
    """Whether three or more years of values (time, ...) are all the same."""
    return len(values) >= 36 and np.array_equal(values[12:], values[:-12], equal_nan=True)


def precision(field: xr.DataArray) -> float:
    """The step between the values that a packed variable can hold, and otherwise 0."""
    if _stored_type(field).kind in "iu" and "scale_factor" in field.encoding:
        return abs(float(field.encoding["scale_factor"]))
    return field.attrs.get("precision", 0)


def invalid(values: np.ndarray, field: xr.DataArray) -> np.ndarray:
    """Where netCDF4 would mask the unpacked `values` of `field`, and xarray has not.

    That is outside the valid range, and where nothing was ever written.
    """
    encoding, kind = field.encoding, _stored_type(field)
    stored = values
    if "scale_factor" in encoding or "add_offset" in encoding:
        stored = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        stored = np.rint(stored) if kind.kind in "iu" else stored
    found = np.zeros(values.shape, bool)
    if encoding.get("_FillValue") is None and kind.kind in "iu" and kind.itemsize > 1:
        found |= stored == default_fillvals[kind.str[1:]]
    for name, code in field.attrs.items():  # CF's own spellings have been decoded by now
        if re.fullmatch(_MISSING, str(name).lower()) and np.asarray(code).dtype.kind in "fiu":
            found |= np.isin(stored, np.asarray(code).astype(stored.dtype))

    if "flag_values" in field.attrs and not _is_flag(field.attrs):
        found |= np.isin(stored, field.attrs["flag_values"])

    ends = np.ravel(field.attrs.get("valid_range", []))
    if len(ends) != 2:
        ends = np.array([field.attrs.get("valid_min"), field.attrs.get("valid_max")], object)
    outside = np.zeros(values.shape, bool)
    for end, is_beyond in zip(ends, (np.less, np.greater), strict=True):
        limit = np.asarray(end)
        if limit.dtype.kind == "i" and limit < 0 and encoding.get("_Unsigned") == "true":
            limit = np.asarray(int(limit) + 256**kind.itemsize)
        if limit.dtype.kind in "iu":
            outside |= is_beyond(stored, limit)
        elif limit.dtype.kind == "f":  # NCEP gives a packed variable's range in unpacked units
            unpacked = kind.kind in "iu"
            outside |= is_beyond(values if unpacked else stored, limit.astype(values.dtype))
    # A range that no value meets is left over from other units.
    return found if (outside | np.isnan(values)).all() else found | outside


def _stored_type(field: xr.DataArray) -> np.dtype:
    return np.dtype(field.encoding.get("dtype", field.dtype))
