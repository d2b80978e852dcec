"""What a file says about a variable: whether it is a field, and which of its values are data."""

import re

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

# Patterns for ancillary variables: the counts, errors and flags that accompany a field.
_ANCILLARY_NAME = (
    r"(^|_)(err|stderr|unc|count|cnt|stn|flags?|qc|mask|attributes)(_|$)"
    r"|(^|_)n(um)?_?(obs|gauge|station|sample|pixel)"
    r"|(errors?|uncertainty|stde?v?|std_?dev)$"
)
FLAG_NAME = r"(?i)flags?(_|\d*$)|(^|_)(qc|qa|qn|quality|attributes)(_|$)"  # of quality flags
# Names and descriptions of directions, which are angles.
_DIRECTION = r"(?i)direction|richtung|azimuth|bearing|(^|[ _])((w|wind)?dir|drct|wdf?\d*|ddd?)[ _]"
# These count only after another variable's name, since `sd` alone is snow depth.
_SPREAD_SUFFIX = r"_(sd|se|var|variance|sigma|spread|rmse?)"
_ANCILLARY_DESCRIPTION = (
    r"(number|count) of (\w+ )?(obs|station|sample|gauge|pixel|retrieval)|^variance"
    r"|standard (error|deviation)|^(uncertainty|error)\b|\b(uncertainty|error)$|^(\w+ ){0,2}flags?$"
)
# Attributes that declare a code for missing values, in spellings that xarray does not know.
_FILL_ATTR = r"_?(missing|fill|no_?data|undef)_?(values?|data)?"
RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")


def ancillary_variables(dataset: xr.Dataset, names: list[str]) -> list[str]:
    """Those of the `names` that look like counts, errors or flags, rather than fields."""
    ancillary = set()
    for variable in dataset.values():
        ancillary.update(str(variable.attrs.get("ancillary_variables", "")).split())
    for name in names:
        interval = {f"{name}_sd", f"{name}_lower", f"{name}_upper"}
        if interval <= set(names):
            ancillary |= interval
        attrs = dataset[name].attrs
        texts = [str(attrs.get(key, "")) for key in ("standard_name", "long_name", "description")]
        if (
            _is_flag(attrs)
            or re.search(_ANCILLARY_NAME, name.lower())
            or any(re.fullmatch(re.escape(other) + _SPREAD_SUFFIX, name) for other in names)
            or any(re.search(_ANCILLARY_DESCRIPTION, t.lower().replace("_", " ")) for t in texts)
        ):
            ancillary.add(name)
    return [name for name in names if name in ancillary]


def quality_flags(dataset: xr.Dataset) -> list[str]:
    """The variables over time that look like quality flags."""
    arrays = {str(name): array for name, array in dataset.items() if "time" in array.dims}
    return [n for n, array in arrays.items() if _is_flag(array.attrs) or re.search(FLAG_NAME, n)]


def is_direction(field: xr.DataArray) -> bool:
    """Whether a variable holds angles, such as the direction of the wind."""
    names = f"{field.name} {field.attrs.get('standard_name')} {field.attrs.get('long_name')}"
    is_in_degrees = re.match(r"deg(ree)?s?($|[ _][tf]r)|°$", str(field.attrs.get("units", "deg")))
    return bool(re.search(_DIRECTION, names) and is_in_degrees) or "is_direction" in field.attrs


def _is_flag(attrs: dict) -> bool:
    """Whether a variable's attributes describe a flag.

    A field may list `flag_values` too, as codes for land or coast among its data. Those are told
    from a flag's values by all being larger than 100 in size.
    """
    values = np.ravel(attrs.get("flag_values", []))
    are_large_codes = values.dtype.kind in "iuf" and (np.abs(values) > 100).all()
    return "flag_masks" in attrs or (values.size > 0 and not are_large_codes)


def is_a_coordinate(values: np.ndarray) -> bool:
    """Whether values (time, ...) are the same in every month, or the same at all of many sites."""
    flat = values.reshape(len(values), -1)
    varies = [(np.fmax.reduce(flat, axis) > np.fmin.reduce(flat, axis)).any() for axis in (0, 1)]
    has_many_sites = np.isfinite(flat).sum(axis=1).max() > 1
    return values.size > 1 and not (varies[0] and (varies[1] or not has_many_sites))


def is_a_climatology(values: np.ndarray) -> bool:
    """Whether monthly values (time, ...) cover three years or more, and repeat every year."""
    return len(values) >= 36 and np.array_equal(values[12:], values[:-12], equal_nan=True)


def precision(field: xr.DataArray) -> float:
    """The step between the values that a variable can hold, if it is packed into integers.

    For any other variable, this is its `precision` attribute, or 0.
    """
    if _stored_type(field).kind in "iu" and "scale_factor" in field.encoding:
        return abs(float(field.encoding["scale_factor"]))
    return field.attrs.get("precision", 0)


def invalid(values: np.ndarray, field: xr.DataArray) -> np.ndarray:
    """True where netCDF4 would mask the unpacked `values` of `field`, but xarray does not.

    That is outside the valid range, and where nothing was ever written. Codes that are declared in
    `flag_values`, or in an attribute that CF does not know, are marked too.
    """
    encoding, dtype = field.encoding, _stored_type(field)
    stored = values  # as they are in the file, before unpacking
    if "scale_factor" in encoding or "add_offset" in encoding:
        stored = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        stored = np.rint(stored) if dtype.kind in "iu" else stored
    is_fill = np.zeros(values.shape, bool)
    if encoding.get("_FillValue") is None and dtype.kind in "iu" and dtype.itemsize > 1:
        is_fill |= stored == default_fillvals[dtype.str[1:]]
    for name, code in field.attrs.items():  # CF's own spellings have been decoded by now
        if re.fullmatch(_FILL_ATTR, str(name).lower()) and np.asarray(code).dtype.kind in "fiu":
            is_fill |= np.isin(stored, np.asarray(code).astype(stored.dtype))

    if "flag_values" in field.attrs and not _is_flag(field.attrs):
        is_fill |= np.isin(stored, field.attrs["flag_values"])

    limits = np.ravel(field.attrs.get("valid_range", []))
    if len(limits) != 2:
        limits = np.array([field.attrs.get("valid_min"), field.attrs.get("valid_max")], object)
    outside = np.zeros(values.shape, bool)
    for bound, is_beyond in zip(limits, (np.less, np.greater), strict=True):
        limit = np.asarray(bound)
        if limit.dtype.kind == "i" and limit < 0 and encoding.get("_Unsigned") == "true":
            limit = np.asarray(int(limit) + 256**dtype.itemsize)
        if limit.dtype.kind in "iu":
            outside |= is_beyond(stored, limit)
        elif limit.dtype.kind == "f":  # NCEP gives a packed variable's range in unpacked units
            is_packed = dtype.kind in "iu"
            outside |= is_beyond(values if is_packed else stored, limit.astype(values.dtype))
    # A range that no value meets is left over from other units.
    return is_fill if (outside | np.isnan(values)).all() else is_fill | outside


def _stored_type(field: xr.DataArray) -> np.dtype:
    """The variable's type in its file, which is an integer type if it is packed."""
    return np.dtype(field.encoding.get("dtype", field.dtype))
