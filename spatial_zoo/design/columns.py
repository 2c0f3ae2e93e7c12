"""Take columns out of the caller's table, whatever their storage type."""

import re
from collections.abc import Container, Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spatial_zoo.errors import DataError, listing, suggestion
from spatial_zoo.limits import check_places
from spatial_zoo.weights.alignment.ids import long_table_hint

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_SPELLED_DATE = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T]\d+:.*)?\s*")
_SPELLED_NUMBER = re.compile(
    r"\s*[-+(]?[$€£¥]?\s?[-+]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s?[%$€£)]?\s*"
)


def check_frame(data: object, name: str = "data") -> None:
    """Refuse anything but a table with rows and one id for each."""
    if not isinstance(data, pd.DataFrame):
        remedy = "Convert it first, as in pandas.DataFrame(...) or .to_pandas()."
        if isinstance(data, str) or hasattr(data, "__fspath__"):
            remedy = "Read the file first, with spatial_zoo.read_data(path)."
        raise DataError(
            f"{name} must be a pandas DataFrame or a GeoDataFrame, not {type(data).__name__}. "
            + remedy
        )
    if len(data) == 0:
        raise DataError(f"{name} has no rows. Check the filter or the join that made it.")
    check_places(len(data))
    if not data.index.is_unique:
        repeated = data.index[data.index.duplicated()].unique()
        raise DataError(
            f"The index of {name} has duplicate ids: {listing(repeated)}. Give each row its own "
            "id, with set_index on a unique column or with reset_index(drop=True)."
            + long_table_hint(len(data), data.index.nunique())
            * (name == "data")
        )


def with_levels(data: pd.DataFrame, names: Container[Hashable]) -> pd.DataFrame:
    """Return the table with a column for each level of its index that is among `names`."""
    levels = [x for x in data.index.names if isinstance(x, str) and x in names and x not in data]
    return data.assign(**{x: data.index.get_level_values(x) for x in levels}) if levels else data


def get_column(data: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    """Return the one column called `name`, which the caller wants for `role`."""
    if name not in data.columns:
        remedy = suggestion(name, data.columns)
        if name is not None and name in data.index.names:
            remedy = f"It is the index: keep it as a column with set_index({name!r}, drop=False)."
        raise DataError(f"The data have no column {name!r}, which {role} names. {remedy}")
    column = data[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(
            f"The data have {column.shape[1]} columns called {name!r}, which {role} names. "
            "Rename or drop all but one."
        )
    return column


def as_floats(values: pd.Series) -> NDArray[np.float64] | None:
    """Return numbers or booleans as float64, perhaps a view; None for anything else."""
    if values.dtype == object:
        if pd.api.types.infer_dtype(values.dropna()) not in _NUMERIC_OBJECTS:
            return None
    elif values.dtype.kind not in "biuf":
        return None
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return values.to_numpy(dtype=np.float64)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def numbers_as_text(values: pd.Series) -> str | None:
    """Describe the contents of a text column if they are mostly numbers."""
    distinct = _distinct_text(values)
    numbers = [text for text in distinct if _SPELLED_NUMBER.fullmatch(text)]
    if len(numbers) * 2 <= len(distinct):
        return None
    found = f"numbers held as text ({listing(numbers[:3])})"
    others = [text for text in distinct if not _SPELLED_NUMBER.fullmatch(text)]
    return f"{found} mixed with {listing(others, 3)}" if others else found


def dates_as_text(values: pd.Series) -> bool:
    """Tell whether a text column holds only dates."""
    distinct = _distinct_text(values)
    return bool(distinct) and all(map(_SPELLED_DATE.fullmatch, distinct))


def _distinct_text(values: pd.Series) -> list[str]:
    return [str(value) for value in values.unique()[:1000].tolist() if not pd.isna(value)]


def numeric_column(data: pd.DataFrame, name_or_values: object, role: str) -> NDArray[np.float64]:
    """Return a float for each row, NaN if missing, for the option that errors call `role`.

    It is a column's name, a Series matched by id, or values matched by position.
    """
    check_frame(data)
    subject = role
    if isinstance(name_or_values, pd.Series):
        values = _match_by_id(name_or_values, data.index, role)
    elif not pd.api.types.is_list_like(name_or_values):
        values = get_column(data, name_or_values, role)
        subject = f"The column {name_or_values!r}, given for {role},"
    else:
        # An object array lets a ragged list reach the check of shape.
        array = np.asanyarray(name_or_values, None if hasattr(name_or_values, "dtype") else object)
        if array.shape != (len(data),):
            raise DataError(
                f"{role} has shape {array.shape}, but the data have {len(data):,} rows. "
                "Give one value for each row, or the name of a column."
            )
        values = pd.Series(array)
    numbers = as_floats(values)
    if numbers is None:
        found = numbers_as_text(values) or f"values such as {listing(values.dropna().iloc[:3])}"
        raise DataError(
            f"{subject} must hold numbers, but it has {found}. Convert it with pandas.to_numeric."
        )
    return numbers.copy()


def _match_by_id(values: pd.Series, index: pd.Index, role: str) -> pd.Series:
    if values.index.equals(index):
        return values
    if not values.index.is_unique:
        repeated = values.index[values.index.duplicated()].unique()
        raise DataError(f"{role} has duplicate ids: {listing(repeated)}. Give each id one value.")
    absent = index[~index.isin(values.index)]
    if len(absent):
        raise DataError(
            f"{role} is a Series, so it is matched by id, and it lacks {listing(absent)}. "
            "Index it like the data, or pass its .to_numpy() to match by position."
        )
    return values.reindex(index)
