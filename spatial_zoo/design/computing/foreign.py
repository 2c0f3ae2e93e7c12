"""Calls into NumPy and pandas, kept from overwriting a column or hiding a missing value."""

import inspect
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.design.computing.vectors import kind, logical, numbers, series

#: Methods that have their own plan for missing values.
HANDLE_MISSING = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isnat"),
    *("fillna", "nan_to_num", "combine_first"),
}
#: Methods that pick among their arguments, so that only a missing condition spoils a row.
CHOOSE = {"where", "mask", "select"}
#: Methods that look at other rows only where a value is missing, which a trial may not show.
FILL_FROM_OTHER_ROWS = {"ffill", "bfill", "interpolate"}


def call(function: Callable, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
    """Call `function`, unless an argument would be taken as the place for its result."""
    if kwargs.get("out") is not None or _fills_out(function, len(args)):
        raise TypeError(f"{function.__name__} would overwrite its last argument, not use it")
    if isinstance(function, np.ufunc) and any(types[0] == "d" for types in function.types):
        # On truth values NumPy adds by "or", and computes in half precision.
        args = [series(numbers(x)) if is_logical(x) else x for x in args]
    return function(*args, **kwargs)


def _fills_out(function: Callable, count: int) -> bool:
    if isinstance(function, np.ufunc):
        return count > function.nin
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (ValueError, TypeError):  # Some compiled functions have no signature.
        return False
    return any(p.name == "out" and p.kind != p.KEYWORD_ONLY for p in parameters[:count])


def is_logical(x: object) -> bool:
    """Tell whether `x` is a column of truth values."""
    return isinstance(x, pd.Series) and x.dtype.kind == "b"


def without_unknown(x: object) -> object:
    """Make missing truth values false, for code that cannot take them; `spoil` undoes it."""
    if isinstance(x, pd.Series) and is_logical(x):
        return x.fillna(False).astype(bool)
    return x


def spoil(result: object, rows: NDArray[np.bool_]) -> object:
    """Return `result` with its values missing in `rows`, if it has a value for each row."""
    if not isinstance(result, pd.Series | np.ndarray) or not rows.any():
        return result
    if result.shape[:1] != rows.shape:
        return result
    if result.ndim > 1:
        return np.where(rows[:, None], np.nan, result)
    if kind(result) == "logical":
        values = numbers(result)
        return logical(values == 1, rows | np.isnan(values))
    return series(result).mask(rows)
