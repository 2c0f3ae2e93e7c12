"""A data frame whose columns can stand to the left of a tensor, as in ``data["n"] * field``.

Left to itself, pandas would apply the operation to each of a column's values and the whole tensor.
It gives way to an operand that has a higher ``__pandas_priority__``, but that would have to be set
on PyTensor's own class, for every program in the process. So the columns are a subclass.
"""

import operator
from collections.abc import Callable
from functools import cache

import pandas as pd
from pytensor.graph import Variable


def _left_to_tensors(name: str) -> Callable[[pd.Series, object], object]:
    """Return the method for an operator, which hands a tensor the column's values as an array."""

    def method(column: pd.Series, other: object) -> object:
        if isinstance(other, Variable):
            return getattr(operator, name)(column.to_numpy(), other)
        return getattr(pd.Series, f"__{name}__")(column, other)

    return method


class TensorColumn(pd.Series):
    """A Series that leaves arithmetic with a tensor to the tensor."""

    __add__ = _left_to_tensors("add")
    __sub__ = _left_to_tensors("sub")
    __mul__ = _left_to_tensors("mul")
    __truediv__ = _left_to_tensors("truediv")
    __pow__ = _left_to_tensors("pow")
    __lt__ = _left_to_tensors("lt")
    __le__ = _left_to_tensors("le")
    __gt__ = _left_to_tensors("gt")
    __ge__ = _left_to_tensors("ge")

    @property
    def _constructor(self) -> type["TensorColumn"]:
        """The class of what pandas computes from this column, such as ``data["n"] / 2``."""
        return TensorColumn


class TensorFrame(pd.DataFrame):
    """A DataFrame whose plain columns are `TensorColumn`."""

    def __getitem__(self, key: object) -> object:
        found = super().__getitem__(key)
        return TensorColumn(found) if type(found) is pd.Series else found


@cache
def _with_geometry() -> type[TensorFrame]:
    """Return the same for a GeoDataFrame. Data without geometry do not wait for GeoPandas."""
    from geopandas import GeoDataFrame

    class TensorGeoFrame(TensorFrame, GeoDataFrame):
        """A GeoDataFrame whose plain columns are `TensorColumn`."""

    return TensorGeoFrame


def beside_tensors(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy whose plain columns leave arithmetic to a tensor. Geometry is kept."""
    kind = _with_geometry() if hasattr(type(frame), "geometry") else TensorFrame
    copy = kind(frame.copy())
    copy.attrs = frame.attrs
    return copy
