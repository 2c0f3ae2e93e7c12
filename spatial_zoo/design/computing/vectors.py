"""R's conversions between numbers, truth values, text and dates, which keep values missing."""

from datetime import date, timedelta
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from spatial_zoo.design.columns import as_floats

#: A column, a matrix, a short vector or a single value.
type Vector = pd.Series | ArrayLike | date | timedelta | None

DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")
_KINDS = {
    **dict.fromkeys(("integer", "floating", "mixed-integer-float", "decimal", "empty"), "number"),
    **dict.fromkeys(("datetime64", "datetime", "date"), "date"),
    **dict.fromkeys(("timedelta64", "timedelta"), "duration"),
    **dict.fromkeys(("string", "mixed-integer"), "text"),
    "boolean": "logical",
}


def series(x: Vector) -> pd.Series:
    """Return a vector as a Series; a single value becomes one of length 1."""
    if isinstance(x, pd.Series):
        return x
    if isinstance(x, np.ndarray):
        return pd.Series(x.ravel() if x.shape[1:] in ((), (1,)) else x)
    return pd.Series(x if pd.api.types.is_list_like(x) else [x])


def shaped(result: ArrayLike, *operands: Vector) -> Vector:
    """Return a result as a single value if every operand was one, and otherwise as it suits."""
    if all(map(pd.api.types.is_scalar, operands)):
        value = series(result).tolist()[0]
        return np.nan if value is pd.NA else value
    return series(result) if np.ndim(result) == 1 else result


def labels(x: Vector) -> pd.Series:
    """Return a vector's values, with a pandas Categorical's codes replaced by their labels."""
    values = series(x)
    return values.astype(object) if isinstance(values.dtype, pd.CategoricalDtype) else values


def kind(x: Vector) -> str:
    """Tell what a vector holds: "number", "logical", "text", "date", "duration" or "other"."""
    if type(x) in (int, float):
        return "number"
    values = x.ravel() if isinstance(x, np.ndarray) else x
    found = pd.api.types.infer_dtype(labels(values), skipna=True)
    return _KINDS.get(found, "other")


def numbers(x: Vector) -> NDArray[np.float64]:
    """Return numbers or truth values as float64, in which powers cannot wrap round."""
    if isinstance(x, Real) or (isinstance(x, np.ndarray) and x.dtype.kind in "biuf"):
        return np.asarray(x, dtype=np.float64)
    found = as_floats(series(x))
    if found is None:
        raise TypeError("it needs numbers")
    return found


def whole(value: object, name: str, least: int) -> int:
    """Return an argument that must be one whole number."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be one whole number of at least {least}")
    return int(number)


def flag(value: object, name: str) -> bool:
    """Return an argument that must be TRUE or FALSE."""
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be TRUE or FALSE")
    return bool(value)


def logical(true: ArrayLike, unknown: ArrayLike) -> pd.Series | np.ndarray:
    """Return truth values that are missing where `unknown`."""
    true, unknown = np.broadcast_arrays(np.atleast_1d(true), unknown)
    if true.ndim > 1:
        return np.where(unknown, np.nan, true)
    values = pd.Series(true, dtype=bool)
    return values.astype("boolean").mask(unknown) if unknown.any() else values


def spell(value: object) -> str:
    """Write one value as R's ``as.character`` does."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, float):
        return f"{value + 0.0:.15g}".replace("inf", "Inf")
    return str(value).removesuffix(" 00:00:00")


def text(x: Vector) -> pd.Series:
    """Return a vector as text."""
    return labels(x).astype(object).map(spell, na_action="ignore").astype("str")


def times(x: Vector) -> pd.Series:
    """Return dates or durations, however stored, in pandas' own types."""
    values = labels(x)
    if not isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype):
        values = values.astype(object)
    if kind(values) == "duration":
        return pd.to_timedelta(values)
    return pd.to_datetime(values, format="ISO8601")


def days(x: Vector) -> NDArray[np.float64]:
    """Return durations in days, and dates in days since 1970 by their own clock."""
    values = times(x)
    if kind(values) == "date":
        values = values.dt.tz_localize(None) - _EPOCH
    return (values / DAY).to_numpy(dtype=np.float64)


def measures(x: Vector) -> NDArray[np.float64]:
    """Return numbers as they are, and dates or durations in days."""
    return days(x) if kind(x) in ("date", "duration") else numbers(x)
