"""Turn the vectors of an R data frame into columns."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from spatial_zoo.io.labels import with_labels
from spatial_zoo.io.missing import MissingCodes
from spatial_zoo.io.r.objects import RValue

#: The kinds of vector that can be a column.
ATOMIC = ("LGL", "INT", "REAL", "STR")


def to_column(name: str, vector: RValue, codes: MissingCodes) -> pd.Series:
    """Return an atomic vector as what its class makes it. Other classes keep their values."""
    if "haven_labelled" in vector.classes:
        return _labelled(name, vector, codes)
    convert = next((_CLASSES[known] for known in vector.classes if known in _CLASSES), _plain)
    return convert(vector)


def _plain(vector: RValue) -> pd.Series:
    if vector.kind == "STR":
        return pd.Series(vector.strings(), dtype="str")
    numbers = vector.numbers()
    missing = np.ma.getmaskarray(numbers)
    column = pd.Series(np.ma.getdata(numbers))
    if vector.kind == "LGL":
        return column.astype("boolean").mask(missing) if missing.any() else column
    if vector.kind == "INT":
        return column.astype(np.int64).mask(missing)
    # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
    return column.mask(column.isna())


def _factor(vector: RValue) -> pd.Series:
    levels = vector.attributes["levels"].strings()
    named = [level for level in dict.fromkeys(levels) if level is not None]
    dtype = pd.CategoricalDtype(named, ordered="ordered" in vector.classes)
    return _plain(vector).map(dict(enumerate(levels, start=1))).astype(dtype)


def _date(vector: RValue) -> pd.Series:
    return _moments(np.floor(_plain(vector)) * 86_400)


def _time(vector: RValue) -> pd.Series:
    moments = _moments(_plain(vector)).dt.tz_localize("UTC")
    try:
        return moments.dt.tz_convert(vector.text("tzone") or "UTC")
    except (KeyError, ValueError):
        return moments  # The instants are the same under a zone whose name is not known here.


def _moments(seconds: pd.Series) -> pd.Series:
    microseconds = np.round(seconds.where(np.isfinite(seconds)).to_numpy(np.float64) * 1e6)
    return pd.Series(microseconds.astype("datetime64[us]"))


def _integer64(vector: RValue) -> pd.Series:
    """The package bit64 keeps its integers in the bits of doubles."""
    column = pd.Series(vector.numbers().view(np.int64))
    missing = column == np.iinfo(np.int64).min
    return column.astype("Int64").mask(missing) if missing.any() else column


def _labelled(name: str, vector: RValue, codes: MissingCodes) -> pd.Series:
    """The package haven keeps the labels and declared missing values of Stata and SPSS."""
    values, attributes = _plain(vector), vector.attributes
    if "na_values" in attributes:
        values = values.mask(values.isin(_plain(attributes["na_values"])))
    if "na_range" in attributes:
        values = values.mask(values.between(*_plain(attributes["na_range"])))
    if "labels" not in attributes:
        return values
    numbers = _plain(attributes["labels"]).tolist()
    texts = attributes["labels"].attributes["names"].strings()
    labels = {number: text for number, text in zip(numbers, texts, strict=True) if text}
    return with_labels(name, values, labels, codes)


_CLASSES: dict[str | None, Callable[[RValue], pd.Series]] = {
    "factor": _factor,
    "Date": _date,
    "POSIXct": _time,
    "integer64": _integer64,
}
